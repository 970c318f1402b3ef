"""Estimated noise that differs from column to column, or grows with the signal."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from torchrace.calibration.residuals.grid import Grid
from torchrace.calibration.residuals.patterns import INTERLEAVED
from torchrace.noise.variances import moderated

FEWEST_SPARE = 8
"""With fewer degrees of freedom than this, residuals cannot show how their size varies."""
FEWEST_IN_A_PART = 3
"""A column needs so many degrees of freedom to have a noise of its own."""
BY_CHANCE, STRETCHES = 0.02, 4
"""Noise of one size passes for that of several so often. A list is tried in so many stretches."""
STRAY = 16
"""Squares count as at most so many times their median, so that stray values make no noisy part."""
GROWS = 3.5
"""Twice the log of the likelihood ratio has to exceed this, as it does by chance once in twenty."""
RANK_HINT = 1.3
"""The ranks have to agree by so many standard errors, so that no stray value passes for growth."""
POWERS, FLOORS = torch.linspace(0.1, 1.5, 15).double(), (0.003, 0.03, 0.3)
"""The noise is (c + signal)^γ, for γ among the first and c among these shares of its range."""
MOST_FOR_GROWTH = 20_000
"""So many residuals are plenty to choose the growth by."""


class Sizes(NamedTuple):
    variances: Tensor  # [m], as factors on those that the residuals are in units of
    freedom: float
    findings: list[str]


def sizes(grid: Grid, residuals: Tensor, spare: Tensor, signal: Tensor | None) -> Sizes | None:
    """From `[m]` residuals, and the share of each one's variance that the fit has left in it."""
    if spare.sum() < FEWEST_SPARE or not residuals.any():
        return None
    squares, found = residuals.square(), Sizes(torch.ones_like(spare), math.inf, [])
    # Residuals that are alike say less of their size than their number suggests.
    first, second = grid.neighbours(grid.longest)
    alike = float((residuals[first].sign() * residuals[second].sign()).mean().nan_to_num())
    correlation = min(math.sin(math.pi / 2 * max(alike, 0.0)), 0.99)
    worth = (1 - correlation**2) / (1 + correlation**2)

    def join(more: Sizes | None) -> Sizes:
        if more is None:
            return found
        freedom = min(found.freedom, more.freedom)
        return Sizes(found.variances * more.variances, freedom, found.findings + more.findings)

    for parts in grid.steps if len(grid.shape) > 1 else ():
        if parts.max() < grid.shape[grid.longest] - 1 or len(set(grid.shape)) == 1:
            found = join(_by_part(parts, squares / found.variances, spare, worth, BY_CHANCE))
    if signal is not None:
        found = join(_growing(signal, squares / found.variances, spare, worth))
    for parts in _hidden_parts(grid):
        chance = BY_CHANCE / (2 + 2 * len(INTERLEAVED))
        found = join(_by_part(parts, squares / found.variances, spare, worth, chance))
    if not found.findings:
        return None
    return found._replace(
        variances=found.variances * (squares / found.variances).sum() / spare.sum()
    )


def _hidden_parts(grid: Grid) -> Iterator[Tensor]:
    """A list may hold several series in turn, or change its instrument on the way."""
    steps, length = grid.steps[grid.longest], grid.shape[grid.longest]
    yield from (steps % series for series in INTERLEAVED if len(grid.shape) == 1)
    yield steps * STRETCHES // length


def _by_part(
    parts: Tensor, squares: Tensor, spare: Tensor, worth: float, chance: float
) -> Sizes | None:
    """If Bartlett's test finds that the `[m]` parts differ."""
    parts = parts.unique(return_inverse=True)[1]
    freedoms = parts.bincount(spare)
    variances = parts.bincount(squares) / freedoms
    if len(freedoms) < 2 or freedoms.min() < FEWEST_IN_A_PART or not variances.all():
        return None
    clipped = squares.clamp(max=STRAY * squares.median() or math.inf)
    ratios = clipped.sum() / spare.sum() / (parts.bincount(clipped) / freedoms)
    statistic = worth * freedoms @ ratios.log()
    statistic /= 1 + (1 / freedoms).mean() / 3
    if special.chdtrc(len(freedoms) - 1, float(statistic)) > chance:
        return None
    variances, freedom = moderated(variances, max(1.0, worth * float(freedoms.min())))
    ratio = float(variances.max() / variances.min()) ** 0.5
    return Sizes(variances[parts], freedom, [f"differ from part to part ({ratio:.3g} times)"])


def _growing(signal: Tensor, squares: Tensor, spare: Tensor, worth: float) -> Sizes | None:
    if not (span := float(signal.max() - signal.min())):
        return None
    some = slice(None, None, math.ceil(len(signal) / MOST_FOR_GROWTH))
    squares, spare, scaled = squares[some], spare[some], (signal - signal.min()) / span
    ranks = torch.stack([(squares / spare).argsort().argsort(), signal[some].argsort().argsort()])
    if not ranks.double().corrcoef()[0, 1] * math.sqrt(worth * len(spare)) > RANK_HINT:
        return None
    floors = signal.new_tensor([*FLOORS, max(FLOORS[0], float(signal.min()) / span)])
    logs = (2 * POWERS[:, None, None] * (floors[:, None] + scaled[some]).log()).flatten(0, 1)
    deviances = worth * (
        logs @ spare + spare.sum() * ((-logs).exp() @ squares / squares.sum()).log()
    )
    if deviances.min() > -GROWS:
        return None
    # Each observation's variance is averaged over the laws of growth that the residuals allow.
    shares = (-deviances / 2).softmax(0)
    logs += ((-logs).exp() @ squares / spare.sum()).log()[:, None]
    doubt = float((shares @ (logs - shares @ logs).square()).quantile(0.9))
    ordered = scaled[some].sort()
    nearest = torch.searchsorted(ordered.values, scaled).clamp(max=len(spare) - 1)
    variances = (shares @ logs).exp()[ordered.indices[nearest]]
    ratio = float(variances.max() / variances.min()) ** 0.5
    freedom = 1 / (1 / float(spare.sum()) + doubt / 2)
    return Sizes(variances, freedom, [f"grow with the signal ({ratio:.3g} times)"])
