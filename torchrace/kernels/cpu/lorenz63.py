"""Lorenz '63 on the CPU. The state stays in registers for the whole run."""

from typing import Any

from torchrace.kernels.cpu.moments import (
    SAMPLES_PER_MERGE,
    covariance,
    recentre,
    recentred_products,
)
from torchrace.kernels.cpu.simd import Layout, Rows, Vector, inline, kernel, offset, rows, zero

Triple = tuple[Vector, Vector, Vector]

PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))


def scratch_rows(size: int) -> int:
    """The sums of deviations, and of their products since the last merge."""
    return size + len(PAIRS)


@inline
def _slope(parameters: Rows, state: Triple) -> Triple:
    x, y, z = state
    return parameters[0] * (y - x), x * (parameters[1] - z) - y, x * y - parameters[2] * z


@inline
def _add_scaled(a: Triple, scale: float, b: Triple) -> Triple:
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2]


@inline
def _step(parameters: Rows, state: Triple, h: float) -> Triple:
    slope = _slope(parameters, state)
    result = _add_scaled(state, h / 6, slope)
    slope = _slope(parameters, _add_scaled(state, h / 2, slope))
    result = _add_scaled(result, h / 3, slope)
    slope = _slope(parameters, _add_scaled(state, h / 2, slope))
    result = _add_scaled(result, h / 3, slope)
    return _add_scaled(result, h / 6, _slope(parameters, _add_scaled(state, h, slope)))


@inline
def _merge(mean: Rows, total: Rows, recent: Rows, merged: Rows, count: int) -> None:
    moved = (
        recentre(mean[0], total[0], count),
        recentre(mean[1], total[1], count),
        recentre(mean[2], total[2], count),
    )
    for pair, (i, j) in enumerate(PAIRS):
        merged[pair] = merged[pair] + recentred_products(recent[pair], moved[i], moved[j], count)
        recent[pair] = zero(recent)
    for i in range(3):
        mean[i], total[i] = moved[i][0], moved[i][2]


@kernel
def integrate(
    data: Any,
    scratch: Any,
    layout: Layout,
    size: int,
    h: float,
    spinup: int,
    intervals: int,
    every: int,
) -> None:
    """Turn each block of `data` from rows [parameters, state, -] into [mean, covariance, state]."""
    total = rows(scratch, 0, layout)
    recent = offset(total, 3)
    for block in range(len(data)):
        mean = rows(data, block, layout)
        merged, parameters = offset(mean, 3), offset(mean, 9)
        state = (mean[3], mean[4], mean[5])
        for i in range(3):
            parameters[i] = mean[i]
        for _ in range(spinup):
            state = _step(parameters, state, h)
        for i in range(3):
            mean[i], total[i] = state[i], zero(total)
        for pair in range(len(PAIRS)):
            merged[pair] = recent[pair] = zero(total)

        for count in range(2, intervals + 2):
            for _ in range(every):
                state = _step(parameters, state, h)
            x, y, z = state[0] - mean[0], state[1] - mean[1], state[2] - mean[2]
            total[0], total[1], total[2] = total[0] + x, total[1] + y, total[2] + z
            recent[0], recent[3] = recent[0] + x * x, recent[3] + x * y
            recent[1], recent[4] = recent[1] + y * y, recent[4] + x * z
            recent[2], recent[5] = recent[2] + z * z, recent[5] + y * z
            if count % SAMPLES_PER_MERGE == 0 or count > intervals:
                _merge(mean, total, recent, merged, count)

        for pair, (i, j) in enumerate(PAIRS):
            merged[pair] = covariance(merged[pair], total[i], total[j], intervals + 1)
        parameters[0], parameters[1], parameters[2] = state
