"""Lorenz '96 on the CPU: spin-up, steps and running moments for a block of members."""

from typing import Any

from torchrace.kernels.cpu import one_sweep, two_sweeps
from torchrace.kernels.cpu.moments import (
    SAMPLES_PER_MERGE,
    covariance,
    recentre,
    recentred_products,
)
from torchrace.kernels.cpu.ring import (
    AFTER,
    BEFORE,
    FIELDS,
    FORCING,
    MEAN,
    SQUARES,
    STATE,
    TOTAL,
    wrap,
)
from torchrace.kernels.cpu.simd import (
    Layout,
    Rows,
    inline,
    kernel,
    offset,
    register_count,
    rows,
    zero,
)
from torchrace.kernels.cpu.two_sweeps import FULL_STEP, HALFWAY_FIELDS

# Numba keys its cache by the processor, so this choice is never stale.
_step = one_sweep.step if register_count() >= 32 else two_sweeps.step


def scratch_rows(size: int) -> int:
    """The padded ring, each site's merged sum of squares, and the ring between two sweeps."""
    return (BEFORE + size + AFTER) * (FIELDS + HALFWAY_FIELDS) + size


@inline
def _merge(ring: Rows, merged: Rows, size: int, count: int) -> None:
    for index in range(size):
        site = offset(ring, index * FIELDS)
        moved = recentre(site[MEAN], site[TOTAL], count)
        merged[index] = merged[index] + recentred_products(site[SQUARES], moved, moved, count)
        site[MEAN], site[TOTAL], site[SQUARES] = moved[0], moved[2], zero(ring)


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
    """Turn each block of `data` from rows [forcing, state, -] into [mean, variance, state]."""
    ring = offset(rows(scratch, 0, layout), BEFORE * FIELDS)
    merged = offset(ring, (size + AFTER) * FIELDS)
    halfway = offset(merged, size + BEFORE * HALFWAY_FIELDS)
    for block in range(len(data)):
        io = rows(data, block, layout)
        for index in range(size):
            ring[index * FIELDS + FORCING] = (h / 2) * io[index]
            halfway[index * HALFWAY_FIELDS + FULL_STEP] = h * io[index]
            ring[index * FIELDS + STATE] = io[size + index]
        wrap(offset(halfway, FULL_STEP), size, HALFWAY_FIELDS, 2)
        wrap(offset(ring, FORCING), size, FIELDS, 4)
        wrap(ring, size, FIELDS, 4)

        for count in range(1, intervals + 2):
            for _ in range(spinup if count == 1 else every - 1):
                _step(ring, halfway, size, h, False)
            if count == 1:
                for index in range(size):
                    site = offset(ring, index * FIELDS)
                    site[MEAN] = site[STATE]
                    site[TOTAL] = site[SQUARES] = merged[index] = zero(ring)
                continue
            _step(ring, halfway, size, h, True)
            if count % SAMPLES_PER_MERGE == 0 or count > intervals:
                _merge(ring, merged, size, count)

        for index in range(size):
            site = offset(ring, index * FIELDS)
            io[index] = site[MEAN]
            io[size + index] = covariance(merged[index], site[TOTAL], site[TOTAL], intervals + 1)
            io[2 * size + index] = site[STATE]
