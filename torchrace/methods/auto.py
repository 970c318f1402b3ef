"""The default method: damped Gauss-Newton steps on a linear model of all recent runs.

A batch is the estimate and a small cloud around it. `docs/methods.md` explains each ingredient
and measures what it contributes.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrace.methods import algebra
from torchrace.methods.base import AskTellMethod, Task
from torchrace.trialwise import Flat

LARGEST_RANK = 300  # further unknowns add no members
OPENING = 3  # easy problems end within this many iterations, so the cloud grows only afterwards
RUNS_PER_CENTRE = 12
SMALLEST_SPREAD, SMALLEST_SCALE = 1e-4, 1e-4
BEND_BY_CHANCE, BEND_OF_MISFIT = 1.15, 0.1  # the bend that is tolerated, as a multiple of each
SCALE_OVER_NOISE = 1.5  # a misfit this close to the model's own noise is not worth explaining
POOR_LOSS, PROGRESS = 4.0, 0.8  # per observation; and the factor by which such a loss has to fall


@dataclass
class AutoState:
    centre: Tensor  # [trial, unknown]
    batch: Tensor  # [trial, member, unknown]
    runs: Tensor  # [trial, run, data + unknown]: misfit, point
    recency: Tensor  # [trial, run]; zero if the run failed
    iteration: int
    # [trial]
    spread: Tensor
    noise: Tensor  # the model's own
    scale: Tensor  # the RMS misfit that is still worth explaining
    milestone: Tensor  # the loss at the last progress
    waited: Tensor  # iterations since then


@dataclass(kw_only=True)
class Auto(AskTellMethod[AutoState]):
    """The fields are there to measure the ingredients; recipes cannot set them."""

    colour, state_type = "#D55E00", AutoState

    members_per_unknown: float = 0.42
    growth: float = 0.1  # of the first size, for each iteration after the opening
    initial_spread: float = 0.5
    exact_moments: bool = True
    memory: int = 5  # batches
    forgetting: float = 0.7  # the weight that a run keeps from one iteration to the next
    outlier_penalty: float = 0.25
    ridge: float = 0.3
    reach: float = 0.06  # the cloud's output variance in any direction, as a share of the misfit's
    adapts_spread: bool = True
    patience: int = 15  # iterations at a poor loss without progress, before starting afresh

    @classmethod
    def options(cls) -> set[str]:
        return set()

    def restore(self, saved: Flat) -> AutoState:
        if "clock" in saved:  # format 1 kept the iteration in a shape
            saved = saved | {"iteration": torch.tensor(saved["clock"].shape[1])}
        return super().restore(saved)

    def members(self, unknowns: int, data: int) -> int:
        return sum(self._sizes(unknowns, 1))

    def _sizes(self, unknowns: int, iteration: int) -> tuple[int, int]:
        """How often an iteration runs the centre, and the size of its cloud.

        One run of the centre shows how the model bends, and a second how noisy it is. Both wait
        until they are cheap beside what has been spent.
        """
        rank = min(unknowns, LARGEST_RANK)
        first = 2 + round(self.members_per_unknown * rank)
        grown = first * (1 + self.growth * max(0, iteration - 1 - OPENING))
        cloud = round(min(grown, max(2 * first, rank + 2)))
        return min(2, first * iteration // RUNS_PER_CENTRE), cloud

    def trial_bytes(self, task: Task) -> int:
        runs = self.memory * sum(self._sizes(task.unknowns, 10**6))
        return 48 * runs * (task.unknowns + task.data + min(runs, task.unknowns + task.data))

    def init(self, task: Task, generator: torch.Generator) -> AutoState:
        centre = torch.zeros(task.trials, 1, task.unknowns, dtype=torch.float64, device=task.device)
        ones = centre.new_ones(task.trials)
        centres, members = self._sizes(task.unknowns, 1)
        cloud = self.initial_spread * self._cloud(centre, members, generator)
        return AutoState(
            centre=centre[:, 0],
            batch=torch.cat([centre.expand(-1, centres, -1), cloud], 1),
            runs=centre.new_zeros(task.trials, 0, task.data + task.unknowns),  # misfit, point
            recency=centre.new_zeros(task.trials, 0),  # of each run; zero if it failed
            iteration=0,
            spread=self.initial_spread * ones,
            noise=0.7 * ones,  # the model's own, until it is measured: half of the variance
            scale=math.nan * ones,  # the RMS misfit that is still worth explaining
            milestone=math.inf * ones,  # the loss at the last progress
            waited=0 * ones,  # iterations since then
        )

    def ensemble(self, state: AutoState) -> Tensor:
        return state.batch

    def estimate(self, state: AutoState) -> Tensor:
        return state.centre

    def tell(self, state: AutoState, misfits: Tensor, generator: torch.Generator) -> AutoState:
        iteration, data = state.iteration + 1, misfits.shape[-1]
        finite = algebra.finite_rows(misfits)
        misfits = misfits.where(finite[..., None], math.nan)
        unknowns = state.centre.shape[1]
        centres, _ = self._sizes(unknowns, iteration)
        noise = state.noise
        if centres > 1:
            measured = algebra.rms(misfits[:, 0] - misfits[:, 1]) / math.sqrt(2)
            noise = (noise + measured.where(measured.isfinite(), noise)) / 2

        latest = torch.cat([misfits, state.batch], -1)
        loss = latest[:, :centres].square().sum(-1).nanmean(1) / data
        loss = loss.where(loss.isfinite(), latest.nanmean(1).square().sum(-1) / data)
        kept = self.memory * misfits.shape[1]
        runs = torch.cat([state.runs, latest.nan_to_num_(0.0)], 1)[:, -kept:]
        recency = torch.cat([self.forgetting * state.recency, finite.double()], 1)[:, -kept:]

        scale = state.scale.where(state.scale.isfinite(), loss.sqrt().clamp_min(1))
        mean, anomalies = self._pool(runs, recency, data * scale**2)
        weight = (self.ridge * scale**2).rsqrt()[:, None, None]
        predicted = mean - algebra.kalman_step(anomalies, weight * anomalies, weight * mean)
        gain = (loss - predicted.square().sum((1, 2)) / data).clamp_min(0).sqrt()
        scale = gain.maximum(SCALE_OVER_NOISE * noise).maximum(
            (0.3 * scale).clamp_min(SMALLEST_SCALE)
        )

        spread = self._next_spread(state.spread, misfits, centres, noise, scale)
        progressed = loss < PROGRESS * state.milestone
        waited = (state.waited + 1) * ~progressed
        # A search that is caught in a poor local minimum forgets everything, and begins again.
        going = (waited < self.patience) | (state.milestone < POOR_LOSS)
        centre = predicted[..., data:] * going[:, None, None]
        spread = spread.where(going, self.initial_spread)

        centres, members = self._sizes(unknowns, iteration + 1)
        cloud = self._cloud(centre, members, generator)
        sharpness = going * spread**2 / (self.reach * data * scale**2)
        cloud = spread[:, None, None] * _flatten(cloud, anomalies, data, sharpness)
        return AutoState(
            centre=centre[:, 0],
            batch=torch.cat([centre.expand(-1, centres, -1), centre + cloud], 1),
            runs=runs,
            recency=recency * going[:, None],
            iteration=iteration,
            spread=spread,
            noise=noise,
            scale=scale.where(going, math.nan),
            milestone=loss.where(progressed, state.milestone).where(going, math.inf),
            waited=waited * going,
        )

    def _cloud(self, centre: Tensor, members: int, generator: torch.Generator) -> Tensor:
        """`[trial, members, unknown]` offsets of unit spread."""
        shape = (len(centre), members, centre.shape[-1])
        if self.exact_moments:
            return algebra.exact_normal(shape, generator, centre.device)
        return algebra.normal_like(centre.expand(shape), generator)

    def _pool(self, runs: Tensor, recency: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted mean and anomalies of `[trial, run, data + unknown]` runs.

        A run counts less as it ages, and the more its loss exceeds the best one's.
        """
        losses = runs.square().sum(-1).where(recency > 0, math.inf)
        excess = ((losses - losses.amin(1, keepdim=True)) / tolerance[:, None]).nan_to_num()
        weights = recency / (1 + self.outlier_penalty * excess)
        weights = (weights / weights.sum(1, keepdim=True))[..., None]
        mean = weights.mT @ runs
        return mean, (runs - mean).mul_(weights.sqrt())

    def _next_spread(
        self, spread: Tensor, misfits: Tensor, centres: int, noise: Tensor, scale: Tensor
    ) -> Tensor:
        """A linear model's cloud averages to its centre. Shrink it until that nearly holds."""
        if not (self.adapts_spread and centres):
            return spread
        bend = algebra.rms(misfits[:, :centres].nanmean(1) - misfits[:, centres:].nanmean(1))
        by_chance = noise * math.sqrt(1 / centres + 1 / (misfits.shape[1] - centres))
        tolerated = BEND_BY_CHANCE * by_chance + BEND_OF_MISFIT * scale
        change = (tolerated / bend).nan_to_num(1.0).sqrt()
        return (spread * change.clamp(0.5, 1.3)).clamp(SMALLEST_SPREAD, self.initial_spread)


def _flatten(cloud: Tensor, anomalies: Tensor, data: int, sharpness: Tensor) -> Tensor:
    """Shrink `[trial, member, unknown]` offsets along the directions that move the outputs most."""
    basis, slopes = algebra.regress(anomalies[..., data:], anomalies[..., :data])
    factor = algebra.cholesky(slopes @ slopes.mT * sharpness[:, None, None], 1.0)
    along = cloud @ basis.mT
    shrunk: Tensor = torch.linalg.solve_triangular(factor, along, upper=False, left=False)
    return cloud + (shrunk - along) @ basis
