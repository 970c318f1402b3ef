"""The rules of a race: a trial runs to its target, and a failure is charged the whole limit."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from torchrace.engine.active import ActiveTrials
from torchrace.engine.heat import Heat, HeatId
from torchrace.engine.plan import UNLIMITED, Allowance, Plan, Policy
from torchrace.engine.record import Charge, Record, Status
from torchrace.errors import RunError
from torchrace.problem.problem import Problem
from torchrace.racing import sweep


@dataclass(frozen=True, kw_only=True)
class RacePolicy(Policy[Record]):
    verify: int = 0
    prune: bool | Literal["halving"] = False
    heat_bytes: float = math.inf

    @property
    def record_type(self) -> type[Record]:
        return Record

    def heats(self, plan: Plan, problem: Problem) -> list[HeatId]:
        return sweep.heats(plan, problem, self.heat_bytes, self.prune == "halving")

    def endings(
        self, trials: ActiveTrials[Record], checks_owed: Tensor | int = 0
    ) -> Iterator[tuple[Tensor, Status]]:
        # Running out of steps short of the target is stalling too.
        for name in ("completed", "stalled"):
            if (signal := getattr(trials.signals, name)) is not None:
                yield signal, Status.STALLED
        if trials.heat.iteration >= self.max_iterations:
            yield trials.everyone(), Status.MAX_ITERATIONS

    def all_failed(self, trials: ActiveTrials[Record]) -> None:
        if error := trials.problem.model.first_error:
            raise RunError(f"every member failed. The first error:\n{error}")

    def charge(self, heat: Heat[Record], status: Status) -> Charge:
        """Giving up early is never cheap."""
        spent, limit = super().charge(heat, status), self.max_iterations
        if status in (Status.REACHED, Status.PRUNED):
            return spent
        runs = spent.runs.clamp_min(limit * heat.id.members)
        return Charge(limit, runs, spent.checks.clamp_min(limit))

    def finished(self, trials: ActiveTrials[Record]) -> None:
        """The mean RMSE of fresh, uncharged runs at the estimate of every trial and target."""
        if not self.verify:
            return
        record, problem = trials.heat.record, trials.problem
        rows = record.status != Status.PRUNED
        estimates = record.target_estimate[rows]
        total = estimates.new_zeros(len(estimates))
        for _ in range(self.verify):
            total += problem.rmse(problem.forward(estimates, trials.generator))
        record.verified_rmse[rows] = total / self.verify

    def pick(
        self,
        plan: Plan,
        waiting: list[HeatId],
        running: list[HeatId],
        heats: Mapping[HeatId, Heat[Record]],
        eager: bool,
    ) -> HeatId | None:
        """With pruning, a method's heats take turns, so that each bound is the same every time."""
        if not (self.prune and waiting):
            return super().pick(plan, waiting, running, heats, eager)
        ends = {label: self._due(plan, label, waiting + running) for label, *_ in plan.entries}
        waiting = [identity for identity in waiting if identity.first_trial < ends[identity.label]]
        if not waiting:
            return None
        busy = Counter(identity.label for identity in running)
        # All methods advance together, so that the forecast soon knows each.
        spent: Counter[str] = Counter()
        for identity, heat in heats.items():
            spent[identity.label] += heat.iteration * identity.members * identity.trials
        label = min((i.label for i in waiting), key=lambda label: (busy[label], spent[label]))
        if busy[label] and not eager:
            return None
        return sweep.cheapest([identity for identity in waiting if identity.label == label], heats)

    def allowance(
        self, plan: Plan, heat: HeatId, heats: Mapping[HeatId, Heat[Record]]
    ) -> Allowance:
        if not self.prune or len(_sizes(plan, heat.label)) == 1:
            return UNLIMITED
        most = sweep.bound(heat, heats, self._stages(plan, heat.label), len(self.targets))
        return Allowance(most, sweep.pause(heat, heats))

    def _stages(self, plan: Plan, label: str) -> list[sweep.Stage]:
        return sweep.stages(plan.trials, len(_sizes(plan, label)), self.prune == "halving")

    def _due(self, plan: Plan, label: str, unfinished: list[HeatId]) -> int:
        """The trials of the stage that all sizes have to finish before any goes on."""
        first = min((i.first_trial for i in unfinished if i.label == label), default=0)
        return next(stage.trials for stage in self._stages(plan, label) if stage.trials > first)


def _sizes(plan: Plan, label: str) -> tuple[int, ...]:
    return next(entry.sizes for entry in plan.entries if entry.label == label)
