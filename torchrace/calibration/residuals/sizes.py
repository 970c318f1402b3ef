"""Estimated noise that differs from column to column, or grows with the signal."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchrace.calibration.residuals.grid import Grid
from torchrace.calibration.residuals.patterns import INTERLEAVED
from torchrace.methods import algebra
from torchrace.noise.variances import moderated

FEWEST_FOR_SIZES = 8
"""With fewer degrees of freedom than this, residuals cannot show how their size varies."""
FEWEST_IN_A_PART = 3
"""A column needs so many degrees of freedom for its noise to be told apart."""
UNEVEN_LEVEL = 0.02
"""Noise of one size passes for that of several so often."""
STRETCHES = 4
"""A list is tried in so many stretches, in case its instrument has changed on the way."""
LARGEST_SQUARE = 16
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
    variances: Tensor  # [trial, m], as factors on the residuals' units; ones if none was found
    freedom: Tensor  # [trial]; infinite if none was found

    @classmethod
    def where(cls, found: Tensor, variances: Tensor, freedom: Tensor) -> Self:
        return cls(variances.where(found[:, None], 1), freedom.where(found, math.inf))


@dataclass
class _Squares:
    """Squared residuals, over the sizes that have been found so far."""

    values: Tensor  # [trial, m]
    spare: Tensor  # [trial, m]
    worth: Tensor  # [trial]; one residual says as much of the size as so many independent ones.
    found: Sizes

    def divide(self, more: Sizes | None) -> None:
        if more is not None:
            self.values = self.values / more.variances
            freedom = self.found.freedom.minimum(more.freedom)
            self.found = Sizes(self.found.variances * more.variances, freedom)


def sizes(grid: Grid, residuals: Tensor, spare: Tensor, signal: Tensor | None) -> Sizes:
    """From `[trial, m]` residuals, and the share of each one's variance that the fit has left."""
    first, second = grid.neighbours(grid.longest)
    alike = (residuals[:, first].sign() * residuals[:, second].sign()).mean(1).nan_to_num()
    correlation = (math.pi / 2 * alike.relu()).sin().clamp(max=0.99)
    worth, even = (1 - correlation**2) / (1 + correlation**2), torch.ones_like(spare)
    squares = _Squares(residuals.square(), spare, worth, Sizes(even, math.inf * even[:, 0]))
    for parts, length in zip(grid.steps, grid.shape, strict=True) if len(grid.shape) > 1 else ():
        if length < max(grid.shape) or len(set(grid.shape)) == 1:
            squares.divide(_by_part(parts, squares, UNEVEN_LEVEL))
    if signal is not None:
        squares.divide(_growing(signal, squares))
    for parts in _hidden_parts(grid):
        squares.divide(_by_part(parts, squares, UNEVEN_LEVEL / (2 + 2 * len(INTERLEAVED))))
    variances, freedom = squares.found
    level = (squares.values.sum(1) / spare.sum(1))[:, None]
    found = freedom.isfinite() & (spare.sum(1) >= FEWEST_FOR_SIZES)
    return Sizes.where(found, level * variances, freedom)


def _hidden_parts(grid: Grid) -> Iterator[Tensor]:
    """A list may hold several series in turn, or change its instrument on the way."""
    steps, length = grid.steps[grid.longest], grid.shape[grid.longest]
    yield from (steps % series for series in INTERLEAVED if len(grid.shape) == 1)
    yield steps * STRETCHES // length


def _by_part(labels: Tensor, squares: _Squares, level: float) -> Sizes | None:
    """Where Bartlett's test finds that the parts with these `[m]` labels differ."""
    distinct, parts = labels.unique(return_inverse=True)
    if (count := len(distinct)) < 2:
        return None
    largest = LARGEST_SQUARE * squares.values.median(1, keepdim=True).values
    clipped = squares.values.minimum(largest.where(largest > 0, math.inf))
    columns = torch.stack([squares.spare, squares.values, clipped], -1)
    freedoms, sums, clipped = algebra.sums_by(parts, columns, count).unbind(-1)
    ratios = (clipped.sum(1) / freedoms.sum(1))[:, None] * freedoms / clipped
    statistic = squares.worth * (freedoms * ratios.log()).sum(1) / (1 + (1 / freedoms).mean(1) / 3)
    chance = torch.special.gammaincc(statistic.new_tensor(count - 1) / 2, statistic.relu() / 2)
    fewest = freedoms.amin(1)
    if not (found := (chance <= level) & (fewest >= FEWEST_IN_A_PART) & sums.all(1)).any():
        return None
    variances, freedom = moderated(sums / freedoms, (squares.worth * fewest).clamp_min(1))
    return Sizes.where(found, variances[:, parts], freedom)


def _growing(signal: Tensor, squares: _Squares) -> Sizes | None:
    some = slice(None, None, math.ceil(signal.shape[1] / MOST_FOR_GROWTH))
    low, high = signal.aminmax(dim=1, keepdim=True)
    values, spare, scaled = (
        squares.values[:, some],
        squares.spare[:, some],
        (signal - low) / (high - low),
    )
    ranks = torch.stack([values / spare, signal[:, some]]).argsort().argsort().double()
    agreement = torch.cosine_similarity(*(ranks - ranks.mean(-1, keepdim=True)))
    if not (hinted := agreement * (squares.worth * spare.shape[1]).sqrt() > RANK_HINT).any():
        return None
    at_zero = (low / (high - low)).clamp_min(FLOORS[0])
    floors = torch.cat([signal.new_tensor(FLOORS).expand(len(signal), -1), at_zero], 1)
    logs = (floors[..., None] + scaled[:, None, some]).log()
    logs = (2 * POWERS.to(logs)[:, None, None] * logs[:, None]).flatten(1, 2)  # [trial, law, m]
    sums, total = algebra.applied((-logs).exp(), values), spare.sum(1, keepdim=True)
    deviances = algebra.applied(logs, spare) + total * (sums / values.sum(1, keepdim=True)).log()
    deviances = squares.worth[:, None] * deviances
    # Each observation's variance is averaged over the laws of growth that the residuals allow.
    shares, logs = (-deviances / 2).softmax(1)[:, None], logs + (sums / total).log()[..., None]
    doubt = (shares @ (logs - shares @ logs).square())[:, 0].quantile(0.9, 1)
    ordered = scaled[:, some].sort(1)
    nearest = torch.searchsorted(ordered.values.contiguous(), scaled.contiguous())
    nearest = ordered.indices.gather(1, nearest.clamp(max=spare.shape[1] - 1))
    variances = (shares @ logs)[:, 0].exp().gather(1, nearest)
    found = hinted & (deviances.amin(1) <= -GROWS)
    return Sizes.where(found, variances, 1 / (1 / total[:, 0] + doubt / 2))


def beside_noise(sd: Tensor, residuals: Tensor, spare: Tensor, levels: Tensor) -> Sizes | None:
    """Model error on top of noise whose `[m]` sds differ, from `[trial, m]` residuals in units of
    that noise. The result is over the `levels` that the two have together on average.

    Its size is σ sd^γ. So it is the same for all at γ = 0, and in proportion to the noise at 1.
    """
    if sd.max() < UNEVEN * sd.min():
        return None
    shapes = (sd / sd.median()) ** (2 * sd.new_tensor(PROPORTIONS)[:, None] - 2)  # [law, m]
    enough, some = spare.sum(1) >= FEWEST_FOR_SIZES, math.ceil(len(sd) / MOST_FOR_GROWTH)
    squares, spare, shape = (
        residuals[:, None, ::some] ** 2,
        spare[:, None, ::some],
        shapes[:, ::some],
    )
    variance = (squares / shape).sum(-1, True) / spare.sum(-1, True)
    for _ in range(SCORING_STEPS):
        weights = shape / (1 + variance * shape).square()
        excess = (weights * (squares - spare)).sum(-1, True)
        variance = (excess / (weights * shape * spare).sum(-1, True)).relu()
    variances = 1 + variance * shape
    best = (spare * variances.log() + squares / variances).sum(-1).argmin(1)
    variances = 1 + variance[..., 0].gather(1, best[:, None]) * shapes[best]
    found = enough & (variances.amax(1) > UNEVEN * variances.amin(1))
    return Sizes.where(found, variances / levels**2, torch.full_like(levels[:, 0], math.inf))
