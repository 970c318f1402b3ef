"""What a calibration keeps of each restart, besides what every heat does."""

import math
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.engine.record import Record
from torchrace.engine.screening import checked_misfits
from torchrace.methods.local import LocalModel
from torchrace.problem.problem import Problem

IMPROVEMENT = 1e-3
"""The best RMSE has to fall by this share to count as progress."""
FAR_WORSE, UNLUCKY = 1.25, 0.5
"""One unlucky run of a noisy model may raise the RMSE by this factor, and then by this margin."""


@dataclass(kw_only=True)
class FitRecord(Record):
    best_rmse: Tensor  # [trial], the RMSE when the search last made progress
    stale: Tensor  # [trial], iterations since then
    best_loss: Tensor  # [trial]
    best_estimate: Tensor  # [trial, n_u], where the loss was lowest
    best_outputs: Tensor  # [trial, n_d]
    loss: Tensor  # [trial], at the estimate; it counts the prior too.
    converged: Tensor | None = None  # [trial], once one has ended
    close_batches: Tensor | None = None  # [trial], ensembles in a row near the best fit
    batches: int | None = None  # A campaign has applied so many batches.
    discarded: int = 0  # So many runs went into recordings, and into work that is outdated.
    designs: int = 1  # The networks' priors have been made so often.
    inputs_compared_at: int = -1  # At this iteration their inputs were last recorded.
    inputs_strayed: bool = False  # Those were not the ones that the priors were made for.
    local: LocalModel | None = None  # This is the last local model that each search had.

    @classmethod
    def begin(cls, problem: Problem, targets: int, start: Tensor, **more: Any) -> Self:
        trials = len(start)
        return super().begin(
            problem,
            targets,
            start,
            best_rmse=start.new_full((trials,), math.inf),
            stale=start.new_zeros(trials),
            best_loss=start.new_full((trials,), math.inf),
            loss=start.new_full((trials,), math.inf),
            best_estimate=start.clone(),
            best_outputs=start.new_full((trials, len(problem.observations)), math.nan),
        )

    @property
    def spent(self) -> int:
        """All runs, those that a campaign made in vain too."""
        runs = (self.runs + self.checks).long().maximum(self.total_runs[:, 0])
        return int(runs.sum()) + self.discarded

    def best(self, restarts: int) -> Tensor:
        """The row of each fit's best restart, where so many consecutive trials make up one fit."""
        places = self.loss.nan_to_num(math.inf).view(-1, restarts).argmin(1)
        return places + restarts * torch.arange(len(places), device=places.device)

    def note_progress(self, problem: Problem, rows: Tensor) -> None:
        rmse, best = self.rmse[rows], self.best_rmse[rows]
        improved = rmse < (1 - IMPROVEMENT) * best
        self.best_rmse.index_copy_(0, rows, rmse.where(improved, best))
        self.stale.index_copy_(0, rows, (self.stale[rows] + 1) * ~improved)
        point = problem.prior.to_white(self.estimate[rows])
        loss = problem.n_data * rmse**2 + point.square().sum(-1)
        if groups := problem.errors.groups:
            loss = groups.loss(point, problem.misfit(self.outputs[rows]).nan_to_num(0.0)) + 0 * rmse
        self.loss[rows] = loss
        lower = loss < self.best_loss[rows]
        rows = rows[lower]
        self.best_loss[rows], self.best_estimate[rows] = loss[lower], self.estimate[rows]
        self.best_outputs[rows] = self.outputs[rows]

    def note_model(self, rows: Tensor, model: LocalModel) -> None:
        self.local = trialwise.placed(self.local, rows, model, len(self.start))

    def note_closeness(self, rows: Tensor, close: Tensor) -> None:
        if self.close_batches is None:
            self.close_batches = torch.zeros_like(self.runs)
        self.close_batches[rows] = (self.close_batches[rows] + 1) * close

    def note_ending(self, rows: Tensor, converged: Tensor) -> None:
        if self.converged is None:
            self.converged = torch.zeros_like(self.runs, dtype=torch.bool)
        self.converged[rows] = converged

    def fall_back(self, problem: Problem, rows: Tensor, always: bool) -> None:
        """Give these trials the estimate of their lowest loss again.

        Unless `always`, only if their last check failed or is far worse: a little may be noise.
        """
        best = checked_misfits(problem.errors, self.best_outputs[rows], self.health, rows)[1]
        returning = best.isfinite() & (always | ~(self.rmse[rows] <= FAR_WORSE * best + UNLUCKY))
        if len(rows := rows[returning]):
            self.observe(problem, rows, self.best_estimate[rows], self.best_outputs[rows])
            self.loss[rows] = self.best_loss[rows]
