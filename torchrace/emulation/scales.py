"""The scales on which a table's columns are easiest to emulate, and which runs are usable."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchrace.methods import cleaning

SKEWED = 0.25
"""A positive column is taken in logarithms if that removes so much of its skewness."""
WILD = 30
"""A run has gone wild if its outputs lie so many times as far out as nine in ten runs' do."""
SAME_POINT = 0.02
"""Runs of an exact model within so many standard errors of each other count as one."""
FEWEST_COMPLETE, PATTERNS = 5, 20
"""Gaps are filled from so many patterns of at least so many complete runs, or else by medians."""


@dataclass(frozen=True)
class Scale:
    """A map of each column to a mean of zero and an sd of one."""

    logarithmic: Tensor  # [column]
    centre: Tensor
    sd: Tensor  # It is zero for a constant column.

    @classmethod
    def of(cls, values: Tensor, may_take_logarithms: bool = True) -> Self:
        logs = values.clamp_min(1e-300).log()
        better = _skewness(logs).abs() < _skewness(values) - SKEWED
        logarithmic = (values > 0).all(0) & better & may_take_logarithms
        values = logs.where(logarithmic, values)
        varies = values.amax(0) > values.amin(0)
        return cls(logarithmic, values.mean(0), values.std(0).where(varies, 0))

    def __call__(self, values: Tensor) -> Tensor:
        values = values.clamp_min(1e-300).log().where(self.logarithmic, values)
        return (values - self.centre) / self.sd.where(self.sd > 0, math.inf)

    def undone(self, scaled: Tensor) -> Tensor:
        values = self.centre + self.sd * scaled
        return (values * self.logarithmic).exp().where(self.logarithmic, values)


def _skewness(values: Tensor) -> Tensor:
    return ((values - values.mean(0)) / values.std(0)).pow(3).mean(0).nan_to_num(0.0)


def distinct(points: Tensor) -> Tensor:
    """The `[run]` ones of `[run, axis]` points, in standard errors, that repeat no earlier one."""
    return ~(torch.cdist(points, points) < SAME_POINT).tril(-1).any(1)


def usable(outputs: Tensor) -> Tensor:
    """The `[run]` ones of `[run, output]` that have neither failed nor gone wild."""
    given = outputs.isfinite()
    sound = (~given[:, given.any(0)]).double().mean(1) <= cleaning.LARGEST_GAP
    if not sound.any():
        return sound
    gaps = (outputs - outputs[sound].nanmedian(0).values).abs().nan_to_num(0.0, 0.0)
    typical = gaps[sound].kthvalue(math.ceil(0.9 * int(sound.sum())), 0).values
    # An output that is nearly always the same, such as rain in a desert, says nothing of this.
    return sound & ~cleaning.wild((gaps / typical)[:, typical > 0].clamp(max=WILD**2), sound, WILD)


def filled(outputs: Tensor) -> Tensor:
    """With each gap as the run's other outputs suggest, by the patterns of the complete runs."""
    if (given := outputs.isfinite()).all():
        return outputs
    centre = outputs.where(given, math.nan).nanmedian(0).values.nan_to_num(0.0)
    found, complete = outputs.where(given, centre), given[:, given.any(0)].all(1)
    if (complete := complete & usable(outputs)).sum() < FEWEST_COMPLETE:
        return found
    mean, sd = found[complete].mean(0), found[complete].std(0).clamp_min(1e-300)
    _, sizes, patterns = torch.linalg.svd((found[complete] - mean) / sd, full_matrices=False)
    basis = (sizes[:, None] * patterns)[:PATTERNS]
    ridge = sizes[PATTERNS:].square().sum() / len(mean) + 1e-12 * sizes[0] ** 2 + 1e-300
    gaps = ~given & given.any(0)
    rows = given.any(1) & gaps.any(1)
    standard = ((found[rows] - mean) / sd).clamp(-cleaning.LARGEST_SIZE, cleaning.LARGEST_SIZE)
    standard = cleaning.regressed(standard.T, gaps[rows].T, basis.T, float(ridge)).T
    found[rows] = (mean + sd * standard).where(gaps[rows], found[rows])
    return found
