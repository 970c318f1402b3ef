"""What a calibration keeps of each restart, besides what every heat does."""

import math
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from torchrace.engine.record import Record
from torchrace.problem.problem import Problem

IMPROVEMENT = 1e-3  # the share by which the best RMSE has to fall, to count as progress


@dataclass(kw_only=True)
class FitRecord(Record):
    best_rmse: Tensor  # [trial], at the last progress
    stale: Tensor  # [trial], iterations since then
    best_loss: Tensor  # [trial]
    best_estimate: Tensor  # [trial, n_u], where the loss was lowest
    best_outputs: Tensor  # [trial, n_d]

    @classmethod
    def begin(cls, problem: Problem, targets: int, start: Tensor, **own: Any) -> Self:
        trials = len(start)
        return super().begin(
            problem,
            targets,
            start,
            best_rmse=start.new_full((trials,), math.inf),
            stale=start.new_zeros(trials),
            best_loss=start.new_full((trials,), math.inf),
            best_estimate=start.clone(),
            best_outputs=start.new_full((trials, len(problem.observations)), math.nan),
        )

    def note_progress(self, problem: Problem, rows: Tensor) -> None:
        rmse, best = self.rmse[rows], self.best_rmse[rows]
        improved = rmse < (1 - IMPROVEMENT) * best
        self.best_rmse[rows] = rmse.where(improved, best)
        self.stale[rows] = (self.stale[rows] + 1) * ~improved
        departure = problem.prior.to_white(self.estimate[rows]).square().sum(-1)
        loss = problem.n_data * rmse**2 + departure
        lower = loss < self.best_loss[rows]
        rows = rows[lower]
        self.best_loss[rows], self.best_estimate[rows] = loss[lower], self.estimate[rows]
        self.best_outputs[rows] = self.outputs[rows]

    def fall_back(self, problem: Problem, rows: Tensor, always: bool) -> None:
        """Give these trials the estimate of their lowest loss again.

        Unless `always`, only if their last check failed or is far worse: a little may be noise.
        """
        best = problem.rmse(self.best_outputs[rows])
        returning = best.isfinite() & (always | ~(self.rmse[rows] <= 1.25 * best + 0.5))
        if len(rows := rows[returning]):
            self.observe(problem, rows, self.best_estimate[rows], self.best_outputs[rows])
