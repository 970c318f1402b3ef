"""What the methods with a random ensemble share: anomalies, failed members and enhancements."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.methods import algebra, enhancements, localization
from torchrace.methods.base import AskTellMethod, State, Task
from torchrace.methods.enhancements import Enhancements


class Batch(NamedTuple):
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
    def of(cls, points: Tensor, misfits: Tensor, finite: Tensor) -> "Batch":
        weights = finite[..., None].double()
        count = weights.sum(1, keepdim=True)
        scale = (count - 1).clamp_min(1).sqrt()
        # In place on one copy, since it may hold a million observations.
        joint = torch.cat([misfits, points], -1).nan_to_num_(0.0, 0.0, 0.0)
        mean = weights.mT @ joint / count
        return cls(points, joint.sub_(mean).mul_(weights / scale), mean, scale, misfits.shape[-1])


@dataclass
class EnsembleMethod(AskTellMethod):
    step_size: float = 1.0
    options: Enhancements = Enhancements()
    positions: Tensor | None = None  # [data + unknown, space], for localization

    @abstractmethod
    def update(self, batch: Batch, time_step: Tensor | None, generator: torch.Generator) -> Tensor:
        """The next `[trial, member, unknown]` ensemble; `time_step` is the controller's."""

    def init(self, task: Task, generator: torch.Generator) -> State:
        draw = algebra.exact_normal if self.options.exact_moments else seeds.normal
        shape = (task.trials, task.members, task.unknowns)
        ensemble = self.options.initial_spread * draw(shape, generator, task.device)
        state = {"ensemble": ensemble, "elapsed": ensemble.new_zeros(task.trials)}
        if self.options.nesterov:
            state |= {"nudged": ensemble, "theta": ensemble.new_ones(task.trials)}
        return state

    def ensemble(self, state: State) -> Tensor:
        return state["ensemble"]

    def ask(self, state: State) -> Tensor:
        return state.get("nudged", state["ensemble"])

    def tell(self, state: State, misfits: Tensor, generator: torch.Generator) -> State:
        finite = algebra.finite_rows(misfits)
        batch = Batch.of(self.ask(state), misfits, finite)
        following, time_step = {"elapsed": state["elapsed"]}, None
        if self.options.misfit_controller:
            step = enhancements.misfit_step(misfits, finite, state["elapsed"])
            following["elapsed"], time_step = state["elapsed"] + step, step[:, None, None]
            following["completed"] = following["elapsed"] >= 1 - 1e-12
        ensemble = self.update(batch, time_step, generator)
        if misfits.is_cuda or not finite.all():  # on a GPU, asking costs more than redrawing
            ensemble = redraw_failed(ensemble, batch.points, finite, generator)
        following["ensemble"] = ensemble = enhancements.inflate(ensemble, self.options, generator)
        if self.options.nesterov:
            # A redrawn member has no past to take momentum from.
            previous = state["ensemble"].where(finite[..., None], ensemble)
            following["nudged"], following["theta"] = enhancements.nesterov(
                ensemble, previous, state["theta"]
            )
        return following

    @property
    def corrects_covariance(self) -> bool:
        return self.options.nice or self.options.localization is not None

    def corrected_covariance(self, batch: Batch) -> Tensor:
        """`[trial, data + unknown, data + unknown]`, after NICE and localization."""
        covariance = batch.anomalies.mT @ batch.anomalies
        if self.options.nice:
            covariance = localization.nice(covariance, batch.scale**2 + 1)
        if self.options.localization is not None and self.positions is not None:
            positions = self.positions.to(covariance.device)
            covariance = covariance * localization.taper(positions, self.options.localization)
        return covariance

    def trial_bytes(self, task: Task) -> int:
        dense = 64 * (task.data + task.unknowns) ** 2 if self.corrects_covariance else 0
        return super().trial_bytes(task) + dense


def redraw_failed(
    updated: Tensor, before: Tensor, finite: Tensor, generator: torch.Generator
) -> Tensor:
    """Replace failed members by draws from the Gaussian of the updated ones."""
    trials, members, _ = updated.shape
    survivors = Batch.of(updated, updated[..., :0], finite)
    # A lone survivor has no spread, so it borrows half of the old ensemble's.
    borrowed = (before - before.mean(1, keepdim=True)) / (2 * (members - 1) ** 0.5)
    spread = survivors.X.where(finite.sum(1)[:, None, None] > 1, borrowed)
    weights = seeds.normal((trials, members, members), generator, updated.device)
    return updated.where(finite[..., None], survivors.mean + weights @ spread)
