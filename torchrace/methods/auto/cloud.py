"""The search on a noisy model: damped Gauss-Newton steps on a regression of all recent runs.

A batch is a small cloud around the estimate, which need not span all directions.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchrace.methods import algebra
from torchrace.methods.auto.nearby import Nearby
from torchrace.methods.local import TWIN, LocalModel

# `benchmarks/auto.py` measures what each ingredient of the cloud gives.
MEMBERS_PER_UNKNOWN = 0.42
"""With so many members for each unknown, five batches span all directions twice."""
LARGEST_RANK = 300
"""Beyond so many unknowns, the cloud grows no further."""
RUNS_PER_CENTRE = 12
"""The centre is run again only once so many runs have been spent, which makes that cheap."""
CENTRES = 2
"""A batch has so many places at its centre. One run there shows curvature, and two the noise."""
MOST_RUNS_EACH = 8
"""More runs than this for each unknown, in one round, would only average the noise."""
SPREAD, SMALLEST_SPREAD = 0.5, 1e-4
"""These limit the cloud's spread, in prior sds. Few models are linear across the prior's own."""
SPREAD_CHANGE = (0.5, 1.3)
"""One batch may mislead, so it changes the spread by no more than these factors."""
CURVATURE_BY_CHANCE, CURVATURE_OF_MISFIT = 1.15, 0.1
"""The cloud's mean may miss its centre by these multiples of the noise and of the misfit."""
FLATTENS_FROM = 5
"""Every cloud spans fewer unknowns than this, so it need not be flattened."""
LARGEST_RESPONSE = 0.06
"""Along any direction, the outputs' variance in a cloud is at most this share of the misfit's."""
MEMORY, FORGETTING = 5, 0.7
"""The regression uses so many batches, and a run keeps this share of its weight in each."""
OUTLIER_PENALTY = 0.25
"""A run's weight falls at this rate with its loss, since the worst lie where nothing is linear."""
DAMPING = 0.3
"""The damping is this share of the squared scale, so steps grow bolder as the misfit falls."""
SCALE_OVER_NOISE = 1.5
"""A misfit within this multiple of the model's own noise is not worth explaining."""
SCALE_KEPT, SMALLEST_SCALE = 0.3, 1e-4
"""The scale keeps at least this share of itself in an iteration, and never falls below this."""
LIKELY_NOISE = 0.7
"""Until it is measured, the model's own noise is taken to be half of the variance."""
PROGRESS = 0.8
"""The loss has to fall by this factor to count as progress."""
POOR_LOSS = 4.0
"""Above this loss for each observation, a fit is poor."""
RESTING, IDLE_ITERATIONS = 3, 14
"""The search ends after so many iterations without progress, at a fair fit and at a poor one."""
NEAR_WHEN_WIDE = 64.0
"""From this loss for each observation, the last step is nearly linear, and `pooled` can take it."""


def members(unknowns: int, width: int = 0, rank: int = LARGEST_RANK) -> int:
    """The size of a cloud. With its runs at the centre, it fills whole rounds of that `width`."""
    fewest = 2 + round(MEMBERS_PER_UNKNOWN * min(unknowns, rank))
    return filled(fewest + CENTRES, unknowns, width) - CENTRES


def centres(size: int, iteration: Tensor, width: int = 0) -> Tensor:
    """How often each trial's batch runs the centre besides the check, after so many iterations."""
    runs = CENTRES if width else (size * (iteration + 1) // RUNS_PER_CENTRE).clamp(max=CENTRES)
    return (runs - (iteration > 0).long()).clamp_min(0)


def filled(runs: int, unknowns: int, width: int) -> int:
    """So many runs, and as many more as their last round has room and use for."""
    useful = max(runs, MOST_RUNS_EACH * (unknowns + 2))
    return min(useful, -(-runs // width) * width) if width else runs


@dataclass
class Cloud:
    centre: Tensor  # [trial, unknown]
    batch: Tensor  # [trial, CENTRES + member, unknown]
    runs: Tensor  # [trial, run, data + unknown]: misfit and point, the latest first
    recency: Tensor  # [trial, run]; zero if the run failed or was not made
    # [trial]
    iteration: Tensor
    centres: Tensor  # So many of the places at the centre are run, counted from the last.
    spread: Tensor
    noise: Tensor  # The model's own noise is a guess at first, and then a running mean.
    scale: Tensor  # This much of the RMS misfit is still worth explaining.
    milestone: Tensor  # This is the loss at the last progress.
    waited: Tensor  # So many iterations have passed since then.
    measured: Tensor  # This is the noise in the last batch, if that showed it.
    width: int = 0  # `Auto` describes this.
    rank: int = LARGEST_RANK  # It is as large as for so many unknowns, if there are more.

    @classmethod
    def start(
        cls,
        centre: Tensor,
        data: int,
        generator: torch.Generator,
        width: int = 0,
        rank: int = LARGEST_RANK,
    ) -> Self:
        (trials, unknowns), ones = centre.shape, torch.ones_like(centre[:, 0])
        runs = centre.new_zeros(trials, 0, data + unknowns)
        spread, noise, unknown = SPREAD * ones, LIKELY_NOISE * ones, math.nan * ones
        watch = math.inf * ones, 0 * ones, unknown
        memory, counts = (runs, runs[..., 0]), (0 * ones.long(), 0 * ones.long())
        cloud = cls(centre, centre, *memory, *counts, spread, noise, unknown, *watch, width, rank)
        return cloud._drawn(None, generator)

    def wanted(self) -> Tensor:
        """Which `[trial, point]` of the batch are to be run."""
        places = torch.arange(self.batch.shape[1], device=self.batch.device)
        return places >= CENTRES - self.centres[:, None]

    def scaled(self, factor: Tensor) -> Self:
        """With each `[trial, data]` misfit in other units."""
        size, both = algebra.rms(factor), torch.cat([factor, torch.ones_like(self.centre)], 1)
        return replace(
            self,
            runs=self.runs * both[:, None],
            noise=(self.noise * size).clamp(max=LIKELY_NOISE),
            scale=self.scale * size,
            measured=self.measured * size,
            milestone=self.milestone * size**2,
        )

    @property
    def arrived(self) -> Tensor:
        """Whether it no longer gains."""
        if self.batch.shape[1] - 1 > self.centre.shape[1] + 2 and self.width:
            # Such a batch has shown the whole Jacobian, and rounds are too dear to wait.
            near = (self.milestone < NEAR_WHEN_WIDE) & (self.iteration > 1)
            return near | (self.waited >= RESTING)
        return self.waited >= torch.where(self.milestone < POOR_LOSS, RESTING, IDLE_ITERATIONS)

    @property
    def model(self) -> LocalModel:
        """The regression of the remembered runs, at the centre."""
        data = self.runs.shape[-1] - self.centre.shape[-1]
        weights = self._weights(data * self.scale.nan_to_num(1.0) ** 2)
        model = LocalModel.regressed(self.runs[..., data:], self.runs[..., :data], weights)
        return model.moved(self.centre - model.centre)

    def told(
        self,
        misfits: Tensor,
        check: Tensor,
        generator: torch.Generator,
        nearby: Nearby | None = None,
    ) -> Self:
        """From the batch's misfits, and the `[trial, data]` one of the check at the centre."""
        checked = ((self.iteration > 0) & (self.centres < CENTRES))[:, None]
        first = (torch.arange(misfits.shape[1], device=checked.device) == 0) & checked
        batch = self.centre[:, None].where(first[..., None], self.batch)
        misfits = check[:, None].where(first[..., None], misfits)
        cloud, loss = self._remembered(batch, misfits)
        cloud, anomalies = cloud._stepped(loss, misfits.shape[-1], nearby)
        progressed = loss < PROGRESS * self.milestone
        cloud.spread = cloud._next_spread(misfits, self.centres.double() + checked[:, 0])
        cloud.milestone = loss.where(progressed, self.milestone)
        cloud.waited = (self.waited + 1) * ~progressed
        return cloud._drawn(anomalies, generator)

    def _remembered(self, batch: Tensor, misfits: Tensor) -> tuple[Self, Tensor]:
        """Add a batch to the memory, and give the centre's `[trial]` loss per observation."""
        data, measured = (
            misfits.shape[-1],
            algebra.rms(misfits[:, 0] - misfits[:, 1]) / math.sqrt(2),
        )
        latest = torch.cat([misfits, batch], -1)
        finite = algebra.finite_rows(misfits)
        latest[:, :CENTRES].masked_fill_(~finite[:, :CENTRES, None], math.nan)
        loss = latest[:, :CENTRES].square().sum(-1).nanmean(1) / data
        loss = loss.where(loss.isfinite(), latest.nanmean(1).square().sum(-1) / data)
        kept = MEMORY * misfits.shape[1]
        return replace(
            self,
            runs=torch.cat([latest.nan_to_num_(0.0), self.runs], 1)[:, :kept],
            recency=torch.cat([finite.double(), FORGETTING * self.recency], 1)[:, :kept],
            iteration=self.iteration + 1,
            noise=(self.noise + measured.where(measured.isfinite(), self.noise)) / 2,
            measured=measured,
        ), loss

    def _stepped(self, loss: Tensor, data: int, nearby: Nearby | None) -> tuple[Self, Tensor]:
        """g ← ḡ - Gᵀ (G Gᵀ + λ)⁻¹ G ḡ, with λ = `DAMPING` × scale² (Chen and Oliver 2013).

        ḡ and G, which is returned too, are the mean and the anomalies of the pooled g = (r, u).
        """
        scale = self.scale.where(self.scale.isfinite(), loss.sqrt().clamp_min(1))
        weights = self._weights(data * scale**2)
        mean, G = algebra.weighted_anomalies(self.runs, weights)
        weight = (DAMPING * scale**2).rsqrt()[:, None, None]
        predicted = mean - algebra.kalman_step(G, weight * G, weight * mean)
        if nearby:
            runs = weights.sum(1).square() / weights.square().sum(1)
            jacobian, local = nearby.jacobian(G[..., data:], G[..., :data], runs)
            # Steps are damped as if the cloud had spanned every direction.
            root = torch.cat(
                [jacobian.mT, algebra.identity_like(jacobian).expand(len(G), -1, -1)], 2
            )
            root = self.spread[:, None, None] * root
            stepped = mean - algebra.kalman_step(root, weight * root, weight * mean)
            predicted = stepped.where(local[:, None, None], predicted)
        gain = (loss - predicted.square().sum((1, 2)) / data).clamp_min(0).sqrt()
        least = (
            (SCALE_KEPT * scale).clamp_min(SMALLEST_SCALE).maximum(SCALE_OVER_NOISE * self.noise)
        )
        centre = predicted[:, 0, data:]
        centre = centre.where(centre.isfinite(), self.centre)  # No run may have succeeded.
        return replace(self, centre=centre, scale=gain.maximum(least)), G

    def _weights(self, tolerance: Tensor) -> Tensor:
        """`[trial, run]`. A run counts less with its age, and with its loss above the best."""
        losses = self.runs.square().sum(-1).where(self.recency > 0, math.inf)
        excess = ((losses - losses.amin(1, keepdim=True)) / tolerance[:, None]).nan_to_num()
        return self.recency / (1 + OUTLIER_PENALTY * excess)

    def _next_spread(self, misfits: Tensor, centres: Tensor) -> Tensor:
        """A linear model's cloud averages to its centre. Shrink it until that nearly holds."""
        curvature = algebra.rms(misfits[:, :CENTRES].nanmean(1) - misfits[:, CENTRES:].nanmean(1))
        by_chance = self.noise * (1 / centres + 1 / (misfits.shape[1] - CENTRES)).sqrt()
        tolerated = CURVATURE_BY_CHANCE * by_chance + CURVATURE_OF_MISFIT * self.scale
        change = (tolerated / curvature).nan_to_num(1.0).sqrt()
        return (self.spread * change.clamp(*SPREAD_CHANGE)).clamp(SMALLEST_SPREAD, SPREAD)

    def _drawn(self, anomalies: Tensor | None, generator: torch.Generator) -> Self:
        """With the next batch, which is flat along the directions that move the outputs most."""
        trials, unknowns = self.centre.shape
        size = members(unknowns, self.width, self.rank)
        offsets = algebra.exact_normal((trials, size, unknowns), generator, self.centre.device)
        if anomalies is not None and unknowns >= FLATTENS_FROM:
            data = anomalies.shape[-1] - unknowns
            basis, responses = algebra.regress(anomalies[..., data:], anomalies[..., :data])
            precision = self.spread**2 / (LARGEST_RESPONSE * data * self.scale**2)
            factor = algebra.cholesky(responses @ responses.mT * precision[:, None, None], 1.0)
            along = offsets @ basis.mT
            shrunk = torch.linalg.solve_triangular(factor, along, upper=False, left=False)
            flattened = offsets + (shrunk - along) @ basis
            offsets = flattened.where(flattened.isfinite(), offsets)
        offsets = self.spread[:, None, None] * offsets
        due, twins = centres(size, self.iteration, self.width), TWIN * offsets[:, :CENTRES]
        twins = twins.where(due[:, None, None] == CENTRES, twins[:, :1])
        return replace(
            self, batch=self.centre[:, None] + torch.cat([twins, offsets], 1), centres=due
        )
