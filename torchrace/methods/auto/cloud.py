"""The search on a noisy model: damped Gauss-Newton steps on a regression of all recent runs.

A batch is a small cloud around the estimate, which need not span all directions.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchrace.methods import algebra
from torchrace.methods.local import TWIN, LocalModel

# The batch. `benchmarks/auto.py` measures what each ingredient gives.
MEMBERS_PER_UNKNOWN, LARGEST_RANK = 0.42, 300  # five batches span all directions twice; its limit
RUNS_PER_CENTRE = 12  # a run of the centre waits until it is cheap beside what has been spent
WIDEST = 8  # runs for each unknown; more in one round would only average the noise
SPREAD, SMALLEST_SPREAD = 0.5, 1e-4  # in prior sds; the prior's own reaches too far to be linear
SPREAD_CHANGE = (0.5, 1.3)  # its limits in one iteration, since one batch may mislead
BEND_BY_CHANCE, BEND_OF_MISFIT = 1.15, 0.1  # the bend that is tolerated, as a multiple of each
FLATTENS_FROM = 5  # unknowns; fewer are all spanned by every cloud
REACH = 0.06  # the cloud's output variance in any direction, as a share of the misfit's
# The regression
MEMORY, FORGETTING = 5, 0.7  # batches; and the weight that a run keeps in each iteration
OUTLIER_PENALTY = 0.25  # runs far above the best lie where the model is no longer linear
# The step
DAMPING = 0.3  # per squared scale, so steps are bolder as the misfit falls
SCALE_OVER_NOISE = 1.5  # a misfit this close to the model's own noise is not worth explaining
SCALE_KEPT, SMALLEST_SCALE = 0.3, 1e-4  # at least, from one iteration to the next
LIKELY_NOISE = 0.7  # until it is measured, the model's own is half of the variance
# The end
POOR_LOSS, PROGRESS = 4.0, 0.8  # per observation; and the factor by which a loss has to fall
NEAR_WHEN_WIDE = 64.0  # likewise: one step from there is mostly linear, and `pooled` can take it
RESTING, PATIENCE = 3, 14  # iterations without progress at a fair loss, and at a poor one


def sizes(unknowns: int, iteration: int, width: int = 0) -> tuple[int, int]:
    """How often an iteration's batch runs the centre, besides the check; and its cloud's size.

    One run of the centre shows how the model bends, and a second how noisy it is.
    """
    members = 2 + round(MEMBERS_PER_UNKNOWN * min(unknowns, LARGEST_RANK))
    centres = min(2, members * iteration // RUNS_PER_CENTRE)
    if width:  # the check and one more run of the centre, and then whole rounds
        return 1 + (iteration == 1), filled(members + 2, unknowns, width) - 2
    return max(0, centres - (iteration > 1)), members


def filled(runs: int, unknowns: int, width: int) -> int:
    """So many runs, and as many more as their last round has room and use for."""
    useful = max(runs, WIDEST * (unknowns + 2))
    return min(useful, -(-runs // width) * width) if width else runs


@dataclass
class Cloud:
    centre: Tensor  # [trial, unknown]
    batch: Tensor  # [trial, member, unknown]
    runs: Tensor  # [trial, run, data + unknown]: misfit, point
    recency: Tensor  # [trial, run]; zero if the run failed
    iteration: int
    centres: int  # the batch's first rows, which lie at the centre
    # [trial]
    spread: Tensor
    noise: Tensor  # the model's own: a guess at first, then a running mean
    scale: Tensor  # the RMS misfit that is still worth explaining
    milestone: Tensor  # the loss at the last progress
    waited: Tensor  # iterations since then
    measured: Tensor  # the noise in the last batch, if that showed it
    width: int = 0  # see `Auto`

    @classmethod
    def start(cls, centre: Tensor, data: int, generator: torch.Generator, width: int = 0) -> Self:
        (trials, unknowns), ones = centre.shape, torch.ones_like(centre[:, 0])
        runs = centre.new_zeros(trials, 0, data + unknowns)
        spread, noise, unknown = SPREAD * ones, LIKELY_NOISE * ones, math.nan * ones
        watch = math.inf * ones, 0 * ones, unknown
        cloud = cls(centre, centre, runs, runs[..., 0], 0, 0, spread, noise, unknown, *watch, width)
        return cloud._drawn(None, generator)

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
        if self.batch.shape[1] > self.centre.shape[1] + 2 and self.width:
            # Such a batch has shown all slopes, and rounds are too dear to wait.
            near = (self.milestone < NEAR_WHEN_WIDE) & (self.iteration > 1)
            return near | (self.waited >= RESTING)
        return self.waited >= torch.where(self.milestone < POOR_LOSS, RESTING, PATIENCE)

    @property
    def model(self) -> LocalModel:
        """The regression of the remembered runs, at the centre."""
        data = self.runs.shape[-1] - self.centre.shape[-1]
        weights = self._weights(data * self.scale.nan_to_num(1.0) ** 2)
        model = LocalModel.regressed(self.runs[..., data:], self.runs[..., :data], weights)
        return model.moved(self.centre - model.centre)

    def told(self, misfits: Tensor, check: Tensor, generator: torch.Generator) -> Self:
        """From the batch's misfits, and the `[trial, data]` one of the check at the centre."""
        batch, centres = self.batch, self.centres
        if self.iteration:
            misfits = torch.cat([check[:, None], misfits], 1)
            batch, centres = torch.cat([self.centre[:, None], batch], 1), centres + 1
        cloud, loss = self._remembered(batch, misfits, centres)
        cloud, anomalies = cloud._stepped(loss, misfits.shape[-1])
        progressed = loss < PROGRESS * self.milestone
        cloud.spread = cloud._next_spread(misfits, centres) if centres else self.spread
        cloud.milestone = loss.where(progressed, self.milestone)
        cloud.waited = (self.waited + 1) * ~progressed
        return cloud._drawn(anomalies, generator)

    def _remembered(self, batch: Tensor, misfits: Tensor, centres: int) -> tuple[Self, Tensor]:
        """Add a batch to the memory, and give the centre's `[trial]` loss per observation."""
        data, measured = misfits.shape[-1], math.nan * self.noise
        if centres > 1:
            measured = algebra.rms(misfits[:, 0] - misfits[:, 1]) / math.sqrt(2)
        latest = torch.cat([misfits, batch], -1)
        loss = latest[:, :centres].square().sum(-1).nanmean(1) / data
        loss = loss.where(loss.isfinite(), latest.nanmean(1).square().sum(-1) / data)
        kept, finite = MEMORY * misfits.shape[1], algebra.finite_rows(misfits)
        return replace(
            self,
            runs=torch.cat([self.runs, latest.nan_to_num_(0.0)], 1)[:, -kept:],
            recency=torch.cat([FORGETTING * self.recency, finite.double()], 1)[:, -kept:],
            iteration=self.iteration + 1,
            noise=(self.noise + measured.where(measured.isfinite(), self.noise)) / 2,
            measured=measured,
        ), loss

    def _stepped(self, loss: Tensor, data: int) -> tuple[Self, Tensor]:
        """g ← ḡ - Gᵀ (G Gᵀ + λ)⁻¹ G ḡ, with λ = `DAMPING` × scale² (Chen and Oliver 2013).

        ḡ and G, which is returned too, are the mean and the anomalies of the pooled g = (r, u).
        """
        scale = self.scale.where(self.scale.isfinite(), loss.sqrt().clamp_min(1))
        mean, G = algebra.weighted_anomalies(self.runs, self._weights(data * scale**2))
        weight = (DAMPING * scale**2).rsqrt()[:, None, None]
        predicted = mean - algebra.kalman_step(G, weight * G, weight * mean)
        gain = (loss - predicted.square().sum((1, 2)) / data).clamp_min(0).sqrt()
        least = (
            (SCALE_KEPT * scale).clamp_min(SMALLEST_SCALE).maximum(SCALE_OVER_NOISE * self.noise)
        )
        centre = predicted[:, 0, data:]
        centre = centre.where(centre.isfinite(), self.centre)  # no run has succeeded yet
        return replace(self, centre=centre, scale=gain.maximum(least)), G

    def _weights(self, tolerance: Tensor) -> Tensor:
        """`[trial, run]`. A run counts less with its age, and with its loss above the best."""
        losses = self.runs.square().sum(-1).where(self.recency > 0, math.inf)
        excess = ((losses - losses.amin(1, keepdim=True)) / tolerance[:, None]).nan_to_num()
        return self.recency / (1 + OUTLIER_PENALTY * excess)

    def _next_spread(self, misfits: Tensor, centres: int) -> Tensor:
        """A linear model's cloud averages to its centre. Shrink it until that nearly holds."""
        bend = algebra.rms(misfits[:, :centres].nanmean(1) - misfits[:, centres:].nanmean(1))
        by_chance = self.noise * math.sqrt(1 / centres + 1 / (misfits.shape[1] - centres))
        tolerated = BEND_BY_CHANCE * by_chance + BEND_OF_MISFIT * self.scale
        change = (tolerated / bend).nan_to_num(1.0).sqrt()
        return (self.spread * change.clamp(*SPREAD_CHANGE)).clamp(SMALLEST_SPREAD, SPREAD)

    def _drawn(self, anomalies: Tensor | None, generator: torch.Generator) -> Self:
        """With the next batch, which is flat along the directions that move the outputs most."""
        trials, unknowns = self.centre.shape
        centres, members = sizes(unknowns, self.iteration + 1, self.width)
        offsets = algebra.exact_normal((trials, members, unknowns), generator, self.centre.device)
        if anomalies is not None and unknowns >= FLATTENS_FROM:
            data = anomalies.shape[-1] - unknowns
            basis, slopes = algebra.regress(anomalies[..., data:], anomalies[..., :data])
            precision = self.spread**2 / (REACH * data * self.scale**2)
            factor = algebra.cholesky(slopes @ slopes.mT * precision[:, None, None], 1.0)
            along = offsets @ basis.mT
            shrunk = torch.linalg.solve_triangular(factor, along, upper=False, left=False)
            flattened = offsets + (shrunk - along) @ basis
            offsets = flattened.where(flattened.isfinite(), offsets)
        offsets = self.spread[:, None, None] * offsets
        batch = self.centre[:, None] + torch.cat([TWIN * offsets[:, :centres], offsets], 1)
        return replace(self, batch=batch, centres=centres)
