"""A Lorenz '96 step for processors with 16 vector registers: two sweeps of two stages each.

Four windows do not fit there, and spilling them costs far more than a second sweep.
"""

from typing import Any

from torchrace.kernels.cpu.ring import FIELDS, FORCING, STATE, Pipeline, finish, push, slope, wrap
from torchrace.kernels.cpu.simd import Rows, inline, offset, zero

# What the first sweep leaves at each site: y3, and t1 + 2 t2. FULL_STEP holds hF throughout.
# It and `t2 + t2` turn two multiply-adds into sums, whose units would otherwise be idle.
STAGE, SUM, FULL_STEP = range(3)
HALFWAY_FIELDS = 3
LAG = 3  # sites between the one being read and the one being finished


@inline
def _first(
    pipeline: Pipeline, site: Rows, halfway: Rows, h: float, keep: bool, _: bool
) -> Pipeline:
    """Finish stage 2 at the site that `site` and `halfway` point at, and stage 1 two sites on."""
    z, y2, earlier_t1 = pipeline
    if keep:
        t2 = slope(y2)
        halfway[STAGE] = y2[2] + (h / 2) * (t2 - earlier_t1[0])
        halfway[SUM] = earlier_t1[0] + (t2 + t2)
    z = push(z, site[STATE + LAG * FIELDS])
    t1 = slope(z)
    y2 = push(y2, (z[2] + site[FORCING + 2 * FIELDS]) + (h / 2) * t1)
    return z, y2, (earlier_t1[1], t1)


@inline
def _second(
    pipeline: Pipeline, site: Rows, halfway: Rows, h: float, keep: bool, sample: bool
) -> Pipeline:
    """The same for stages 3 and 4."""
    y3, y4, sums = pipeline
    if keep:
        finish(site, y4[2] + (h / 6) * (sums[0] + slope(y4)), sample)
    y3 = push(y3, halfway[STAGE + LAG * HALFWAY_FIELDS])
    t3, ahead = slope(y3), offset(halfway, 2 * HALFWAY_FIELDS)
    y4 = push(y4, (site[STATE + 2 * FIELDS] + ahead[FULL_STEP]) + h * t3)
    return y3, y4, (sums[1], ahead[SUM] - 4.0 * t3)


@inline
def _pair(
    advance: Any, pipeline: Pipeline, rings: tuple[Rows, Rows], index: int, *how: Any
) -> Pipeline:
    site, halfway = offset(rings[0], index * FIELDS), offset(rings[1], index * HALFWAY_FIELDS)
    pipeline = advance(pipeline, site, halfway, *how)
    return advance(pipeline, offset(site, FIELDS), offset(halfway, HALFWAY_FIELDS), *how)


@inline
def _sweep(advance: Any, ring: Rows, halfway: Rows, size: int, h: float, sample: bool) -> None:
    nothing, rings = zero(ring), (ring, halfway)
    window = (nothing, nothing, nothing, nothing)
    pipeline: Pipeline = (window, window, (nothing, nothing))
    # Written out, so that the compiler drops the stages whose windows are not full yet.
    pipeline = _pair(advance, pipeline, rings, -8, h, False, False)
    pipeline = _pair(advance, pipeline, rings, -6, h, False, False)
    pipeline = _pair(advance, pipeline, rings, -4, h, False, False)
    pipeline = _pair(advance, pipeline, rings, -2, h, False, False)
    for index in range(0, size, 4):
        pipeline = _pair(advance, pipeline, rings, index, h, True, sample)
        pipeline = _pair(advance, pipeline, rings, index + 2, h, True, sample)


@inline
def step(ring: Rows, halfway: Rows, size: int, h: float, sample: bool) -> None:
    _sweep(_first, ring, halfway, size, h, False)
    wrap(halfway, size, HALFWAY_FIELDS, 2)
    _sweep(_second, ring, halfway, size, h, sample)
    wrap(ring, size, FIELDS, 2)
