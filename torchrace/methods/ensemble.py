"""What the methods with a random ensemble share: anomalies, failed members and enhancements."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.methods import algebra, enhancements, localization
from torchrace.methods.base import INTERNAL, Task
from torchrace.methods.enhancements import EnhancedMethod
from torchrace.methods.localization import InBlocks

MOST_DENSE = 2000
"""The covariance of more unknowns is corrected in blocks, and takes them to be independent."""


class Anomalies(NamedTuple):
    """An evaluated ensemble. Failed members have zero anomalies and are left out of the means."""

    points: Tensor  # [trial, member, unknown]
    anomalies: Tensor  # [trial, member, data + unknown], normalised: misfits, then points
    mean: Tensor  # [trial, 1, data + unknown]
    scale: Tensor  # [trial, 1, 1], the root of the number of finite members less one
    data: int

    @property
    def X(self) -> Tensor:
        return self.anomalies[..., self.data :]

    @classmethod
    def of(cls, points: Tensor, misfits: Tensor, finite: Tensor) -> "Anomalies":
        weights = finite[..., None].double()
        count = weights.sum(1, keepdim=True)
        scale = (count - 1).clamp_min(1).sqrt()
        data = misfits.shape[-1]
        if misfits.is_cuda or not finite.all():
            misfits, points = (part.nan_to_num(0.0, 0.0, 0.0) for part in (misfits, points))
        # Into one copy, since either may hold a million values for each member.
        joint = algebra.empty(points, *points.shape[:2], data + points.shape[-1])
        mean = torch.cat([weights.mT @ misfits, weights.mT @ points], -1) / count
        factor = weights / scale
        for part, place in ((misfits, slice(data)), (points, slice(data, None))):
            torch.sub(part, mean[..., place], out=joint[..., place])
        return cls(points, joint.mul_(factor), mean, scale, data)


@dataclass
class EnsembleState:
    ensemble: Tensor  # [trial, member, unknown]
    elapsed: Tensor  # [trial], the sum of the steps, where they add up to one
    completed: Tensor | None = None  # [trial]
    nudged: Tensor | None = None  # [trial, member, unknown], with Nesterov's momentum
    theta: Tensor | None = None  # [trial], its counter


@dataclass(kw_only=True)
class EnsembleMethod(EnhancedMethod[EnsembleState]):
    state_type, takes_sizes = EnsembleState, True

    exact_moments: bool = False
    localization: float | None = None
    nice: bool = False
    positions: Tensor | None = field(default=None, metadata=INTERNAL)  # [data + unknown, space]
    some_unplaced: bool = field(default=False, metadata=INTERNAL)  # Those positions are NaN.

    @abstractmethod
    def update(
        self, batch: Anomalies, time_step: Tensor | None, generator: torch.Generator
    ) -> Tensor:
        """The next `[trial, member, unknown]` ensemble; `time_step` is the controller's."""

    def init(self, task: Task, generator: torch.Generator) -> EnsembleState:
        draw = algebra.exact_normal if self.exact_moments else seeds.normal
        shape = (task.trials, task.members, task.unknowns)
        ensemble = self.initial_spread * draw(shape, generator, task.device)
        if task.start is not None:
            ensemble = task.start + task.breadth() * ensemble
        state = EnsembleState(ensemble, ensemble.new_zeros(task.trials))
        if self.nesterov:
            state.nudged, state.theta = ensemble, ensemble.new_ones(task.trials)
        return state

    def ensemble(self, state: EnsembleState) -> Tensor:
        return state.ensemble

    def ask(self, state: EnsembleState) -> Tensor:
        return state.ensemble if state.nudged is None else state.nudged

    def tell(
        self, state: EnsembleState, misfits: Tensor, generator: torch.Generator
    ) -> EnsembleState:
        finite = algebra.finite_rows(misfits)
        batch = Anomalies.of(self.ask(state), misfits, finite)
        following, time_step = replace(state), None
        if self.misfit_controller:
            step = enhancements.misfit_step(misfits, finite, state.elapsed)
            following.elapsed, time_step = state.elapsed + step, step[:, None, None]
            following.completed = following.elapsed >= 1 - 1e-12
        ensemble = self.update(batch, time_step, generator)
        if misfits.is_cuda or not finite.all():  # On a GPU, asking costs more than redrawing.
            ensemble = redraw_failed(ensemble, batch.points, finite, generator)
        ensemble = enhancements.inflate(
            ensemble, self.inflation, self.additive_inflation, generator
        )
        following.ensemble = ensemble
        if state.theta is not None:
            # A redrawn member has no past to take momentum from.
            previous = state.ensemble.where(finite[..., None], ensemble)
            following.nudged, following.theta = enhancements.nesterov(
                ensemble, previous, state.theta
            )
        return following

    def retreat(
        self, state: EnsembleState, anchor: Tensor, generator: torch.Generator
    ) -> EnsembleState:
        ensemble = state.ensemble + (anchor[:, None] - state.ensemble.mean(1, keepdim=True)) / 2
        return replace(state, ensemble=ensemble, nudged=ensemble if self.nesterov else None)

    @property
    def widened(self) -> bool:
        """Whether an enhancement keeps the spread from being the posterior's."""
        return bool(self.inflation or self.additive_inflation or self.nesterov)

    @property
    def corrects_covariance(self) -> bool:
        return self.nice or self.localization is not None

    def corrected_covariance(self, batch: Anomalies) -> Tensor:
        """`[trial, data + unknown, data + unknown]`, after NICE and localization."""
        covariance = batch.anomalies.mT @ batch.anomalies
        if self.nice:
            covariance = localization.nice(covariance, batch.scale**2 + 1)
        if self.localization is not None and self.positions is not None:
            positions = self.positions.to(covariance.device)
            covariance = covariance * localization.taper(positions, positions, self.localization)
        return covariance

    def in_blocks(self, batch: Anomalies) -> InBlocks | None:
        """The same where the matrix would be too large, or where some have no position."""
        positions = None if self.localization is None else self.positions
        unplaced = positions is not None and self.some_unplaced
        if not (self.corrects_covariance and (unplaced or batch.X.shape[-1] > MOST_DENSE)):
            return None
        return InBlocks(
            batch.anomalies[..., : batch.data],
            batch.X,
            batch.scale**2 + 1 if self.nice else None,
            None if positions is None else positions.to(batch.X.device),
            self.localization or math.inf,
        )

    def trial_bytes(self, task: Task) -> int:
        side = task.data + min(task.unknowns, MOST_DENSE)
        return super().trial_bytes(task) + (64 * side**2 if self.corrects_covariance else 0)


def redraw_failed(
    updated: Tensor, before: Tensor, finite: Tensor, generator: torch.Generator
) -> Tensor:
    """Replace failed members by draws from the Gaussian of the updated ones."""
    trials, members, _ = updated.shape
    survivors = Anomalies.of(updated, updated[..., :0], finite)
    # A lone survivor has no spread, so it borrows half of the old ensemble's.
    borrowed = (before - before.mean(1, keepdim=True)) / (2 * (members - 1) ** 0.5)
    spread = survivors.X.where(finite.sum(1)[:, None, None] > 1, borrowed)
    weights = seeds.normal((trials, members, members), generator, updated.device)
    return updated.where(finite[..., None], survivors.mean + weights @ spread)
