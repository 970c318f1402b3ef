"""The search on a noisy model: damped Gauss-Newton steps on a regression of all recent runs.

A batch is a small cloud around the estimate, which need not span all directions.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrace.methods import algebra
from torchrace.methods.local import TWIN, LocalModel

LARGEST_RANK = 300  # further unknowns add no members
OPENING = 3  # easy problems end within this many iterations, so the cloud grows only afterwards
RUNS_PER_CENTRE = 12
SMALLEST_SPREAD, SMALLEST_SCALE = 1e-4, 1e-4
BEND_BY_CHANCE, BEND_OF_MISFIT = 1.15, 0.1  # the bend that is tolerated, as a multiple of each
SCALE_OVER_NOISE = 1.5  # a misfit this close to the model's own noise is not worth explaining
RESTING = 3  # iterations without progress at a fair loss, after which the search has arrived
POOR_LOSS, PROGRESS = 4.0, 0.8  # per observation; and the factor by which such a loss has to fall


@dataclass
class CloudState:
    centre: Tensor  # [trial, unknown]
    batch: Tensor  # [trial, member, unknown]
    runs: Tensor  # [trial, run, data + unknown]: misfit, point
    recency: Tensor  # [trial, run]; zero if the run failed
    iteration: int
    # [trial]
    spread: Tensor
    noise: Tensor  # the model's own: a guess at first, then a running mean
    scale: Tensor  # the RMS misfit that is still worth explaining
    milestone: Tensor  # the loss at the last progress
    waited: Tensor  # iterations since then
    measured: Tensor  # the noise in the last batch, if that showed it
    caught: Tensor  # the loss at which the last start was given up

    def scaled(self, factor: Tensor) -> "CloudState":
        """With each `[trial, data]` misfit in other units."""
        size, both = algebra.rms(factor), torch.cat([factor, torch.ones_like(self.centre)], 1)
        sizes = {name: getattr(self, name) * size for name in ("scale", "measured")}
        losses = {name: getattr(self, name) * size**2 for name in ("milestone", "caught")}
        noise = (self.noise * size).clamp(max=0.7)
        return replace(self, runs=self.runs * both[:, None], noise=noise, **sizes, **losses)


@dataclass(frozen=True)
class Cloud:
    """The fields are there to measure the ingredients, and to go on with a run of format 1."""

    members_per_unknown: float = 0.42
    growth: float = 0.1  # of the first size, for each iteration after the opening
    initial_spread: float = 0.5
    exact_moments: bool = True
    memory: int = 5  # batches
    forgetting: float = 0.7  # the weight that a run keeps from one iteration to the next
    outlier_penalty: float = 0.25
    ridge: float = 0.3
    reach: float = 0.06  # the cloud's output variance in any direction, as a share of the misfit's
    flattens_from: int = 5  # unknowns; fewer are all spanned by every cloud
    adapts_spread: bool = True
    patience: int = 15  # iterations at a poor loss without progress, before starting afresh
    reuses_check: bool = True  # as a run of the centre

    def sizes(self, unknowns: int, iteration: int) -> tuple[int, int]:
        """How often an iteration's batch runs the centre, and the size of its cloud.

        One run of the centre shows how the model bends, and a second how noisy it is. Both wait
        until they are cheap beside what has been spent.
        """
        rank = min(unknowns, LARGEST_RANK)
        first = 2 + round(self.members_per_unknown * rank)
        grown = first * (1 + self.growth * max(0, iteration - 1 - OPENING))
        cloud = round(min(grown, max(2 * first, rank + 2)))
        centres = min(2, first * iteration // RUNS_PER_CENTRE)
        return max(0, centres - (self.reuses_check and iteration > 1)), cloud

    def start(self, centre: Tensor, data: int, generator: torch.Generator) -> CloudState:
        (trials, unknowns), ones = centre.shape, torch.ones_like(centre[:, 0])
        centres, members = self.sizes(unknowns, 1)
        cloud = self.initial_spread * self._cloud(centre, members, generator)
        return CloudState(
            centre,
            self._batch(centre, centres, cloud),
            runs=centre.new_zeros(trials, 0, data + unknowns),
            recency=centre.new_zeros(trials, 0),
            iteration=0,
            spread=self.initial_spread * ones,
            noise=0.7 * ones,  # half of the variance
            scale=math.nan * ones,
            milestone=math.inf * ones,
            waited=0 * ones,
            measured=math.nan * ones,
            caught=math.inf * ones,
        )

    def tell(
        self, state: CloudState, misfits: Tensor, check: Tensor, generator: torch.Generator
    ) -> CloudState:
        """From the batch's misfits, and the `[trial, data]` one of the check at the centre."""
        batch, (centres, _) = state.batch, self.sizes(state.centre.shape[1], state.iteration + 1)
        if self.reuses_check and state.iteration:
            misfits = torch.cat([check[:, None], misfits], 1)
            batch, centres = torch.cat([state.centre[:, None], batch], 1), centres + 1
        state, loss = self._remembered(state, batch, misfits, centres)
        state, anomalies = self._stepped(state, loss, misfits.shape[-1])
        state = replace(state, spread=self._next_spread(state, misfits, centres))
        state, going = self._watched(state, loss)
        return replace(state, batch=self._next_batch(state, anomalies, going, generator))

    def _remembered(
        self, state: CloudState, batch: Tensor, misfits: Tensor, centres: int
    ) -> tuple[CloudState, Tensor]:
        """Add a batch to the memory, and give the centre's `[trial]` loss per observation."""
        data, measured = misfits.shape[-1], math.nan * state.noise
        if centres > 1:
            measured = algebra.rms(misfits[:, 0] - misfits[:, 1]) / math.sqrt(2)
        latest = torch.cat([misfits, batch], -1)
        loss = latest[:, :centres].square().sum(-1).nanmean(1) / data
        loss = loss.where(loss.isfinite(), latest.nanmean(1).square().sum(-1) / data)
        kept, finite = self.memory * misfits.shape[1], algebra.finite_rows(misfits)
        return replace(
            state,
            runs=torch.cat([state.runs, latest.nan_to_num_(0.0)], 1)[:, -kept:],
            recency=torch.cat([self.forgetting * state.recency, finite.double()], 1)[:, -kept:],
            iteration=state.iteration + 1,
            noise=(state.noise + measured.where(measured.isfinite(), state.noise)) / 2,
            measured=measured,
        ), loss

    def _stepped(self, state: CloudState, loss: Tensor, data: int) -> tuple[CloudState, Tensor]:
        """Move the centre, the less the more misfit is left; and give the pooled anomalies."""
        scale = state.scale.where(state.scale.isfinite(), loss.sqrt().clamp_min(1))
        mean, anomalies = self._pool(state, data * scale**2)
        weight = (self.ridge * scale**2).rsqrt()[:, None, None]
        predicted = mean - algebra.kalman_step(anomalies, weight * anomalies, weight * mean)
        gain = (loss - predicted.square().sum((1, 2)) / data).clamp_min(0).sqrt()
        least = (SCALE_OVER_NOISE * state.noise).maximum((0.3 * scale).clamp_min(SMALLEST_SCALE))
        centre = predicted[:, 0, data:]
        centre = centre.where(centre.isfinite(), state.centre)  # no run has succeeded yet
        return replace(state, centre=centre, scale=gain.maximum(least)), anomalies

    def _watched(self, state: CloudState, loss: Tensor) -> tuple[CloudState, Tensor]:
        """A search that is caught in a poor local minimum forgets everything, and begins again."""
        progressed = loss < PROGRESS * state.milestone
        waited = (state.waited + 1) * ~progressed
        going = (waited < self.patience) | (state.milestone < POOR_LOSS)
        return replace(
            state,
            centre=state.centre * going[:, None],
            recency=state.recency * going[:, None],
            spread=state.spread.where(going, self.initial_spread),
            scale=state.scale.where(going, math.nan),
            milestone=loss.where(progressed, state.milestone).where(going, math.inf),
            waited=waited * going,
            caught=state.caught.where(going, state.milestone),
        ), going

    def _next_batch(
        self, state: CloudState, anomalies: Tensor, going: Tensor, generator: torch.Generator
    ) -> Tensor:
        unknowns = state.centre.shape[1]
        centres, members = self.sizes(unknowns, state.iteration + 1)
        cloud, data = self._cloud(state.centre, members, generator), anomalies.shape[-1] - unknowns
        if unknowns >= self.flattens_from:
            sharpness = state.spread**2 / (self.reach * data * state.scale**2)
            flattened = _flatten(cloud, anomalies, data, sharpness.where(going, 0))
            cloud = flattened.where(flattened.isfinite(), cloud)
        return self._batch(state.centre, centres, state.spread[:, None, None] * cloud)

    def _batch(self, centre: Tensor, centres: int, cloud: Tensor) -> Tensor:
        twins = TWIN * cloud[:, :centres] * self.reuses_check
        return centre[:, None] + torch.cat([twins, cloud], 1)

    def _cloud(self, centre: Tensor, members: int, generator: torch.Generator) -> Tensor:
        """`[trial, members, unknown]` offsets of unit spread."""
        shape = (len(centre), members, centre.shape[-1])
        if self.exact_moments:
            return algebra.exact_normal(shape, generator, centre.device)
        return algebra.normal_like(centre[:, None].expand(shape), generator)

    def _pool(self, state: CloudState, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted mean and anomalies of the `[trial, run, data + unknown]` runs.

        A run counts less as it ages, and the more its loss exceeds the best one's.
        """
        losses = state.runs.square().sum(-1).where(state.recency > 0, math.inf)
        excess = ((losses - losses.amin(1, keepdim=True)) / tolerance[:, None]).nan_to_num()
        weights = state.recency / (1 + self.outlier_penalty * excess)
        weights = (weights / weights.sum(1, keepdim=True))[..., None]
        mean = weights.mT @ state.runs
        return mean, (state.runs - mean).mul_(weights.sqrt())

    def _next_spread(self, state: CloudState, misfits: Tensor, centres: int) -> Tensor:
        """A linear model's cloud averages to its centre. Shrink it until that nearly holds."""
        if not (self.adapts_spread and centres):
            return state.spread
        bend = algebra.rms(misfits[:, :centres].nanmean(1) - misfits[:, centres:].nanmean(1))
        by_chance = state.noise * math.sqrt(1 / centres + 1 / (misfits.shape[1] - centres))
        tolerated = BEND_BY_CHANCE * by_chance + BEND_OF_MISFIT * state.scale
        change = (tolerated / bend).nan_to_num(1.0).sqrt()
        return (state.spread * change.clamp(0.5, 1.3)).clamp(SMALLEST_SPREAD, self.initial_spread)

    def model(self, state: CloudState) -> LocalModel:
        """The regression of the remembered runs, at the centre."""
        data = state.runs.shape[-1] - state.centre.shape[-1]
        mean, anomalies = self._pool(state, data * state.scale.nan_to_num(1.0) ** 2)
        basis, slopes = algebra.regress(anomalies[..., data:], anomalies[..., :data])
        pooled = LocalModel(mean[:, 0, data:], mean[:, 0, :data], (slopes.mT @ basis).nan_to_num())
        misfit = pooled.misfit + pooled.change(state.centre - pooled.centre)
        return LocalModel(state.centre, misfit.nan_to_num(), pooled.jacobian)

    def arrived(self, state: CloudState) -> Tensor:
        """Whether it no longer gains, at a fair loss or at the same poor one as the last start."""
        again = (state.milestone > PROGRESS * state.caught) & (state.waited >= self.patience - 1)
        return again | ((state.milestone < POOR_LOSS) & (state.waited >= RESTING))


def _flatten(cloud: Tensor, anomalies: Tensor, data: int, sharpness: Tensor) -> Tensor:
    """Shrink `[trial, member, unknown]` offsets along the directions that move the outputs most."""
    basis, slopes = algebra.regress(anomalies[..., data:], anomalies[..., :data])
    factor = algebra.cholesky(slopes @ slopes.mT * sharpness[:, None, None], 1.0)
    along = cloud @ basis.mT
    shrunk: Tensor = torch.linalg.solve_triangular(factor, along, upper=False, left=False)
    return cloud + (shrunk - along) @ basis
