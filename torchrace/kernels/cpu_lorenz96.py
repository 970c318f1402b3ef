"""Lorenz '96 on the CPU: all four RK4 stages and the moments in one sliding sweep of the ring.

A site's slope needs the sites from two behind to one ahead, so each stage keeps a window of four
values in registers and trails the stage before it by two sites. That is one site more than it has
to, which makes the four stages of an iteration independent and hides their latency.

With t = advection - state, and slope = t + F, a step of length h is

    y2 = z + hF/2 + h t1 / 2      y3 = z + hF/2 + h t2 / 2      y4 = z + hF + h t3
    z' = y4 + h (t1 + 2 t2 - 4 t3 + t4) / 6

which takes 17 vector operations a site.
"""

from typing import Any

from torchrace.kernels.cpu_moments import (
    SAMPLES_PER_MERGE,
    covariance,
    recentre,
    recentred_products,
)
from torchrace.kernels.simd import Layout, Rows, Vector, inline, kernel, offset, rows, zero

# The rows of one site. Interleaving them lets one pointer address them all.
STATE, FORCING, MEAN, TOTAL, SQUARES = range(5)
FIELDS = 5
# Ghost sites: four stages reach 8 back and 4 ahead, and the unrolled sweep may overshoot.
BEHIND, AHEAD = 8, 4
BEFORE, AFTER = 16, 12
LAG = 8  # sites between the one being read and the one being finished

Window = tuple[Vector, Vector, Vector, Vector]
Pipeline = tuple[Any, ...]


def scratch_rows(size: int) -> int:
    """The padded ring, then each site's merged sum of squares, which the sweep never touches."""
    return (BEFORE + size + AFTER) * FIELDS + size


@inline
def _slope(window: Window) -> Vector:
    return (window[3] - window[0]) * window[1] - window[2]


@inline
def _push(window: Window, value: Vector) -> Window:
    return window[1], window[2], window[3], value


@inline
def _advance(pipeline: Pipeline, site: Rows, h: float, keep: bool, sample: bool) -> Pipeline:
    """Read `site`, move every stage on by one, and finish the site `LAG` behind it."""
    z, y2, y3, y4, half_forced, sum1, sum2, sum3 = pipeline
    if keep:
        done = offset(site, -LAG * FIELDS)
        value = y4[2] + (h / 6) * (sum3[0] + _slope(y4))
        done[STATE] = value
        if sample:
            deviation = value - done[MEAN]
            done[TOTAL] = done[TOTAL] + deviation
            done[SQUARES] = done[SQUARES] + deviation * deviation

    t3, third = _slope(y3), offset(site, -6 * FIELDS)
    y4 = _push(y4, (third[STATE] + 2.0 * third[FORCING]) + h * t3)
    sum3 = sum3[1], sum2[0] - 4.0 * t3

    t2 = _slope(y2)
    y3 = _push(y3, half_forced[0] + (h / 2) * t2)
    sum2 = sum2[1], sum1[0] + 2.0 * t2

    t1, forced = _slope(z), z[2] + site[FORCING - 2 * FIELDS]
    y2 = _push(y2, forced + (h / 2) * t1)
    return _push(z, site[STATE]), y2, y3, y4, (half_forced[1], forced), (sum1[1], t1), sum2, sum3


@inline
def _advance_four(pipeline: Pipeline, site: Rows, h: float, keep: bool, sample: bool) -> Pipeline:
    """After four sites every window is back in its own registers, so none has to be moved."""
    pipeline = _advance(pipeline, site, h, keep, sample)
    pipeline = _advance(pipeline, offset(site, FIELDS), h, keep, sample)
    pipeline = _advance(pipeline, offset(site, 2 * FIELDS), h, keep, sample)
    return _advance(pipeline, offset(site, 3 * FIELDS), h, keep, sample)


@inline
def _wrap(ring: Rows, size: int) -> None:
    """Fill the ghost sites of one field, from the inside out, so that any size works."""
    end = offset(ring, size * FIELDS)
    for ghost in range(1, BEHIND + 1):
        ring[-ghost * FIELDS] = end[-ghost * FIELDS]
    for ghost in range(AHEAD):
        end[ghost * FIELDS] = ring[ghost * FIELDS]


@inline
def _step(ring: Rows, size: int, h: float, sample: bool) -> None:
    nothing = zero(ring)
    window, pair = (nothing, nothing, nothing, nothing), (nothing, nothing)
    pipeline: Pipeline = (window, window, window, window, pair, pair, pair, pair)
    # Written out, so that the compiler drops the stages whose windows are not full yet.
    pipeline = _advance_four(pipeline, offset(ring, -8 * FIELDS), h, False, False)
    pipeline = _advance_four(pipeline, offset(ring, -4 * FIELDS), h, False, False)
    pipeline = _advance_four(pipeline, ring, h, False, False)
    pipeline = _advance_four(pipeline, offset(ring, 4 * FIELDS), h, False, False)
    site = offset(ring, LAG * FIELDS)
    for _ in range((size + 3) // 4):
        pipeline = _advance_four(pipeline, site, h, True, sample)
        site = offset(site, 4 * FIELDS)
    _wrap(ring, size)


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
    for block in range(len(data)):
        io = rows(data, block, layout)
        for index in range(size):
            ring[index * FIELDS + FORCING] = (h / 2) * io[index]
            ring[index * FIELDS + STATE] = io[size + index]
        _wrap(offset(ring, FORCING), size)
        _wrap(ring, size)

        for count in range(1, intervals + 2):
            for _ in range(spinup if count == 1 else every - 1):
                _step(ring, size, h, False)
            if count == 1:
                for index in range(size):
                    site = offset(ring, index * FIELDS)
                    site[MEAN] = site[STATE]
                    site[TOTAL] = site[SQUARES] = merged[index] = zero(ring)
                continue
            _step(ring, size, h, True)
            if count % SAMPLES_PER_MERGE == 0 or count > intervals:
                _merge(ring, merged, size, count)

        for index in range(size):
            site = offset(ring, index * FIELDS)
            io[index] = site[MEAN]
            io[size + index] = covariance(merged[index], site[TOTAL], site[TOTAL], intervals + 1)
            io[2 * size + index] = site[STATE]
