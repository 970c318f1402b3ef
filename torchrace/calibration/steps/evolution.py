"""Differential evolution, for a loss so rough that descents all end somewhere else.

Each member x tries x + F (p - x) + F (a - b) in some of its coordinates, for two other members a
and b and one p of the best, and keeps it if that is better (Zhang and Sanderson 2009). It works on
the prior's quantiles, in which a range has no plateau beyond its ends.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchrace import seeds

MEMBERS_EACH, FEWEST_MEMBERS = 10, 40
"""The population has so many members for each unknown."""
ELITE = 0.15
"""Members are drawn toward this share of the best. A smaller one would end at the first minimum."""
FACTORS = (0.4, 0.9)
"""F lies between these, at random, so that steps of several lengths are tried."""
CROSSOVER = 0.9
"""A trial changes this share of the coordinates, since parameters seldom act alone."""
MOST_GENERATIONS = 100
"""By then it has found a basin, and a descent reaches its floor sooner."""
OUTERMOST = 1e-4
"""No quantile comes closer than this to zero or one."""


def members(unknowns: int) -> int:
    return max(FEWEST_MEMBERS, MEMBERS_EACH * unknowns)


@dataclass
class Population:
    points: Tensor  # [member, unknown], whitened
    losses: Tensor  # [member]
    trials: Tensor  # [member, unknown]; these are due.
    generations: int = 0

    def told(self, losses: Tensor, generator: torch.Generator) -> Self:
        points = self.trials.where((losses < self.losses)[:, None], self.points)
        losses = losses.minimum(self.losses)
        return type(self)(points, losses, _bred(points, losses, generator), self.generations + 1)

    def has_ended(self, tolerance: float) -> bool:
        """Whether half of the members are within so much loss of the best, or time is up."""
        settled = self.losses.median() - self.losses.min() < tolerance
        return bool(settled) or self.generations >= MOST_GENERATIONS


def _bred(points: Tensor, losses: Tensor, generator: torch.Generator) -> Tensor:
    count, quantiles = len(points), torch.special.ndtr(points)
    normal = seeds.normal((count, points.shape[1] + 4), generator, points.device)
    picks, sizes, crossing = torch.special.ndtr(normal).tensor_split([3, 4], 1)
    elite, first, second = (picks * points.new_tensor([ELITE, 1, 1]) * (count - 1)).round().long().T
    pull = quantiles[losses.argsort()[elite]] - quantiles + quantiles[first] - quantiles[second]
    factors = FACTORS[0] + (FACTORS[1] - FACTORS[0]) * sizes
    trials = quantiles + factors * pull * (crossing < CROSSOVER)
    # One that would leave the range goes half of the way to its end.
    trials = trials.where((trials > 0) & (trials < 1), (quantiles + trials.clamp(0, 1)) / 2)
    found: Tensor = torch.special.ndtri(trials.clamp(OUTERMOST, 1 - OUTERMOST))
    return found
