"""Run the hand-written kernels of the built-in systems, which `benchmarks/kernel.py` justifies."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrace.kernels.cpu import lorenz63, lorenz96, machine, simd
from torchrace.kernels.schedule import Moments, Schedule
from torchrace.kernels.system import BuiltIn

# Lorenz '63 is one long chain of dependent operations, so it keeps several registers in flight.
_REGISTERS = {"lorenz63": 2, "lorenz96": 1}
_KERNELS = {"lorenz63": lorenz63, "lorenz96": lorenz96}
# Site-steps in one task: some 20 ms, long enough to hide Python, short enough to balance threads.
_TASK_WORK = 3_000_000


def integrate(
    system: BuiltIn, parameters: Sequence[Tensor], state: Sequence[Tensor], schedule: Schedule
) -> Moments:
    """Moments of `[batch, p]` parameters and `[batch, n]` states, each given as `[value]`.

    Given `[value, tangent]` instead, the result is the tangent of the moments.
    """
    module = _KERNELS[system]
    parts, (batch, size) = len(state), state[0].shape
    seconds = 6 if system == "lorenz63" else size
    rows = 2 * size + seconds
    inputs = [torch.cat(pair, 1).detach().numpy() for pair in zip(parameters, state, strict=True)]
    scalar = inputs[0].dtype
    width = _REGISTERS[system] * simd.register_bytes() // scalar.itemsize
    layout = simd.layout(scalar, parts, width)
    outputs = np.empty((batch, rows), scalar)
    timing = (float(schedule.dt), schedule.spinup_steps, schedule.intervals, schedule.sample_every)

    def run(members: slice) -> None:
        count = len(outputs[members])
        blocks = math.ceil(count / width)
        data = machine.aligned_zeros((blocks, rows, parts, width), scalar)
        scratch = machine.aligned_zeros((1, module.scratch_rows(size), parts, width), scalar)
        by_member = data.transpose(2, 0, 3, 1)  # [part, block, lane, row]
        for part, values in enumerate(inputs):
            # Spare lanes repeat real members, which cannot be slower than they are.
            padded = np.resize(values[members], (blocks, width, 2 * size))
            by_member[part, ..., : 2 * size] = padded
        module.integrate(data, scratch, layout, size, *timing)
        outputs[members] = by_member[-1].reshape(-1, rows)[:count]

    machine.in_tasks(run, batch, width, _TASK_WORK // (size * (schedule.steps + 1)))
    return Moments(*torch.from_numpy(outputs).split([size, seconds, size], 1))
