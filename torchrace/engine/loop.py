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
from torchrace.engine.plan import UNLIMITED, Allowance, Plan, Referee
from torchrace.engine.record import CURVES, Status
from torchrace.engine.screening import Health, checked_misfits, screen
from torchrace.methods.algebra import finite_rows, rms
from torchrace.methods.base import CHECK, FIRST, AskTellMethod, DerivativeMethod, Signals, Task
from torchrace.problem.problem import Problem

# A trial gives up once so many batches in a row have failed as a whole, with so many runs in them.
OUTAGE_BATCHES, OUTAGE_RUNS = 4, 20


def advance(
    problem: Problem,
    plan: Plan,
    heat: Heat[R] | HeatId,
    allowance: Allowance = UNLIMITED,
    seconds: float = math.inf,
) -> Heat[R]:
    """Start or continue a heat, for at least one iteration and about `seconds`.

    How the work is cut into calls changes no result.
    """
    deadline = time.monotonic() + seconds
    loop = Loop(problem, plan, heat)
    with torch.no_grad():
        while not loop.heat.finished:
            if allowance.runs is not None and loop.exceeds(allowance.runs):
                loop.retire(loop.everyone(), Status.PRUNED)
                break
            loop.iterate()
            if time.monotonic() >= deadline or loop.heat.standing >= allowance.pause:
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
            if len(heat.random_state):
                self.generator.set_state(heat.random_state)
        else:
            self._start(identity)

    def _start(self, identity: HeatId) -> None:
        problem, trials, device = self.problem, identity.trials, self.problem.device
        task = Task(
            trials,
            identity.members,
            problem.n_free,
            problem.n_data,
            device,
            problem.prior.start,
        )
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

    def wanted(self) -> Tensor:
        """Which `[active, member]` points the method wants to have run."""
        assert isinstance(self.method, AskTellMethod)
        if (wanted := self.method.wanted(self.state)) is not None:
            return wanted
        return self.everyone()[:, None].expand(self.method.ask(self.state).shape[:2])

    def ask(self, trials: Tensor | None = None) -> Tensor:
        """The `[row, n_u]` points to run, in Gaussian coordinates; of all, or of these, trials."""
        assert isinstance(self.method, AskTellMethod)
        wanted = self.wanted() if trials is None else self.wanted() & trials[:, None]
        return self.problem.prior.from_white(self.method.ask(self.state))[wanted]

    def unchecked(self) -> Tensor:
        """The `[active]` trials whose estimates have not been run."""
        source = self.signals.source
        return self.everyone() if source is None else source == CHECK

    def estimates(self, trials: Tensor | None = None) -> Tensor:
        """`[row, n_u]` in Gaussian coordinates: of these `[active]` trials, or of the unchecked."""
        if self.heat.finished:
            return self.heat.record.estimate[:0]
        estimates = self.problem.prior.from_white(self.method.estimate(self.state))
        return estimates[self.unchecked() if trials is None else trials]

    def tell(self, outputs: Tensor) -> None:
        """Update from the `[row, n_d]` outputs of `ask`."""
        assert isinstance(self.method, AskTellMethod)
        heat, wanted, points = self.heat, self.wanted(), self.method.ask(self.state)
        heat.record.health = health = heat.record.health or self._first_health()
        outputs = _by_trial(outputs, wanted)
        first = outputs[:, 0].clone()
        misfits, finite, guessed = screen(
            self.problem, points, outputs, wanted, health, heat.active
        )
        del outputs  # with many observations, this copy matters
        if guessed is not None:
            self.state = self.method.doubt(self.state, guessed)
        alive = self._survivors(finite | ~wanted, health)
        self._count(wanted.sum(1))
        if self.retire(~alive, Status.DIVERGED):
            points, misfits, first = points[alive], misfits[alive], first[alive]
        if not heat.finished:
            misfits = self.referee.told(self, points, misfits)
            self._update(self.method, misfits, health.outages[heat.active] > 0)
            if (source := self.signals.source) is not None and (run := source == FIRST).any():
                heat.record.observe(self.problem, heat.active[run], self.estimates(run), first[run])
            self._retire_broken()

    def _first_health(self) -> Health:
        health = Health.unknown(self.heat.id.trials, self.problem.device)
        health.succeeded += self.heat.record.runs  # format 1 did not count failures
        return health

    def _survivors(self, fine: Tensor, health: Health) -> Tensor:
        """The `[active]` trials that go on, given which `[active, member]` runs did not fail."""
        rows = self.heat.active
        alive = (health.outages[rows] < OUTAGE_BATCHES) | (health.lost[rows] < OUTAGE_RUNS)
        if self.referee.on_failure == "stop":
            alive &= fine.all(1)
        if not alive.any() and not health.succeeded.any():
            self.referee.all_failed(self)
        return alive

    def _update(self, method: AskTellMethod[Any], misfits: Tensor, outage: Tensor) -> None:
        """A trial whose whole batch failed learns nothing, and tries again somewhere safer."""
        if method.handles_outages or not outage.any():
            self.state = method.tell(self.state, misfits, self.generator)
            return
        anchor = self.problem.prior.to_white(self.referee.anchor(self))
        retreated = trialwise.flatten(method.retreat(self.state, anchor, self.generator))
        if outage.all():
            self.state = method.restore(retreated)
            return
        misfits = misfits.masked_fill(outage[:, None, None], 0)
        told = trialwise.flatten(method.tell(self.state, misfits, self.generator))
        for name, value in told.items():
            if value.ndim and (old := retreated.get(name, 0 * value)).shape == value.shape:
                told[name] = trialwise.where(outage, old.to(value), value)
        self.state = method.restore(told)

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
        self.end_trials()
        curves = [rmse if name == "rmse" else getattr(record, name) for name in CURVES]
        heat.history.append(torch.stack(curves).cpu())

    def end_trials(self) -> None:
        endings = self.referee.endings(self)
        while not self.heat.finished and (ending := next(endings, None)):
            self.retire(*ending)

    def _observe(self, outputs: Tensor) -> None:
        record, active, unchecked = self.heat.record, self.heat.active, self.unchecked()
        if len(rows := active[unchecked]):
            record.observe(self.problem, rows, self.estimates(), outputs)
            record.checks[rows] += 1
            if isinstance(self.method, AskTellMethod):
                misfits = checked_misfits(self.problem, outputs, record.health, rows)[0]
                self.state = self.method.checked(self.state, _by_trial(misfits, unchecked))
        ensemble = self.method.ensemble(self.state)
        record.spread[active] = rms((ensemble - ensemble.mean(1, keepdim=True)).flatten(1))
        if (norm := self.signals.jacobian_norm) is not None:
            record.jacobian_norm[active] = norm
        self.referee.checked(self)

    def next_runs(self, otherwise: int) -> Tensor:
        """What the next batch costs each `[active]` trial, if the method can say."""
        if isinstance(self.method, AskTellMethod):
            return self.wanted().sum(1).double()
        return otherwise * self.everyone().double()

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
        least = record.runs[:, None].index_add(0, self.heat.active, self.next_runs(1)[:, None])
        bound = torch.where(record.status == Status.RUNNING, least, record.cost).sum(0)
        return all(cost > most for cost, most in zip(bound.tolist(), allowance, strict=True))


def _by_trial(rows: Tensor, chosen: Tensor) -> Tensor:
    """`[row, n]` values in the places of a mask, with NaN in the others."""
    if len(rows) == chosen.numel():
        return rows.unflatten(0, chosen.shape)
    return rows.new_full((*chosen.shape, rows.shape[1]), math.nan).index_put_((chosen,), rows)
