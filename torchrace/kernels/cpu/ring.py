"""The Lorenz '96 ring in memory, and what both ways of sweeping it share.

With t = advection - state, and slope = t + F, an RK4 step of length h is

    y2 = z + hF/2 + h t1 / 2      y3 = z + hF/2 + h t2 / 2      y4 = z + hF + h t3
    z' = y4 + h (t1 + 2 t2 - 4 t3 + t4) / 6

which takes 17 vector operations a site. A site's slope needs the sites from two behind to one
ahead, so each stage keeps a window of four values in registers. Sweeps are unrolled four times:
then every window is back in its own registers, and none has to be moved.
"""

from typing import Any

from torchrace.kernels.cpu.simd import Rows, Vector, inline, offset

# The rows of one site; FORCING holds hF/2. Interleaving them lets one pointer address them all.
STATE, FORCING, MEAN, TOTAL, SQUARES = range(5)
FIELDS = 5
# Ghost sites: four stages reach 8 back and 4 ahead, and an unrolled sweep may overshoot.
BEFORE, AFTER = 16, 12

Window = tuple[Vector, Vector, Vector, Vector]
Pipeline = tuple[Any, ...]


@inline
def slope(window: Window) -> Vector:
    return (window[3] - window[0]) * window[1] - window[2]


@inline
def push(window: Window, value: Vector) -> Window:
    return window[1], window[2], window[3], value


@inline
def finish(site: Rows, value: Vector, sample: bool) -> None:
    site[STATE] = value
    if sample:
        deviation = value - site[MEAN]
        site[TOTAL] = site[TOTAL] + deviation
        site[SQUARES] = site[SQUARES] + deviation * deviation


@inline
def wrap(field: Rows, size: int, stride: int, stages: int) -> None:
    """Fill the ghost sites that so many stages reach, from the inside out, so any size works."""
    end = offset(field, size * stride)
    for ghost in range(1, 2 * stages + 1):
        field[-ghost * stride] = end[-ghost * stride]
    for ghost in range(stages):
        end[ghost * stride] = field[ghost * stride]
