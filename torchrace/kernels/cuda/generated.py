"""Launch the Triton kernel that was generated from a program. Triton caches what it compiles."""

import linecache
import math
import types
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torchrace.errors import first_line
from torchrace.kernels.cuda import blocks, generator
from torchrace.kernels.cuda.writing import TritonSource
from torchrace.kernels.graph.nodes import Unsupported
from torchrace.kernels.graph.program import Program
from torchrace.kernels.schedule import Schedule


def source(program: Program, double: bool) -> TritonSource:
    """In registers if it fits them, and otherwise with a block for each member."""
    try:
        return generator.source(program, double)
    except Unsupported:
        return blocks.source(program, double)


class Kernel:
    def __init__(self, program: Program, dtype: torch.dtype) -> None:
        self.program, self.source = program, source(program, dtype == torch.float64)
        # Triton reads a function's source, which it finds in Python's cache of lines.
        name, text = f"torchrace_kernel_{program.digest[:16]}_{dtype.itemsize}", self.source.text
        linecache.cache[f"{name}.py"] = len(text), None, text.splitlines(True), f"{name}.py"
        module = types.ModuleType(name)
        exec(compile(text, f"{name}.py", "exec"), vars(module))
        self.function: Any = module.kernel

    def arguments(self, inputs: Tensor, schedule: Schedule, table: Tensor) -> tuple[Any, ...]:
        program, batch = self.program, len(inputs)
        return (
            inputs.contiguous(),
            inputs.new_empty(batch, program.state.size + program.origin.size),
            inputs.new_zeros(batch, program.totals(schedule.intervals + 1), dtype=torch.float64),
            inputs.new_empty(batch, max(1, self.source.scratch)),
            inputs.new_tensor(self.source.places, dtype=torch.int32),
            torch.cat([table, inputs.new_tensor(self.source.constants)])[len(table) :],
            inputs.new_tensor(schedule.legs, dtype=torch.float64),
            *(batch, schedule.intervals, len(schedule.legs) - 1),
        )

    def __call__(self, inputs: Tensor, schedule: Schedule, table: Tensor) -> tuple[Tensor, Tensor]:
        """As `cpu.generated.Kernel`, in one launch."""
        arguments = self.arguments(inputs, schedule, table)
        launch = self.function[(math.ceil(len(inputs) / self.source.members),)]
        try:
            # Triton launches on the current device, wherever the tensors are.
            with torch.cuda.device(inputs.device) if inputs.is_cuda else nullcontext():
                launch(*arguments, num_warps=self.source.warps)
        except torch.OutOfMemoryError:
            raise
        except Exception as failure:  # It compiles at the first launch, which needs a C compiler.
            raise Unsupported(f"Triton failed: {first_line(failure)}") from failure
        return arguments[1], arguments[2]
