"""Make a batch of real runs fit for the algebra: fill small gaps, and drop absurd values."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchrace.methods import algebra, cleaning
from torchrace.noise.errors import Errors
from torchrace.problem.problem import Problem

ABSURD = 1e3
"""A run has blown up if its misfit is so many times the median of its batch."""


@dataclass
class Health:
    """How each trial's runs have fared."""

    # [trial]
    succeeded: Tensor
    failed: Tensor
    outages: Tensor  # So many batches in a row have failed as a whole.
    lost: Tensor  # Those batches had so many runs.
    gaps: Tensor | None = None  # [trial, present]: successful runs that lacked each output

    @classmethod
    def unknown(cls, like: Tensor) -> Self:
        return cls(*like.new_zeros(4, len(like)))

    def never_given(self) -> Tensor | None:
        """The `[trial, present]` outputs that no run has given, if any run has had gaps."""
        return (
            None if self.gaps is None else (self.gaps > 0) & (self.gaps == self.succeeded[:, None])
        )

    def count(self, rows: Tensor, asked: Tensor, usable: Tensor) -> None:
        """From `[row, member]` masks."""
        good, all_runs = usable.sum(1, dtype=torch.float64), asked.sum(1, dtype=torch.float64)
        self.succeeded.index_add_(0, rows, good)
        self.failed.index_add_(0, rows, all_runs - good)
        for streak, more in ((self.outages, all_runs.sign()), (self.lost, all_runs)):
            streak.index_copy_(0, rows, (streak.index_select(0, rows) + more) * (good == 0))


class Screened(NamedTuple):
    misfits: Tensor  # [trial, member, present]; NaN in a run that is no use
    finite: Tensor  # [trial, member], the runs that did not fail, however absurd
    imputed: Tensor | None = None  # [trial], whether gaps were filled by guessing
    flawless: bool = False  # Every trial has had runs, and all of them are of use.


def screen(
    problem: Problem, points: Tensor, outputs: Tensor, asked: Tensor, health: Health, rows: Tensor
) -> Screened:
    """`[row, member, n_d]` outputs at the `asked` ones of these points. It keeps `health` too."""
    misfits = problem.misfit(outputs)
    finite = algebra.finite_rows(misfits)
    if health.gaps is None:
        usable = finite & ~cleaning.wild(misfits, finite, ABSURD)
        if ((usable == asked).all(1) & asked.any(1)).all():
            health.count(rows, asked, usable)
            return Screened(misfits, finite, flawless=True)
    imputed = None
    if health.gaps is not None or (asked & ~finite).any():
        misfits, imputed = _filled(problem, points, outputs, asked, health, rows, misfits)
        finite = algebra.finite_rows(misfits)
    wild = cleaning.wild(misfits, finite, ABSURD)
    misfits.masked_fill_(wild[..., None], math.nan)
    health.count(rows, asked, finite & ~wild)
    return Screened(misfits, finite, imputed)


def _filled(
    problem: Problem,
    points: Tensor,
    outputs: Tensor,
    asked: Tensor,
    health: Health,
    rows: Tensor,
    misfits: Tensor,
) -> tuple[Tensor, Tensor | None]:
    """Gaps count as failures while whole runs are to be had, so no search hides in them."""
    departures = problem.errors.departures(outputs)
    gaps = departures.isnan()
    mostly_given = (gaps.double().mean(-1) <= cleaning.LARGEST_GAP) & ~departures.isinf().any(-1)
    whole, count = algebra.finite_rows(misfits), asked.sum(1)
    endemic = (4 * whole.sum(1) < count) & (2 * mostly_given.sum(1) >= count) & (count > 1)
    known = health.never_given()
    if known is None and not endemic.any():
        return misfits, None
    if health.gaps is None or known is None:
        health.gaps = health.succeeded.new_zeros(len(health.succeeded), gaps.shape[-1])
        known = health.gaps > 0
    absent = (gaps | ~mostly_given[..., None]).all(1)
    dead = absent & (known[rows] | (endemic & (health.succeeded[rows] == 0))[:, None])
    gaps_left = gaps & ~dead[:, None]
    usable = mostly_given & (~gaps_left.any(-1) | (endemic & (absent == dead).all(-1))[:, None])
    health.gaps[rows] += (gaps & usable[..., None]).sum(1)
    fills = gaps_left & usable[..., None]
    departures = _regressed(points, departures.masked_fill(dead[:, None], 0), usable, fills)
    misfits = problem.errors.misfit_without(departures, dead).where(usable[..., None], math.nan)
    return misfits, fills.any(-1).any(-1) | (known[rows] & ~absent).any(-1)


def _regressed(points: Tensor, values: Tensor, usable: Tensor, gaps: Tensor) -> Tensor:
    """`values`, with the gaps as a linear fit to the other members has them."""
    if not (columns := gaps.any(1).any(0)).any():
        return values
    weights, gaps = usable.double(), gaps[..., columns]
    spread = algebra.weighted_anomalies(points, weights)[1].nan_to_num()
    design = torch.cat([weights[..., None], spread], -1)
    design = design / design.norm(dim=1, keepdim=True).clamp_min(1e-300)
    known = values[..., columns].where(usable[..., None] & ~gaps, math.nan)
    mean = known.nanmean(1, keepdim=True).nan_to_num(0.0)
    values[..., columns] = mean + cleaning.regressed((known - mean).nan_to_num(0.0), gaps, design)
    return values


def checked_misfits(
    errors: Errors, outputs: Tensor, health: Health | None, rows: Tensor
) -> tuple[Tensor, Tensor]:
    """Misfits `[row, present]` of single runs, and their RMSE over the outputs that they have."""
    if health is None or health.gaps is None or (dead := health.never_given()) is None:
        misfits = errors.misfit(outputs)
        return misfits, algebra.rms(misfits)
    departures = errors.departures(outputs)
    gaps = departures.isnan()
    misfits = errors.misfit_without(departures.masked_fill(gaps, 0)[:, None], dead[rows])[:, 0]
    tolerated = health.gaps[rows].any(1) | ~gaps.any(1)
    tolerated &= gaps.double().mean(1) <= cleaning.LARGEST_GAP
    rmse = (misfits.square().sum(-1) / (~gaps).sum(1)).sqrt().where(tolerated, math.nan)
    return misfits.where((gaps == dead[rows]).all(1, keepdim=True), math.nan), rmse
