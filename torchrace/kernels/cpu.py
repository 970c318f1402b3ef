"""Pack members into vector lanes and run the CPU kernels on a pool of threads."""

import math
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrace.kernels import cpu_lorenz63, cpu_lorenz96, simd
from torchrace.kernels.schedule import Moments, Schedule, System

# Lorenz '63 is one long chain of dependent operations, so it keeps several registers in flight.
_REGISTERS = {"lorenz63": 2, "lorenz96": 1}
_KERNELS = {"lorenz63": cpu_lorenz63, "lorenz96": cpu_lorenz96}
# Site-steps in one task: some 20 ms, long enough to hide Python, short enough to balance threads.
_TASK_WORK = 3_000_000

_reserved_threads: int | None = None


def thread_count() -> int:
    """The kernels use as many threads as torch does (`OMP_NUM_THREADS`, `set_num_threads`)."""
    return _reserved_threads or torch.get_num_threads()


def reserve_threads(threads: int | None) -> None:
    global _reserved_threads
    _reserved_threads = threads


@contextmanager
def all_threads_to_kernels() -> Iterator[None]:
    """Run torch on one thread meanwhile: its idle workers spin, which starves the kernels."""
    outer, threads = _reserved_threads, torch.get_num_threads()
    reserve_threads(thread_count())
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        reserve_threads(outer)


@cache
def _pool(threads: int, _process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix="torchrace-kernel")


def aligned_zeros(shape: tuple[int, ...], scalar: np.dtype[Any]) -> NDArray[Any]:
    size = math.prod(shape) * scalar.itemsize
    raw = np.zeros(size + simd.ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % simd.ALIGNMENT
    return raw[start : start + size].view(scalar).reshape(shape)


def integrate(
    system: System, parameters: Sequence[Tensor], state: Sequence[Tensor], schedule: Schedule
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
        data = aligned_zeros((blocks, rows, parts, width), scalar)
        scratch = aligned_zeros((1, module.scratch_rows(size), parts, width), scalar)
        by_member = data.transpose(2, 0, 3, 1)  # [part, block, lane, row]
        for part, values in enumerate(inputs):
            # Spare lanes repeat real members, which cannot be slower than they are.
            padded = np.resize(values[members], (blocks, width, 2 * size))
            by_member[part, ..., : 2 * size] = padded
        module.integrate(data, scratch, layout, size, *timing)
        outputs[members] = by_member[-1].reshape(-1, rows)[:count]

    threads = thread_count()
    blocks_per_task = min(_TASK_WORK // (size * (schedule.steps + 1)), batch // (width * threads))
    stride = width * max(1, blocks_per_task)
    tasks = [slice(start, start + stride) for start in range(0, batch, stride)]
    # Even one task goes to the pool, so that concurrent heats never oversubscribe the cores.
    list(_pool(threads, os.getpid()).map(run, tasks))
    return Moments(*torch.from_numpy(outputs).split([size, seconds, size], 1))
