"""Launch the Triton kernel that was generated from a program. Triton caches what it compiles."""

import linecache
import math
import types
from contextlib import nullcontext
from functools import cached_property, lru_cache
from typing import Any

import torch
from torch import Tensor

from torchrace.errors import first_line
from torchrace.kernels.cuda import blocks, generator
from torchrace.kernels.cuda.writing import TritonSource
from torchrace.kernels.graph.nodes import Unsupported
from torchrace.kernels.graph.program import Program
from torchrace.kernels.residents import resident
from torchrace.kernels.schedule import Schedule

KEPT_SCHEDULES = 64
"""So many stay on the GPU. A job has one, but each check of its kernel brings a dozen more."""


def source(program: Program, double: bool) -> TritonSource:
    """In registers if it fits them, and otherwise with a block for each member."""
    try:
        return generator.source(program, double)
    except Unsupported:
        return blocks.source(program, double)


@lru_cache(KEPT_SCHEDULES)
def _legs(schedule: Schedule, device: torch.device) -> Tensor:
    return torch.tensor(schedule.legs, device=device)


class Kernel:
    def __init__(self, program: Program, dtype: torch.dtype) -> None:
        self.program, self.source = program, source(program, dtype == torch.float64)
        self.places = torch.tensor(self.source.places, dtype=torch.int32)
        self.constants = torch.tensor(self.source.constants, dtype=dtype)
        self.options = {"num_warps": self.source.warps, "maxnreg": self.source.registers}
        # Triton is to stop fusing multiply-adds by default, which would halve the speed.
        self.options["enable_fp_fusion"] = True

    @cached_property
    def function(self) -> Any:
        # Triton reads a function's source, which it finds in Python's cache of lines.
        name = f"torchrace_kernel_{self.program.digest[:16]}_{self.constants.itemsize}"
        text = self.source.text
        linecache.cache[f"{name}.py"] = len(text), None, text.splitlines(True), f"{name}.py"
        module = types.ModuleType(name)
        exec(compile(text, f"{name}.py", "exec"), vars(module))
        return module.kernel

    def arguments(self, inputs: Tensor, schedule: Schedule, table: Tensor) -> tuple[Any, ...]:
        program, batch, device = self.program, len(inputs), inputs.device
        constants = resident(self.constants, device)
        return (
            inputs.contiguous(),
            inputs.new_empty(batch, program.state.size + program.origin.size),
            inputs.new_zeros(batch, program.totals(schedule.intervals + 1), dtype=torch.float64),
            inputs.new_empty(batch, max(1, self.source.scratch)),
            resident(self.places, device),
            torch.cat([table, constants])[len(table) :] if len(table) else constants,
            _legs(schedule, device),
            *(batch, schedule.intervals, len(schedule.legs) - 1),
        )

    def __call__(self, inputs: Tensor, schedule: Schedule, table: Tensor) -> tuple[Tensor, Tensor]:
        """As `cpu.generated.Kernel`, in one launch."""
        arguments = self.arguments(inputs, schedule, table)
        try:
            launch = self.function[(math.ceil(len(inputs) / self.source.members),)]
            # Triton launches on the current device, wherever the tensors are.
            with torch.cuda.device(inputs.device) if inputs.is_cuda else nullcontext():
                launch(*arguments, **self.options)
        except torch.OutOfMemoryError:
            raise
        except Exception as failure:  # It compiles at the first launch, which needs a C compiler.
            raise Unsupported(f"Triton failed: {first_line(failure)}") from failure
        return arguments[1], arguments[2]
