"""When the restarts of a calibration stop, and which estimate each one leaves."""

from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from torchrace.calibration.record import FitRecord
from torchrace.engine.heat import HeatId
from torchrace.engine.loop import Loop
from torchrace.engine.plan import Plan, Referee
from torchrace.engine.record import Status
from torchrace.errors import RunError
from torchrace.problem.problem import Problem


@dataclass(frozen=True, kw_only=True)
class FitReferee(Referee[FitRecord]):
    budget: int | None = None  # of one restart's runs, checks included
    patience: int | None = None
    sampling: bool = False  # the answer is the last ensemble, not the best check

    @property
    def record_type(self) -> type[FitRecord]:
        return FitRecord

    def heats(self, plan: Plan, problem: Problem) -> list[HeatId]:
        """All restarts are one batch."""
        return [HeatId(label, sizes[0], 0, plan.trials) for label, _, sizes in plan.entries]

    def endings(
        self, loop: Loop[FitRecord], checks_owed: int = 0
    ) -> Iterator[tuple[Tensor, Status]]:
        heat, record = loop.heat, loop.heat.record
        if (completed := loop.signals.completed) is not None:
            yield completed, Status.COMPLETED
        if (stalled := loop.signals.stalled) is not None:
            yield stalled, Status.STALLED
        if self.patience is not None:
            yield record.stale[heat.active] >= self.patience, Status.STALLED
        if self.budget is not None:
            spent = (record.runs + record.checks)[heat.active] + checks_owed
            yield spent + loop.next_runs(heat.id.members) + 1 > self.budget, Status.BUDGET
        if heat.iteration >= self.max_iterations:
            yield loop.everyone(), Status.MAX_ITERATIONS

    def all_failed(self, loop: Loop[FitRecord]) -> None:
        if error := loop.problem.model.first_error:
            raise RunError(f"every member failed. The first error:\n{error}")

    def checked(self, loop: Loop[FitRecord]) -> None:
        loop.heat.record.note_progress(loop.problem, loop.heat.active)

    def leaving(self, loop: Loop[FitRecord], leaving: Tensor, status: Status) -> None:
        heat, prior, rows = loop.heat, loop.problem.prior, loop.heat.active[leaving]
        searching = not self.sampling and status not in (Status.REACHED, Status.COMPLETED)
        heat.record.fall_back(loop.problem, rows, searching and not loop.problem.model.random)
        ensembles = prior.to_physical(prior.from_white(loop.method.ensemble(loop.state)[leaving]))
        heat.ensembles |= dict(zip(map(str, rows.tolist()), ensembles.cpu(), strict=True))
