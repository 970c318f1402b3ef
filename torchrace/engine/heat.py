"""A heat as plain data: one method at one size on a block of trials, at some iteration."""

import json
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.engine.record import CURVES, Record, Status
from torchrace.engine.table import Rows
from torchrace.storage import Arrays

R = TypeVar("R", bound=Record)


class HeatId(NamedTuple):
    label: str
    members: int
    first_trial: int
    trials: int


@dataclass
class Heat(Generic[R]):
    id: HeatId
    iteration: int
    active: Tensor  # [active] rows of the record
    random_state: Tensor
    state: trialwise.Flat  # It covers the active trials, and only their method can read it.
    record: R
    history: list[Tensor] = field(default_factory=list)  # [curve, trial] for each iteration
    # The job may keep these of the trials that have ended. They have a row for every trial.
    ensembles: trialwise.Flat = field(default_factory=dict)
    parked: trialwise.Flat = field(default_factory=dict)  # These are their last states.
    new_runs: list[Rows] = field(default_factory=list)  # These have yet to go into the table.

    @property
    def finished(self) -> bool:
        return len(self.active) == 0

    @property
    def standings(self) -> list[float]:
        """The cost at each target, if every active trial got there in one more batch."""
        record = self.record
        least = record.runs[:, None] + self.id.members
        return torch.where(record.status == Status.RUNNING, least, record.cost).sum(0).tolist()

    def copy_to(self, device: torch.device) -> Self:
        """An independent copy, whose working tensors are on `device`."""
        # A GPU keeps its new curves until the heat comes back.
        earlier = [curves for curves in self.history if curves.is_cpu]
        move = trialwise.moved if self.active.device == device else trialwise.transferred
        working: list[Any] = [self.active, self.state, self.record, self.history[len(earlier) :]]
        active, state, record, latest = move(working, device)
        return replace(
            self,
            active=active,
            state=state,
            record=record,
            history=earlier + latest,
            ensembles=dict(self.ensembles),
            parked=dict(self.parked),
            new_runs=list(self.new_runs),
        )

    def park(self, rows: Tensor, state: object) -> None:
        """Keep the state of these trials, so that they can go on."""
        flat = {name: value.cpu() for name, value in trialwise.flatten(state).items()}
        self.parked = trialwise.placed(self.parked, rows.cpu(), flat, self.id.trials)

    def take_back(self, rows: Tensor) -> None:
        """Make these parked trials active again."""
        self.park(self.active, self.state)
        self.active = torch.cat([self.active, rows]).sort().values
        self.state = trialwise.select(self.parked, self.active)

    def curves(self) -> Arrays:
        """Each of `CURVES` as `[iteration, trial]`; a finished trial keeps its last values."""
        empty = torch.empty(0, len(CURVES), self.id.trials)
        stacked = (torch.stack(self.history) if self.history else empty).numpy()
        return {name: stacked[:, index] for index, name in enumerate(CURVES)}

    def to_arrays(self) -> Arrays:
        saved = ("active", "random_state", "state", "record", "ensembles", "parked")
        tensors = trialwise.flatten({name: getattr(self, name) for name in saved})
        arrays = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
        arrays |= {f"history.{name}": curve for name, curve in self.curves().items()}
        return arrays | {"heat": np.array(json.dumps([self.id, self.iteration]))}

    @classmethod
    def from_arrays(cls, arrays: Arrays, record_type: type[R]) -> Self:
        identity, iteration = json.loads(str(arrays["heat"]))
        saved = {name: torch.from_numpy(array) for name, array in arrays.items() if name != "heat"}
        return cls(
            HeatId(*identity),
            iteration,
            saved["active"],
            saved["random_state"],
            trialwise.under(saved, "state."),
            trialwise.rebuild(record_type, trialwise.under(saved, "record.")),
            list(torch.stack([saved[f"history.{name}"] for name in CURVES], 1)),
            trialwise.under(saved, "ensembles."),
            trialwise.under(saved, "parked."),
        )
