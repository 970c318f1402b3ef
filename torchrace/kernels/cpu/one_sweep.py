"""A Lorenz '96 step for processors with 32 vector registers: all four stages in one sweep.

Each stage trails the one before it by two sites. That is one site more than it has to, which makes
the four stages of an iteration independent and hides their latency.
"""

from torchrace.kernels.cpu.ring import FIELDS, FORCING, STATE, Pipeline, finish, push, slope, wrap
from torchrace.kernels.cpu.simd import Rows, inline, offset, zero

LAG = 8  # sites between the one being read and the one being finished


@inline
def _advance(pipeline: Pipeline, site: Rows, h: float, keep: bool, sample: bool) -> Pipeline:
    """Read `site`, move every stage on by one, and finish the site `LAG` behind it."""
    z, y2, y3, y4, half_forced, sum1, sum2, sum3 = pipeline
    if keep:
        finish(offset(site, -LAG * FIELDS), y4[2] + (h / 6) * (sum3[0] + slope(y4)), sample)

    t3, third = slope(y3), offset(site, -6 * FIELDS)
    y4 = push(y4, (third[STATE] + 2.0 * third[FORCING]) + h * t3)
    sum3 = sum3[1], sum2[0] - 4.0 * t3

    t2 = slope(y2)
    y3 = push(y3, half_forced[0] + (h / 2) * t2)
    sum2 = sum2[1], sum1[0] + 2.0 * t2

    t1, forced = slope(z), z[2] + site[FORCING - 2 * FIELDS]
    y2 = push(y2, forced + (h / 2) * t1)
    return push(z, site[STATE]), y2, y3, y4, (half_forced[1], forced), (sum1[1], t1), sum2, sum3


@inline
def _advance_four(pipeline: Pipeline, site: Rows, h: float, keep: bool, sample: bool) -> Pipeline:
    pipeline = _advance(pipeline, site, h, keep, sample)
    pipeline = _advance(pipeline, offset(site, FIELDS), h, keep, sample)
    pipeline = _advance(pipeline, offset(site, 2 * FIELDS), h, keep, sample)
    return _advance(pipeline, offset(site, 3 * FIELDS), h, keep, sample)


@inline
def step(ring: Rows, halfway: Rows, size: int, h: float, sample: bool) -> None:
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
    wrap(ring, size, FIELDS, 4)
