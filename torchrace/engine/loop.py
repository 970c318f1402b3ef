"""The one loop behind racing, calibrating, resuming and outside simulators.

An iteration runs the ensemble, updates it, runs the model once more at the new estimate, and
compares that run with the targets. Finished trials leave the batch.
"""

import math
import time
from collections.abc import Sequence
from typing import Any, Generic

import torch
from torch import Tensor

from torchrace import seeds, trialwise
from torchrace.engine.heat import Heat, HeatId, R
from torchrace.engine.oracle import WhitenedProblem
from torchrace.engine.plan import Allowance, Plan, Referee
from torchrace.engine.record import CURVES, Status
from torchrace.methods.algebra import finite_rows, rms
from torchrace.methods.base import AskTellMethod, DerivativeMethod, Signals, Task
from torchrace.problem.problem import Problem


def advance(
    problem: Problem,
    plan: Plan,
    heat: Heat[R] | HeatId,
    allowance: Allowance = None,
    seconds: float = math.inf,
) -> Heat[R]:
    """Start or continue a heat, for at least one iteration and about `seconds`.

    It is pruned once its cost is sure to exceed `allowance` at every target. How the work is cut
    into calls changes no result.
    """
    deadline = time.monotonic() + seconds
    loop = Loop(problem, plan, heat)
    with torch.no_grad():
        while not loop.heat.finished:
            if allowance is not None and loop.exceeds(allowance):
                loop.retire(loop.everyone(), Status.PRUNED)
                break
            loop.iterate()
            if time.monotonic() >= deadline:
                break
        if loop.heat.finished:
            loop.referee.finished(loop)
    return loop.snapshot()


class Loop(Generic[R]):
    heat: Heat[R]
    state: Any  # the method's, of the active trials

    def __init__(self, problem: Problem, plan: Plan, heat: Heat[R] | HeatId) -> None:
        identity = heat.id if isinstance(heat, Heat) else heat
        self.problem, self.method = problem, plan.method(identity.label)
        self.referee: Referee[R] = plan.referee
        self.generator = seeds.generator(plan.seed, *identity, device=problem.device)
        self.targets = problem.observations.new_tensor(self.referee.targets)
        if isinstance(heat, Heat):
            self.heat = heat.copy_to(problem.device)
            self.state = self.method.restore(self.heat.state)
            self.generator.set_state(heat.random_state)
        else:
            self._start(identity)

    def _start(self, identity: HeatId) -> None:
        problem, trials, device = self.problem, identity.trials, self.problem.device
        task = Task(trials, identity.members, problem.n_unknowns, problem.n_data, device)
        self.state = self.method.init(task, self.generator)
        start = problem.prior.from_white(self.method.estimate(self.state))
        record = self.referee.record_type.begin(problem, len(self.targets), start)
        active = torch.arange(trials, device=device)
        self.heat = Heat(identity, 0, active, self.generator.get_state(), {}, record)

    def snapshot(self) -> Heat[R]:
        """The heat on the CPU, ready to be saved, sent or continued."""
        self.heat.random_state = self.generator.get_state()
        self.heat.state = trialwise.flatten(self.state)
        return self.heat.copy_to(torch.device("cpu"))

    @property
    def signals(self) -> Signals:
        return self.method.signals(self.state)

    def everyone(self) -> Tensor:
        return torch.ones_like(self.heat.active, dtype=torch.bool)

    def iterate(self) -> None:
        if isinstance(self.method, DerivativeMethod):
            oracle = WhitenedProblem(self.problem)
            self.state, runs = self.method.step(self.state, oracle, self.generator)
            self._count(runs)
            self._retire_broken()
        else:
            self.tell(self.problem.forward(self.ask(), self.generator))
        self.check(self.problem.forward(self.estimates(), self.generator))

    def _count(self, runs: Tensor | int) -> None:
        self.heat.iteration += 1
        self.heat.record.runs[self.heat.active] += runs

    def ask(self) -> Tensor:
        """The `[active, member, n_u]` points to run, in Gaussian coordinates."""
        assert isinstance(self.method, AskTellMethod)
        return self.problem.prior.from_white(self.method.ask(self.state))

    def estimates(self) -> Tensor:
        """The `[active, n_u]` points to check, in Gaussian coordinates."""
        if self.heat.finished:
            return self.heat.record.estimate[:0]
        return self.problem.prior.from_white(self.method.estimate(self.state))

    def tell(self, outputs: Tensor) -> None:
        """Update from the `[active, member, n_d]` outputs of `ask`."""
        assert isinstance(self.method, AskTellMethod)
        misfits = self.problem.misfit(outputs)
        del outputs  # with many observations, this copy matters
        finite = finite_rows(misfits)
        if not finite.any():
            self.referee.all_failed(self)
        self._count(misfits.shape[1])
        alive = finite.all(1) if self.referee.on_failure == "stop" else finite.any(1)
        if self.retire(~alive, Status.DIVERGED):
            misfits = misfits[alive]
        if not self.heat.finished:
            self.state = self.method.tell(self.state, misfits, self.generator)
            self._retire_broken()

    def _retire_broken(self) -> None:
        """Keep a failed update's NaN away from the model."""
        broken = ~finite_rows(self.method.ensemble(self.state).flatten(1))
        diverged = self.signals.diverged
        self.retire(broken if diverged is None else broken | diverged, Status.DIVERGED)

    def check(self, outputs: Tensor) -> None:
        """Score the `[active, n_d]` outputs of `estimates`, and retire the trials that are done."""
        heat, record = self.heat, self.heat.record
        if not heat.finished:
            self._observe(outputs)
        rmse = record.rmse.clone()  # the referee may take a leaving trial back to an earlier one
        crossed = rmse[heat.active, None] < self.targets
        self._close(crossed, Status.REACHED)
        self.retire(crossed[:, 0], Status.REACHED)
        endings = self.referee.endings(self)
        while not heat.finished and (ending := next(endings, None)):
            self.retire(*ending)
        curves = [rmse if name == "rmse" else getattr(record, name) for name in CURVES]
        heat.history.append(torch.stack(curves).cpu())

    def _observe(self, outputs: Tensor) -> None:
        record, rows = self.heat.record, self.heat.active
        record.observe(self.problem, rows, self.estimates(), outputs)
        record.checks[rows] += 1
        ensemble = self.method.ensemble(self.state)
        record.spread[rows] = rms((ensemble - ensemble.mean(1, keepdim=True)).flatten(1))
        if (norm := self.signals.jacobian_norm) is not None:
            record.jacobian_norm[rows] = norm
        self.referee.checked(self)

    def next_runs(self, otherwise: int) -> int:
        """What the next iteration costs a trial, if the method can say."""
        if isinstance(self.method, AskTellMethod):
            return self.method.ask(self.state).shape[1]
        return otherwise

    def retire(self, leaving: Tensor, status: Status) -> bool:
        """Take the `[active]` trials out of the batch, and say whether there were any."""
        heat = self.heat
        if not leaving.any():
            return False
        self.referee.leaving(self, leaving, status)
        self._close(leaving[:, None], status)
        heat.record.finished[heat.active] = leaving.double()
        staying = (~leaving).nonzero()[:, 0]
        heat.active, self.state = heat.active[staying], trialwise.select(self.state, staying)
        return True

    def _close(self, crossed: Tensor, status: Status) -> None:
        heat = self.heat
        heat.record.close(heat.active, crossed, status, self.referee.charge(heat, status))

    def exceeds(self, allowance: Sequence[float]) -> bool:
        """Whether even the least that this heat can still cost is too much, at every target."""
        record = self.heat.record
        least = record.runs[:, None] + self.next_runs(1)
        bound = torch.where(record.status == Status.RUNNING, least, record.cost).sum(0)
        return all(cost > most for cost, most in zip(bound.tolist(), allowance, strict=True))
