"""When the restarts of a calibration stop, and which estimate each one leaves."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.record import FitRecord
from torchrace.engine.active import ActiveTrials
from torchrace.engine.heat import HeatId
from torchrace.engine.plan import Plan, Policy
from torchrace.engine.record import Status
from torchrace.errors import RunError
from torchrace.methods.algebra import finite_rows
from torchrace.methods.auto import Auto
from torchrace.methods.local import LocalModel, affordable
from torchrace.problem.problem import Problem

CLOSE, IN_A_ROW = 0.1, 2
"""A method that cannot tell whether it has converged is judged by its ensembles. So many in a row
have to be within this squared distance of the best fit, in standard errors."""
AMPLE_BUDGET = 10_000
"""A smaller budget says that runs are dear, however the model is written. So does a batch size."""
MOST_LOOKED_AT = 30
"""Among more unknowns than this, a few further starts would find no other minimum."""
HAND_OVER = 60
"""A search makes one run at a time, to save runs. Where those are cheap, it stops after so many
iterations, and the batched descents that look for other minima take it on."""


@dataclass(frozen=True, kw_only=True)
class CalibrationPolicy(Policy[FitRecord]):
    budget: int | None = None  # One restart may make so many runs, its checks included.
    patience: int | None = None
    sampling: bool = False  # The answer is the last ensemble, not the best check.
    settles: bool = True  # A restart ends once its estimate has settled.
    uncertainty: str = "none"
    total_budget: float = math.inf  # All restarts and the error bars share this budget.
    nominal_target: float = 0.0  # A restart that ends by itself below this has reached it.

    round_width: int = 0  # One restart should fill a round with so many runs.
    rounds: int | None = None  # If they are limited, all go to the emulator or to the members.
    of_maps: bool = False
    falls_back: bool = False  # Linear error bars that fail are refined.

    @property
    def record_type(self) -> type[FitRecord]:
        return FitRecord

    @property
    def searches(self) -> bool:
        return self.rounds is None and not self.of_maps

    def spends_freely(self, problem: Problem) -> bool:
        """Whether the model's runs are exact and cheap."""
        ample = self.total_budget >= AMPLE_BUDGET and not self.overlaps
        return ample and problem.model.cheap and not problem.model.random

    def _hands_over(self, trials: ActiveTrials[FitRecord]) -> bool:
        problem, steps_follow = trials.problem, self.uncertainty != "none" and not self.targets[0]
        small = problem.n_free <= MOST_LOOKED_AT and not problem.prior.has_functions
        late = trials.heat.iteration >= HAND_OVER and isinstance(trials.method, Auto)
        return late and steps_follow and small and self.spends_freely(problem)

    def keeps(self, trials: ActiveTrials[FitRecord]) -> bool:
        return True

    def heats(self, plan: Plan, problem: Problem) -> list[HeatId]:
        """All restarts are one batch."""
        return [HeatId(label, sizes[0], 0, plan.trials) for label, _, sizes in plan.entries]

    def endings(
        self, trials: ActiveTrials[FitRecord], checks_owed: Tensor | int = 0
    ) -> Iterator[tuple[Tensor, Status]]:
        heat, record = trials.heat, trials.heat.record
        if (completed := trials.signals.completed) is not None:
            yield completed, Status.COMPLETED
        if (done := self._done(trials)).any():
            yield done & (record.rmse[heat.active] < self.nominal_target), Status.REACHED
            yield self._done(trials), Status.STALLED
        if self.budget is not None:
            spent = (
                (record.runs + record.checks)[heat.active]
                + checks_owed
                + record.discarded / heat.id.trials
            )
            yield spent + trials.next_runs(heat.id.members) + 1 > self.budget, Status.BUDGET
        if heat.iteration >= self.max_iterations:
            yield trials.everyone(), Status.MAX_ITERATIONS

    def _done(self, trials: ActiveTrials[FitRecord]) -> Tensor:
        """The `[active]` restarts that more iterations would not improve."""
        enough = trials.signals.enough
        done = (self._converged(trials) if enough is None else enough) & self.settles
        if (stalled := trials.signals.stalled) is not None:
            done |= stalled
        if self._hands_over(trials) and (known := trials.method.knowledge(trials.state)):
            done |= ~known.noisy
        if self.patience is not None:
            done |= trials.heat.record.stale[trials.heat.active] >= self.patience
        return done

    def _converged(self, trials: ActiveTrials[FitRecord]) -> Tensor:
        if (converged := trials.signals.converged) is not None:
            return converged
        close = trials.heat.record.close_batches
        return ~trials.everyone() if close is None else close[trials.heat.active] >= IN_A_ROW

    def all_failed(self, trials: ActiveTrials[FitRecord]) -> None:
        model, prior = trials.problem.model, trials.problem.prior
        if error := model.first_error:
            raise RunError(f"every member failed. The first error:\n{error}")
        raise RunError(
            "every member failed: no run gave finite outputs of a sensible size. Run the model at "
            "the prior's mean, and narrow the prior to where it works. "
            f"{model.remedy(prior.to_physical(prior.origin))}".strip()
        )

    def told(self, trials: ActiveTrials[FitRecord], points: Tensor, misfits: Tensor) -> Tensor:
        """For a method that cannot do so itself: weigh by the noise, and judge its convergence."""
        if trials.signals.converged is not None:
            return misfits
        record, rows, (members, unknowns) = trials.heat.record, trials.heat.active, points.shape[1:]
        weights = torch.ones_like(misfits[:, 0])
        if groups := trials.problem.errors.groups:
            best = groups.loss(points, misfits).where(finite_rows(misfits), math.inf).argmin(1)
            weights = groups.weights(misfits.take_along_dim(best[:, None, None], 1)[:, 0])
        # An ensemble that spans the unknowns shows how far it is from the best fit.
        if members > unknowns and affordable(unknowns, misfits.shape[-1]):
            finite = finite_rows(misfits)
            model = LocalModel.regressed(points, misfits.nan_to_num(0.0), finite.double())
            spanning = finite.sum(1) > unknowns
            record.note_model(rows, model)
            record.note_closeness(
                rows, spanning & (model.scaled(weights).gauss_newton().decrement < CLOSE)
            )
        return misfits * weights[:, None] if groups else misfits

    def anchor(self, trials: ActiveTrials[FitRecord]) -> Tensor:
        """The best estimate so far. If no run has succeeded yet, a draw from the prior."""
        record, rows, prior = trials.heat.record, trials.heat.active, trials.problem.prior
        assert record.health
        untried = record.health.succeeded[rows, None] == 0
        unchecked = prior.sample(len(rows), trials.generator).where(
            untried, trials.estimates(trials.everyone())
        )
        return record.best_estimate[rows].where(record.best_loss[rows, None] < math.inf, unchecked)

    def checked(self, trials: ActiveTrials[FitRecord]) -> None:
        trials.heat.record.note_progress(trials.problem, trials.heat.active)

    def leaving(self, trials: ActiveTrials[FitRecord], leaving: Tensor, status: Status) -> None:
        heat, prior, rows = trials.heat, trials.problem.prior, trials.heat.active[leaving]
        state = trialwise.only(trials.state, leaving)
        converged = self._converged(trials)[leaving]
        if model := trials.method.local_model(state):
            heat.record.note_model(rows, trialwise.mapped(model, Tensor.nan_to_num))
            if trials.signals.converged is None:
                converged = model.gauss_newton().decrement < CLOSE
        heat.record.note_ending(rows, converged)
        # On an exact model, a method that knows when it has settled also knows its best estimate.
        searching = not self.sampling and status not in (Status.REACHED, Status.COMPLETED)
        always = searching and not trials.problem.model.random and trials.signals.converged is None
        heat.record.fall_back(trials.problem, rows, always)
        values = prior.to_physical(prior.from_white(trials.method.ensemble(state))).cpu()
        ensembles = {"values": values, "sizes": torch.full((len(rows),), values.shape[1])}
        heat.ensembles = trialwise.placed(heat.ensembles, rows.cpu(), ensembles, heat.id.trials)
        heat.park(rows, state)
