"""A heat as plain data: one method at one size on a block of trials, at some iteration."""

import copy
import json
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchrace.methods.base import State
from torchrace.racing.plan import HeatId
from torchrace.storage import Arrays

CURVES = ("runs", "rmse", "finished", "spread", "parameter_error", "forcing_error", "jacobian_norm")


class Status(IntEnum):
    """Run folders store these numbers, so they never change."""

    RUNNING = 0
    REACHED = 1
    MAX_ITERATIONS = 2
    DIVERGED = 3
    STALLED = 4
    PRUNED = 5
    BUDGET = 6
    COMPLETED = 7  # a calibration whose method has a last step, and took it


@dataclass
class Heat:
    """`record` has a row for every trial, and `state` for the active ones only.

    The record holds, as `[trial, target]`: status, iterations, cost, total_runs, target_rmse and
    verified_rmse; as `[trial, target, n_u]`: target_estimate; as `[trial]`: the latest value of
    each of `CURVES`, checks, best_rmse and stale; as `[trial, n_u]`: start, estimate and physical;
    and from the latest check: outputs `[trial, n_d]` and, for a forcing, profile `[trial, n_z]`.
    A calibration adds best_loss, and the best_estimate and best_outputs that go with it.
    """

    id: HeatId
    iteration: int
    active: Tensor  # [active] rows of the record
    random_state: Tensor
    state: State
    record: dict[str, Tensor]
    history: list[Tensor] = field(default_factory=list)  # [curve, trial] for each iteration
    ensembles: dict[str, Tensor] = field(default_factory=dict)  # a calibration's last, by trial

    @property
    def finished(self) -> bool:
        return len(self.active) == 0

    def copy_to(self, device: torch.device) -> Self:
        """An independent copy, whose working tensors are on `device`."""
        heat = copy.copy(self)
        heat.active = self.active.to(device)
        heat.state = {name: value.to(device, copy=True) for name, value in self.state.items()}
        heat.record = {name: value.to(device, copy=True) for name, value in self.record.items()}
        heat.history, heat.ensembles = list(self.history), dict(self.ensembles)
        return heat

    def curves(self) -> Arrays:
        """Each of `CURVES` as `[iteration, trial]`; a finished trial keeps its last values."""
        empty = torch.empty(0, len(CURVES), self.id.trials)
        stacked = (torch.stack(self.history) if self.history else empty).numpy()
        return {name: stacked[:, index] for index, name in enumerate(CURVES)}

    def to_arrays(self) -> Arrays:
        tensors = {"active": self.active, "random_state": self.random_state}
        for group in ("state", "record", "ensembles"):
            tensors |= {f"{group}.{name}": value for name, value in getattr(self, group).items()}
        arrays = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
        arrays |= {f"history.{name}": curve for name, curve in self.curves().items()}
        return arrays | {"heat": np.array(json.dumps([self.id, self.iteration]))}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        def group(prefix: str) -> dict[str, Tensor]:
            names = (name for name in arrays if name.startswith(prefix))
            return {name.removeprefix(prefix): torch.from_numpy(arrays[name]) for name in names}

        identity, iteration = json.loads(str(arrays["heat"]))
        history = torch.stack([group("history.")[name] for name in CURVES], 1)
        return cls(
            HeatId(*identity),
            iteration,
            torch.from_numpy(arrays["active"]),
            torch.from_numpy(arrays["random_state"]),
            group("state."),
            group("record."),
            list(history),
            group("ensembles."),
        )
