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
PROPORTIONS, UNEVEN = (0.0, 0.25, 0.5, 0.75, 1.0), 1.1
"""Model error is tried with these powers of the noise, if its sizes differ by this factor."""
SCORING_STEPS = 12
"""Fisher scoring has found a variance after so many steps."""
MOST_FOR_GROWTH = 20_000
"""So many residuals are plenty to choose the growth by."""


class Sizes(NamedTuple):
    variances: Tensor  # [m], as factors on those that the residuals are in units of
    freedom: float


def sizes(grid: Grid, residuals: Tensor, spare: Tensor, signal: Tensor | None) -> Sizes | None:
    """From `[m]` residuals, and the share of each one's variance that the fit has left in it."""
    if spare.sum() < FEWEST_SPARE or not residuals.any():
        return None
    squares, found = residuals.square(), Sizes(torch.ones_like(spare), math.inf)
    # Residuals that are alike say less of their size than their number suggests.
    first, second = grid.neighbours(grid.longest)
    alike = float((residuals[first].sign() * residuals[second].sign()).mean().nan_to_num())
    correlation = min(math.sin(math.pi / 2 * max(alike, 0.0)), 0.99)
    worth = (1 - correlation**2) / (1 + correlation**2)

    def join(more: Sizes | None) -> Sizes:
        if more is None:
            return found
        freedom = min(found.freedom, more.freedom)
        return Sizes(found.variances * more.variances, freedom)

    for parts in grid.steps if len(grid.shape) > 1 else ():
        if parts.max() < grid.shape[grid.longest] - 1 or len(set(grid.shape)) == 1:
            found = join(_by_part(parts, squares / found.variances, spare, worth, BY_CHANCE))
    if signal is not None:
        found = join(_growing(signal, squares / found.variances, spare, worth))
    for parts in _hidden_parts(grid):
        chance = BY_CHANCE / (2 + 2 * len(INTERLEAVED))
        found = join(_by_part(parts, squares / found.variances, spare, worth, chance))
    if found.freedom == math.inf:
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
    return Sizes(variances[parts], freedom)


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
    freedom = 1 / (1 / float(spare.sum()) + doubt / 2)
    return Sizes(variances, freedom)


def beside_noise(sd: Tensor, residuals: Tensor, spare: Tensor) -> Sizes | None:
    """Model error on top of noise whose `[m]` sds differ, from residuals in units of that noise.

    Its size is σ sd^γ. So it is the same for all at γ = 0, and in proportion to the noise at 1.
    """
    if sd.max() < UNEVEN * sd.min() or spare.sum() < FEWEST_SPARE:
        return None
    some = slice(None, None, math.ceil(len(sd) / MOST_FOR_GROWTH))
    squares, spare, candidates = residuals[some].square(), spare[some], []
    for proportion in PROPORTIONS:
        shape = (sd / sd.median()) ** (2 * proportion - 2)
        variance = (squares / shape[some]).sum() / spare.sum()
        for _ in range(SCORING_STEPS):
            weights = shape[some] / (1 + variance * shape[some]).square()
            variance = (weights @ (squares - spare) / (weights * shape[some] @ spare)).clamp_min(0)
        variances = 1 + variance * shape
        deviance = spare @ variances[some].log() + (squares / variances[some]).sum()
        candidates.append((float(deviance), variances))
    variances = min(candidates, key=lambda own: own[0])[1]
    return Sizes(variances, math.inf) if variances.max() > UNEVEN * variances.min() else None
