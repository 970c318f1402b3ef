"""What a heat keeps of each of its trials."""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Self

import torch
from torch import Tensor

from torchrace.engine.screening import Health, checked_misfits
from torchrace.methods.algebra import rms
from torchrace.problem.problem import Problem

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
    COMPLETED = 7  # The method has a last step, and took it.


@dataclass
class Charge:
    """What trials have cost when they end."""

    iterations: int
    runs: Tensor  # [active]
    checks: Tensor  # [active]


@dataclass(kw_only=True)
class Record:
    """A row for every trial, finished or not. A job may add fields of its own."""

    # These are [trial, target], and are fixed when the trial crosses that target or ends.
    status: Tensor
    iterations: Tensor
    cost: Tensor
    total_runs: Tensor
    target_rmse: Tensor
    verified_rmse: Tensor
    target_estimate: Tensor  # [trial, target, n_u]
    # These are the latest values, [trial].
    runs: Tensor
    checks: Tensor
    finished: Tensor
    rmse: Tensor
    spread: Tensor
    parameter_error: Tensor
    forcing_error: Tensor
    jacobian_norm: Tensor
    start: Tensor  # [trial, n_u], in Gaussian coordinates
    estimate: Tensor  # [trial, n_u], in Gaussian coordinates
    physical: Tensor  # [trial, n_u]
    outputs: Tensor  # [trial, n_d], at the estimate
    profile: Tensor | None = None  # [trial, n_z], where the unknowns make a forcing
    health: Health | None = None  # It exists from the first batch on.
    rounds: int = 0  # So many batches of runs have had to wait for each other.
    earlier_rounds: int = 0  # The heats before this one have had so many.
    table_rows: int = 0  # The table of runs has so many, with those of this heat.

    @classmethod
    def begin(cls, problem: Problem, targets: int, start: Tensor, **job_fields: Any) -> Self:
        """For trials whose first estimates are the `[trial, n_u]` points `start`."""
        trials, physical = len(start), problem.prior.to_physical(start)
        profile = problem.model.profile(physical)

        def filled(names: str, value: float, *shape: int) -> dict[str, Any]:
            return {name: start.new_full((trials, *shape), value) for name in names.split()}

        counts = filled("status iterations cost total_runs", 0, targets)
        return cls(
            **{name: zeros.long() for name, zeros in counts.items()},
            **filled("target_rmse verified_rmse", math.nan, targets),
            **filled("runs", problem.set_up_runs),
            **filled("checks finished", 0),
            **filled("rmse spread parameter_error forcing_error jacobian_norm", math.nan),
            **filled("outputs", math.nan, len(problem.observations)),
            target_estimate=start[:, None].repeat(1, targets, 1),
            start=start,
            rounds=problem.set_up_runs,
            table_rows=int(problem.kept.get("table_rows", 0)),
            estimate=_separate_copy(start),
            physical=_separate_copy(physical),
            profile=None if profile is None else _separate_copy(profile),
            **job_fields,
        )

    def observe(self, problem: Problem, rows: Tensor, estimate: Tensor, outputs: Tensor) -> None:
        """Note the `[row, n_d]` outputs at the `[row, n_u]` estimates."""
        physical = problem.prior.to_physical(estimate)
        self.estimate[rows], self.physical[rows] = estimate, physical
        self.outputs[rows] = outputs
        self.rmse[rows] = checked_misfits(problem.errors, outputs, self.health, rows)[1]
        if problem.truth is not None:
            error = problem.prior.whiten(estimate - problem.truth)
            self.parameter_error[rows] = rms(error)
        if self.profile is not None and (profile := problem.model.profile(physical)) is not None:
            self.profile[rows] = profile
            if problem.true_profile is not None:
                self.forcing_error[rows] = rms(profile - problem.true_profile).double()

    def close(self, rows: Tensor, crossed: Tensor, status: Status, charge: Charge) -> None:
        """Give `status` to the `[row, target]` entries that have none yet."""
        closing = crossed & (self.status[rows] == Status.RUNNING)
        entries: list[tuple[Tensor, Tensor | int]] = [
            (self.status, int(status)),
            (self.iterations, charge.iterations),
            (self.cost, charge.runs[:, None]),
            (self.total_runs, (charge.runs + charge.checks)[:, None]),
            (self.target_rmse, self.rmse[rows, None]),
        ]
        for column, value in entries:
            column[rows] = torch.where(closing, value, column[rows])
        self.target_estimate[rows] = torch.where(
            closing[..., None], self.estimate[rows, None], self.target_estimate[rows]
        )


def _separate_copy(values: Tensor) -> Tensor:
    return values.clone(memory_format=torch.contiguous_format)
