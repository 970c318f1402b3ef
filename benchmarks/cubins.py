"""Compile the Triton kernel for real GPUs without having one, and show registers and spills."""

import re
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import torch
import triton
from triton.backends.compiler import GPUTarget

from torchrace.kernels.cuda.generated import Kernel
from torchrace.kernels.schedule import Schedule
from torchrace.kernels.system import System, built_in


class AbsentGpu:
    """Enough of a driver for Triton to bind a launch's arguments and compile it."""

    def __init__(self, architecture: int) -> None:
        self.architecture = architecture

    def get_current_device(self) -> int:
        return self.architecture  # Triton keeps a cache for each device

    def get_current_stream(self, device: int) -> int:
        return 0

    def get_current_target(self) -> GPUTarget:
        return GPUTarget("cuda", self.architecture, 32)


class Resources(NamedTuple):
    registers: int  # of one thread
    spilled: int  # bytes
    shuffles: int  # in one step
    seconds: float  # to compile
    ptx: str


def resources(
    architecture: int, system: System | int, dtype: torch.dtype, tangent: bool
) -> Resources:
    """A number stands for Lorenz '96 of that size, or if it is 3 for Lorenz '63."""
    began = time.perf_counter()
    triton.runtime.driver.set_active(AbsentGpu(architecture))
    if isinstance(system, int):
        system = built_in("lorenz63" if system == 3 else "lorenz96", system)
    program = system.traced(dtype)
    kernel = Kernel(program.with_tangents() if tangent else program, dtype)
    inputs = torch.zeros(1, 1, dtype=dtype)
    arguments = kernel.arguments(inputs, Schedule(0.01, 800, 5000), inputs[0, :0])
    compiled = kernel.function.warmup(*arguments, grid=(1,), **kernel.options)
    with tempfile.TemporaryDirectory() as folder:
        cubin = Path(folder, "kernel.cubin")
        cubin.write_bytes(compiled.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", cubin]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    found = {name: int(value) for name, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)}
    spilled, shuffles = found["STACK"] + found["LOCAL"], compiled.asm["ptx"].count("shfl.sync")
    return Resources(
        found["REG"], spilled, shuffles, time.perf_counter() - began, compiled.asm["ptx"]
    )


if __name__ == "__main__":
    print(f"Triton {triton.__version__}; registers/spilled bytes/shuffles on sm_80 and sm_90")
    for size in (3, 40, 100, 400):
        for dtype, tangent in (
            (torch.float32, False),
            (torch.float64, False),
            *[(torch.float64, True)] * (size < 400),  # that one steps aside
        ):
            both = [
                "{}/{}/{} in {:.0f} s".format(*resources(sm, size, dtype, tangent))
                for sm in (80, 90)
            ]
            print(f"n_z {size:4} {dtype} {'tangent' if tangent else 'value':7}", *both, flush=True)
