"""What is to be run: the methods, and the policy that a job brings."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple

from torch import Tensor

from torchrace.engine.active import ActiveTrials
from torchrace.engine.heat import Heat, HeatId, R
from torchrace.engine.record import Charge, Status
from torchrace.methods.base import Method
from torchrace.problem.prior import PriorMap
from torchrace.problem.problem import Problem


class Allowance(NamedTuple):
    """How far a heat may go."""

    # There is a limit for each target, and a heat that passes them all is pruned.
    runs: Sequence[float] | None = None
    pause: float = math.inf  # At this standing at the tightest target, another heat has its turn.


UNLIMITED = Allowance()


class Entry(NamedTuple):
    label: str
    method: Method[Any]
    sizes: tuple[int, ...]  # ascending


@dataclass(frozen=True, kw_only=True)
class Policy(ABC, Generic[R]):
    """A job's rules: which heats there are, when a trial ends, and what it is charged."""

    targets: tuple[float, ...]  # They ascend, and a trial ends below the first.
    max_iterations: int
    on_failure: str = "resample"
    batch_size: int | None = None  # No round has more runs than this.
    overlaps: bool = (
        False  # A round holds the last update's checks and the next ensembles together.
    )

    @property
    @abstractmethod
    def record_type(self) -> type[R]: ...

    @abstractmethod
    def heats(self, plan: "Plan", problem: Problem) -> list[HeatId]:
        """In running order."""

    @abstractmethod
    def endings(
        self, trials: ActiveTrials[R], checks_owed: Tensor | int = 0
    ) -> Iterator[tuple[Tensor, Status]]:
        """Which `[active]` trials have to stop short of the target, and why.

        The loop may retire some between two answers.
        """

    @abstractmethod
    def all_failed(self, trials: ActiveTrials[R]) -> None:
        """No trial has had a run that succeeded, and they give up; raise if that is an error."""

    def keeps(self, trials: ActiveTrials[R]) -> bool:
        """Whether the runs that have just been made go into the run folder's table."""
        return False

    def charge(self, heat: Heat[R], status: Status) -> Charge:
        runs, checks = heat.record.runs[heat.active], heat.record.checks[heat.active]
        return Charge(heat.iteration, runs.long(), checks.long())

    def ran(self, trials: ActiveTrials[R], outputs: Tensor, finite: Tensor) -> None:
        """A batch has given `[active, member, n_d]` outputs; the `finite` runs did not fail."""

    def told(self, trials: ActiveTrials[R], points: Tensor, misfits: Tensor) -> Tensor:
        """The misfits that the method is to hear of these whitened `[active, member, ...]` runs."""
        return misfits

    def anchor(self, trials: ActiveTrials[R]) -> Tensor:
        """`[active, n_u]` points to retreat toward after a batch that failed as a whole."""
        return trials.heat.record.start[trials.heat.active]

    def checked(self, trials: ActiveTrials[R]) -> None:
        """The record has the active trials' latest check."""

    def leaving(self, trials: ActiveTrials[R], leaving: Tensor, status: Status) -> None:
        """These `[active]` trials are about to end."""

    def finished(self, trials: ActiveTrials[R]) -> None:
        """The heat's last trial has ended."""

    def pick(
        self,
        plan: "Plan",
        waiting: list[HeatId],
        running: list[HeatId],
        heats: Mapping[HeatId, Heat[R]],
        eager: bool,
    ) -> HeatId | None:
        """The heat for a free slot. An `eager` executor should leave none idle."""
        return next(iter(waiting), None)

    def allowance(self, plan: "Plan", heat: HeatId, heats: Mapping[HeatId, Heat[R]]) -> Allowance:
        return UNLIMITED


@dataclass(frozen=True)
class Plan:
    entries: list[Entry]
    policy: Policy[Any]
    trials: int
    seed: int
    prior: PriorMap | None = None  # Its methods search these coordinates, not the problem's own.

    def method(self, label: str) -> Method[Any]:
        return next(entry.method for entry in self.entries if entry.label == label)
