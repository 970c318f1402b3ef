"""Run the code that was generated from a program, on all threads."""

import ctypes
import math
from dataclasses import astuple

import numpy as np
import torch
from llvmlite import binding
from torch import Tensor

from torchrace.kernels import store
from torchrace.kernels.cpu import generator, machine
from torchrace.kernels.graph.program import Program
from torchrace.kernels.schedule import Schedule
from torchrace.storage import Arrays

_TASK_WORK = 150_000_000
"""Scalar operations in one task. Some milliseconds of them hide Python yet balance threads."""
_ARGUMENTS = [ctypes.c_void_p] * 6 + [ctypes.c_int64] * 3


class Kernel:
    def __init__(self, program: Program, dtype: torch.dtype) -> None:
        self.program, self.scalar = program, np.dtype(str(dtype).removeprefix("torch."))
        host = machine.host()

        def build() -> Arrays:
            source = generator.source(program, dtype == torch.float64, host)
            code = np.frombuffer(host.compile(source.text), np.uint8)
            return {
                "code": code,
                "shape": np.array([source.rows, source.members]),
                "constants": source.constants,
                "places": source.places,
            }

        built = store.built(
            "cpu", [program.digest, dtype, astuple(host), binding.llvm_version_info], build
        )
        (self.rows, self.members), self.places = built["shape"].tolist(), built["places"]
        with np.errstate(over="ignore"):
            self.constants = built["constants"].astype(self.scalar)
        self.function = host.load(built["code"].tobytes(), "kernel", *_ARGUMENTS)

    def __call__(self, inputs: Tensor, schedule: Schedule, table: Tensor) -> tuple[Tensor, Tensor]:
        """`[batch, parameters + state]` -> `[batch, state + origin]`, and the float64 sums."""
        program, block, given = self.program, self.members, inputs.numpy()
        returned = np.empty((len(given), program.state.size + program.origin.size), self.scalar)
        sums = np.empty((len(given), program.totals(schedule.intervals + 1)))

        constants = self.constants
        if len(table):
            constants = np.concatenate([table.numpy(), constants])[len(table) :]

        def run(members: slice) -> None:
            count, width = given[members].shape
            blocks = math.ceil(count / block)
            io = machine.aligned_zeros((blocks, width + program.origin.size, block), self.scalar)
            totals = machine.aligned_zeros((blocks, sums.shape[1], block), sums.dtype)
            memory = machine.aligned_zeros((self.rows, block), self.scalar)
            # Spare lanes repeat real members, which cannot be slower than they are.
            io[:, :width] = np.resize(given[members], (blocks, block, width)).swapaxes(1, 2)
            buffers = io, totals, memory, constants, self.places, schedule.legs
            counts = blocks, schedule.intervals, len(schedule.legs) - 1
            self.function(*(buffer.ctypes.data for buffer in buffers), *counts)
            for result, rows in ((returned, io[:, program.parameters.size :]), (sums, totals)):
                result[members] = rows.swapaxes(1, 2).reshape(blocks * block, -1)[:count]

        work = block * program.graph.size * (schedule.steps + 1)
        machine.in_tasks(run, len(given), block, _TASK_WORK // work)
        return torch.from_numpy(returned), torch.from_numpy(sums)
