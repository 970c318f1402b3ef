"""Compile the Triton kernel for real GPUs without having one, and show registers and spills."""

import re
import subprocess
import tempfile
from pathlib import Path

import torch
import triton
from triton.backends.compiler import GPUTarget

from torchrace.kernels import cuda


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


def resources(architecture: int, size: int, dtype: torch.dtype, tangent: bool) -> tuple[int, int]:
    """Registers of one thread, and the bytes that it spills. A size of 3 is Lorenz '63."""
    triton.runtime.driver.set_active(AbsentGpu(architecture))
    arguments = (*[torch.zeros(1, dtype=dtype)] * 3, 1024, size, 800, 5000, 1)
    constants = cuda.tiling(size) | {"L63": size == 3, "TANGENT": tangent}
    compiled = cuda.moments_kernel.warmup(*arguments, grid=(1,), **constants)
    with tempfile.TemporaryDirectory() as folder:
        cubin = Path(folder, "kernel.cubin")
        cubin.write_bytes(compiled.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", cubin]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    found = {name: int(value) for name, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)}
    return found["REG"], found["STACK"] + found["LOCAL"]


if __name__ == "__main__":
    print(f"Triton {triton.__version__}; registers/spilled bytes on sm_80 and sm_90")
    for size in (3, 40, 100):
        for dtype, tangent in (
            (torch.float32, False),
            (torch.float64, False),
            (torch.float64, True),
        ):
            both = ["{}/{}".format(*resources(sm, size, dtype, tangent)) for sm in (80, 90)]
            print(f"n_z {size:4} {dtype} {'tangent' if tangent else 'value':7}", *both)
