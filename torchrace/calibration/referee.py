"""When the restarts of a calibration stop, and which estimate each one leaves."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.record import FitRecord
from torchrace.engine.heat import HeatId
from torchrace.engine.loop import Loop
from torchrace.engine.plan import Plan, Referee
from torchrace.engine.record import Status
from torchrace.errors import RunError
from torchrace.methods.algebra import finite_rows
from torchrace.methods.local import LocalModel, affordable
from torchrace.problem.problem import Problem

# For methods that cannot tell themselves: the squared distance from the best fit, in standard
# errors, that two ensembles in a row have to be within.
CLOSE = 0.1


@dataclass(frozen=True, kw_only=True)
class FitReferee(Referee[FitRecord]):
    budget: int | None = None  # of one restart's runs, checks included
    patience: int | None = None
    sampling: bool = False  # the answer is the last ensemble, not the best check
    settles: bool = True  # whether a restart ends once its estimate has settled
    uncertainty: str = "none"
    total_budget: float = math.inf  # of all restarts and the error bars
    nominal_target: float = 0.0  # a restart that ends by itself below this has reached it

    @property
    def record_type(self) -> type[FitRecord]:
        return FitRecord

    def heats(self, plan: Plan, problem: Problem) -> list[HeatId]:
        """All restarts are one batch."""
        return [HeatId(label, sizes[0], 0, plan.trials) for label, _, sizes in plan.entries]

    def endings(
        self, loop: Loop[FitRecord], checks_owed: Tensor | int = 0
    ) -> Iterator[tuple[Tensor, Status]]:
        heat, record = loop.heat, loop.heat.record
        if (completed := loop.signals.completed) is not None:
            yield completed, Status.COMPLETED
        yield self._done(loop) & (record.rmse[heat.active] < self.nominal_target), Status.REACHED
        yield self._done(loop), Status.STALLED
        if self.budget is not None:
            spent = (
                (record.runs + record.checks)[heat.active]
                + checks_owed
                + record.discarded / heat.id.trials
            )
            yield spent + loop.next_runs(heat.id.members) + 1 > self.budget, Status.BUDGET
        if heat.iteration >= self.max_iterations:
            yield loop.everyone(), Status.MAX_ITERATIONS

    def _done(self, loop: Loop[FitRecord]) -> Tensor:
        """The `[active]` restarts that more iterations would not improve."""
        enough = loop.signals.enough
        done = (self._converged(loop) if enough is None else enough) & self.settles
        if (stalled := loop.signals.stalled) is not None:
            done |= stalled
        if self.patience is not None:
            done |= loop.heat.record.stale[loop.heat.active] >= self.patience
        return done

    def _converged(self, loop: Loop[FitRecord]) -> Tensor:
        if (converged := loop.signals.converged) is not None:
            return converged
        close = loop.heat.record.close_batches
        return ~loop.everyone() if close is None else close[loop.heat.active] >= 2

    def all_failed(self, loop: Loop[FitRecord]) -> None:
        if error := loop.problem.model.first_error:
            raise RunError(f"every member failed. The first error:\n{error}")
        raise RunError(
            "every member failed: no run gave finite outputs of a sensible size. Run the model at "
            "the prior's mean, and narrow the prior to where it works"
        )

    def told(self, loop: Loop[FitRecord], points: Tensor, misfits: Tensor) -> Tensor:
        """For a method that cannot do so itself: weigh by the noise, and judge its convergence."""
        if loop.signals.converged is not None:
            return misfits
        record, rows, (members, unknowns) = loop.heat.record, loop.heat.active, points.shape[1:]
        weights = torch.ones_like(misfits[:, 0])
        if groups := loop.problem.noise_groups:
            best = groups.loss(points, misfits).where(finite_rows(misfits), math.inf).argmin(1)
            weights = groups.weights(misfits.take_along_dim(best[:, None, None], 1)[:, 0])
        # An ensemble that spans the unknowns shows how far it is from the best fit.
        if members > unknowns and affordable(unknowns, misfits.shape[-1]):
            model = trialwise.mapped(LocalModel.regressed(points, misfits), Tensor.nan_to_num)
            spanning = finite_rows(misfits).sum(1) > unknowns
            record.note_model(rows, model)
            record.note_closeness(rows, spanning & (model.scaled(weights).bowl().depth < CLOSE))
        return misfits * weights[:, None] if groups else misfits

    def anchor(self, loop: Loop[FitRecord]) -> Tensor:
        """The best estimate so far. If no run has succeeded yet, a draw from the prior."""
        record, rows, prior = loop.heat.record, loop.heat.active, loop.problem.prior
        assert record.health
        untried = record.health.succeeded[rows, None] == 0
        unchecked = prior.sample(len(rows), loop.generator).where(
            untried, loop.estimates(loop.everyone())
        )
        return record.best_estimate[rows].where(record.best_loss[rows, None] < math.inf, unchecked)

    def checked(self, loop: Loop[FitRecord]) -> None:
        loop.heat.record.note_progress(loop.problem, loop.heat.active)

    def leaving(self, loop: Loop[FitRecord], leaving: Tensor, status: Status) -> None:
        heat, prior, rows = loop.heat, loop.problem.prior, loop.heat.active[leaving]
        state, converged = trialwise.select(loop.state, leaving), self._converged(loop)[leaving]
        if model := loop.method.local_model(state):
            heat.record.note_model(rows, trialwise.mapped(model, Tensor.nan_to_num))
            if loop.signals.converged is None:
                converged = model.bowl().depth < CLOSE
        heat.record.note_ending(rows, converged)
        # On an exact model, a method that knows when it has settled also knows its best estimate.
        searching = not self.sampling and status not in (Status.REACHED, Status.COMPLETED)
        always = searching and not loop.problem.model.random and loop.signals.converged is None
        heat.record.fall_back(loop.problem, rows, always)
        ensembles = prior.to_physical(prior.from_white(loop.method.ensemble(state)))
        heat.ensembles |= dict(zip(map(str, rows.tolist()), ensembles.cpu(), strict=True))
        for index, row in enumerate(rows.tolist()):
            own = trialwise.moved(trialwise.select(state, [index]), "cpu")
            heat.parked |= trialwise.flatten(own, f"{row}.")
