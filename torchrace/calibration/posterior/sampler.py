"""Adaptive importance sampling, from the linear posterior outward.

Each batch is drawn from a mixture of heavy-tailed components fitted to all weighted runs so far,
and every run is weighed against all the mixtures together (Cornuet et al. 2012):
w(u) = exp(-loss(u) / 2) / Σₜ qₜ(u).

The emulator's sampler in `tempering` needs no good start. On the model itself it takes four to
twenty-five times the runs of this one, and follows a curved valley less far.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchrace import seeds, trialwise
from torchrace.methods import algebra

ENOUGH_SAMPLES = 2000
"""The sampler stops at this effective size, once it is steady."""
MOST_BATCHES = 60
"""A sampler that has not settled after so many batches will not."""
BATCH, BATCH_EACH = (500, 2000), 50
"""Within these limits, a batch has so many runs for each unknown, which is enough for a mixture."""
STEADY = 0.03
"""Over the last third of the runs, steady moments change by less than so many sds."""
COMPONENTS, SAMPLES_EACH = 12, 8
"""A mixture has at most so many components, and each needs so many samples for each unknown."""
EM_STEPS = 25
"""So few steps will do, since a proposal need not be the best fit."""
TEMPERED_SHARE, COOLING = 0.05, 0.7
"""The weights' power falls by the second factor until they rest on the first share of the runs."""
FITTED = 3000
"""A mixture is fitted to at most so many runs."""
TAILS = 5
"""The components have so many degrees of freedom."""
NEGLIGIBLE = 1e-3
"""A minimum with less than this share of the weight gets no more runs."""
SCOUTS, SCOUT_WIDTH = 0.15, 3.0
"""This share of the draws looks so many times farther out."""


def batch_size(unknowns: int) -> int:
    return min(BATCH[1], max(BATCH[0], BATCH_EACH * unknowns))


@dataclass
class Mixture:
    """Of Student distributions, in units of the linear posterior."""

    shares: Tensor  # [component]
    means: Tensor  # [component, unknown]
    factors: Tensor  # [component, unknown, unknown], lower triangular

    def log_densities(self, points: Tensor) -> Tensor:
        """`[component, point]`, each times its share, but for a constant."""
        gaps = algebra.forward_solve(self.factors, (points - self.means[:, None]).mT)
        volume = self.factors.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
        tail = (TAILS + points.shape[1]) / 2 * (gaps.square().sum(1) / TAILS).log1p()
        return self.shares.log()[:, None] - volume - tail

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        chosen = torch.multinomial(self.shares, count, True, generator=generator)
        normal = seeds.normal((count, self.means.shape[1] + TAILS), generator, chosen.device)
        offsets = normal[:, TAILS:] / algebra.rms(normal[:, :TAILS])[:, None]
        points = torch.empty_like(offsets)
        for index, (mean, factor) in enumerate(zip(self.means, self.factors, strict=True)):
            points[chosen == index] = mean + offsets[chosen == index] @ factor.T
        return points

    def with_scouts(self) -> Self:
        shares = torch.cat([(1 - SCOUTS) * self.shares, SCOUTS * self.shares])
        factors = torch.cat([self.factors, SCOUT_WIDTH * self.factors])
        return type(self)(shares, self.means.repeat(2, 1), factors)

    @classmethod
    def fitted(cls, points: Tensor, weights: Tensor, generator: torch.Generator) -> Self:
        """By expectation-maximisation, with as many components as the weights can bear."""
        unknowns, samples = points.shape[1], effective_size(weights)
        count = max(1, min(COMPONENTS, int(samples / (SAMPLES_EACH * unknowns + unknowns**2))))
        if len(points) > FITTED:  # The heavier a run, the likelier it is to be kept.
            chances = (FITTED * weights).clamp(max=1)
            kept = torch.bernoulli(chances, generator=generator) > 0
            points, weights = points[kept], (weights / chances)[kept]
        whole = cls._moments(points, weights[None], algebra.identity_like(points), samples)
        means = points[torch.multinomial(weights.sqrt(), count, True, generator=generator)]
        mixture = cls(weights.new_ones(count), means, whole.factors.expand(count, -1, -1) / count)
        for _ in range(EM_STEPS if count > 1 else 1):
            belonging = mixture.log_densities(points).softmax(0) * weights
            mixture = cls._moments(points, belonging, mixture.factors, samples)
        return mixture

    @classmethod
    def _moments(cls, points: Tensor, weights: Tensor, before: Tensor, samples: float) -> Self:
        """A component with few `[component, point]` weights stays near its factor `before`."""
        shares = weights.sum(1).clamp_min(1e-12)
        means = weights @ points / shares[:, None]
        gaps = (points - means[:, None]) * (weights / shares[:, None]).sqrt()[..., None]
        trust = (shares * samples / (shares * samples + points.shape[1] + 2))[:, None, None]
        factors = algebra.cholesky(trust * gaps.mT @ gaps + (1 - trust) * before @ before.mT, 1e-12)
        # A light component may be a tail that has only just been found.
        return cls(shares.sqrt() / shares.sqrt().sum(), means, factors)


def effective_size(weights: Tensor) -> float:
    return float(weights.sum().square() / weights.square().sum())


@dataclass
class Sampler:
    points: Tensor  # [run, unknown]; the last batch may be due
    losses: Tensor  # [told run]; infinite where the model failed
    proposed: Tensor  # [run], the log of all mixtures' densities, summed
    mixtures: Mixture  # all so far, as one
    moments: Tensor  # [batch, 2, unknown], the weighted means and sds after each one
    minima: Mixture | None = None  # It began with a component at each.

    @classmethod
    def start(cls, minima: Mixture, generator: torch.Generator) -> Self:
        none = trialwise.select(minima, slice(0))
        moments = none.means[:, None].expand(-1, 2, -1)
        return cls(none.means, none.shares, none.shares, none, moments, minima)._drawn(
            minima, generator
        )

    def _basins(self, points: Tensor) -> list[Tensor]:
        """For each minimum, which of the `[point, unknown]` ones belong to it."""
        if self.minima is None:
            return [torch.ones_like(points[:, 0], dtype=torch.bool)]
        nearest = self.minima.log_densities(points).argmax(0)
        return [nearest == index for index in nearest.unique().tolist()]

    def centres(self, points: Tensor, weights: Tensor) -> Tensor:
        """`[point, unknown]`: the weighted mean of the basin that each lies in."""
        found = torch.empty_like(points)
        for basin in self._basins(points):
            found[basin] = weights[basin] @ points[basin] / weights[basin].sum()
        return found

    @property
    def due(self) -> Tensor:
        return self.points[len(self.losses) :]

    @property
    def log_weights(self) -> Tensor:
        return -self.losses / 2 - self.proposed[: len(self.losses)]

    @property
    def weights(self) -> Tensor:
        return self.log_weights.softmax(0).nan_to_num(0.0)

    @property
    def drift(self) -> float:
        """A mixture that is still finding new ground has many samples, but of a part only."""
        if len(self.moments) < 3:
            return math.inf
        latest, earlier = self.moments[-1], self.moments[2 * len(self.moments) // 3 - 1 :]
        return float(algebra.rms((earlier - latest) / latest[1]).max().nan_to_num(math.inf))

    def told(self, losses: Tensor, generator: torch.Generator) -> Self:
        """Take the due runs' losses, and draw more unless it is done."""
        sampler = replace(
            self, losses=torch.cat([self.losses, losses.nan_to_num(math.inf, math.inf)])
        )
        points, weights = sampler.points, sampler.weights
        mean = weights @ points
        moments = torch.stack([mean, (weights @ (points - mean).square()).sqrt()])
        sampler.moments = torch.cat([self.moments, moments[None]])
        enough = effective_size(weights) >= ENOUGH_SAMPLES and sampler.drift < STEADY
        spent = len(sampler.moments) >= MOST_BATCHES
        if enough or spent or sampler.losses.isfinite().sum() < COMPONENTS:
            return sampler
        return sampler._drawn(sampler._proposal(generator), generator)

    def _proposal(self, generator: torch.Generator) -> Mixture:
        """Each basin has a mixture to itself, since one for all would spread over the gaps."""
        weights, parts = self._tempered(), []
        for basin in self._basins(self.points):
            if (mass := weights[basin].sum()) > NEGLIGIBLE:
                part = Mixture.fitted(self.points[basin], weights[basin] / mass, generator)
                parts.append(replace(part, shares=mass.sqrt() * part.shares))
        mixture = trialwise.mapped(parts[0], lambda *each: torch.cat(each), *parts[1:])
        return replace(mixture, shares=mixture.shares / mixture.shares.sum())

    def _tempered(self) -> Tensor:
        """Weights flattened until they rest on enough runs to fit a mixture to."""
        wanted, power = TEMPERED_SHARE * (len(self.losses) + batch_size(self.points.shape[1])), 1.0
        while effective_size((power * self.log_weights).softmax(0)) < wanted and power > 1e-9:
            power *= COOLING
        return (power * self.log_weights).softmax(0)

    def _drawn(self, mixture: Mixture, generator: torch.Generator) -> Self:
        mixture = mixture.with_scouts()
        new = mixture.draw(batch_size(self.points.shape[1]), generator)
        parts = zip(vars(self.mixtures).values(), vars(mixture).values(), strict=True)
        mixtures = Mixture(*map(torch.cat, parts))
        earlier = self.proposed.logaddexp(mixture.log_densities(self.points).logsumexp(0))
        proposed = torch.cat([earlier, mixtures.log_densities(new).logsumexp(0)])
        return replace(
            self, points=torch.cat([self.points, new]), proposed=proposed, mixtures=mixtures
        )
