"""Stray observations."""

import math

import torch
from scipy import special

from torchrace.methods.local import GaussNewton

MOST_OUTLIERS = 5
"""More than so many are no stray values, but a poor fit."""
BY_CHANCE = 1e-4
"""Sound data may show an outlier with this probability."""
GROSS = 7.0
"""An outlier is at least so many times as large as the other residuals."""


def outliers(linear: GaussNewton, given: bool) -> list[int]:
    """Observations far from a fit to the rest, however far they have pulled this one.

    The worst is left out in turn, since two of them can hide each other.
    """
    misfit, found = linear.misfit.clone(), 0
    scaled = linear.influence
    kept, removed = torch.ones_like(misfit, dtype=torch.bool), []
    for count in range(1, MOST_OUTLIERS + 1):
        spare = (1 - scaled.square().sum(1)).clamp_min(1e-6)
        if (freedom := float(spare[kept].sum()) - 1) < 2:
            break
        worst = int((misfit.abs() / spare.sqrt() * kept).argmax())
        size, row = float(misfit[worst].abs() / spare[worst].sqrt()), scaled[worst]
        misfit += scaled @ row * misfit[worst] / spare[worst]
        growth = (spare[worst].rsqrt() - 1) / (1 - spare[worst]).clamp_min(1e-300)
        scaled = scaled + growth * (scaled @ row).outer(row)
        kept[worst] = False
        removed.append(worst)
        rest = math.sqrt(float(misfit[kept].square().sum()) / freedom)
        if given:
            rest = max(rest, 1.0)
        if size > rest * max(GROSS, -special.stdtrit(freedom, BY_CHANCE / len(misfit) / 2)):
            found = count
    return removed[:found]
