"""Find the runs that have gone wild, and fill gaps, in a search's batch and in a table alike."""

import math

from torch import Tensor

from torchrace.methods import algebra

LARGEST_GAP = 0.5
"""A run that lacks a larger share of its outputs has failed."""
LARGEST_SIZE = 1e50
"""A larger departure is always wild, because the algebra needs its fourth power to be finite."""
FILLING_PASSES = 30
"""Each pass fits again with the last one's fills, and so many let them settle."""


def wild(departures: Tensor, sound: Tensor, factor: float) -> Tensor:
    """Of the `[..., run]` sound runs, those whose `[..., run, output]` departures exceed the
    median run's by this factor. A departure of one is ordinary.

    Most of a batch may have blown up, so the second best run counts too, with the factor's square.
    The best one does not, since it may sit on the best fit.
    """
    size = algebra.rms(departures).clamp_min(1).where(sound, math.nan)
    if not size.is_cuda and not (size > factor).any():  # On a GPU, asking costs more than sorting.
        return size > factor
    second = size.sort(-1).values[..., :2][..., -1:]
    limit = (factor * size.nanmedian(-1, keepdim=True).values).fmin(factor**2 * second)
    return size > limit.clamp(max=LARGEST_SIZE)


def regressed(values: Tensor, gaps: Tensor, design: Tensor, ridge: float | None = None) -> Tensor:
    """`[..., row, column]` values, with the gaps of each column as its regression on the
    `[..., row, k]` design has them. The gaps hold a first guess."""
    information = None if ridge is None else ridge * algebra.identity_like(design)
    for _ in range(FILLING_PASSES):
        basis, coefficients = algebra.regress(design, values, information)
        values = (design @ basis.mT @ coefficients).where(gaps, values)
    return values
