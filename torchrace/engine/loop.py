"""The one loop behind racing, calibrating, resuming and outside simulators.

An iteration runs the ensemble, updates it, runs the model once more at the new estimate, and
compares that run with the targets. Finished trials leave the batch.

Its caller asks for points, runs them, and tells their outputs. Where rounds are dear, the checks of
one update are asked for together with the next ensembles, so that an iteration waits only once. An
ensemble is then run in vain if its check ends the search.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrace import seeds, trialwise
from torchrace.engine.active import ActiveTrials
from torchrace.engine.heat import Heat, HeatId, R
from torchrace.engine.oracle import WhitenedProblem
from torchrace.engine.plan import Plan, Policy
from torchrace.engine.record import CURVES, Status
from torchrace.engine.screening import Health, checked_misfits, screen
from torchrace.engine.table import Rows, row_type
from torchrace.methods.algebra import finite_rows, rms
from torchrace.methods.base import FIRST, AskTellMethod, DerivativeMethod, Task
from torchrace.problem.problem import Problem

# A trial gives up once so many batches in a row have failed as a whole, with so many runs in them.
OUTAGE_BATCHES, OUTAGE_RUNS = 4, 20


class Loop(ActiveTrials[R]):
    def __init__(self, problem: Problem, plan: Plan, heat: Heat[R] | HeatId) -> None:
        identity = heat.id if isinstance(heat, Heat) else heat
        if plan.prior:
            problem = replace(problem, prior=trialwise.moved(plan.prior, problem.device))
        self.problem, self.method = problem, plan.method(identity.label)
        self.policy: Policy[R] = plan.policy
        self.generator = seeds.generator(plan.seed, *identity, device=problem.device)
        if isinstance(heat, Heat):
            self.heat = heat.copy_to(problem.device)
            # Settings are read from the host's copy, which needs no wait for the device.
            settings = {name: value for name, value in heat.state.items() if not value.ndim}
            self.state = self.method.restore(self.heat.state | trialwise.moved(settings, "cpu"))
            if len(heat.random_state) == len(self.generator.get_state()):
                self.generator.set_state(heat.random_state)
            elif heat.iteration:  # It began on a device whose generator has another form.
                self.generator.manual_seed(seeds.derive(plan.seed, *identity, heat.iteration))
        else:
            self._start(identity)

    def _start(self, identity: HeatId) -> None:
        problem, trials, device = self.problem, identity.trials, self.problem.device
        sizes = trials, identity.members, problem.n_free, problem.n_data
        task = Task(*sizes, device, problem.prior.start)
        self.state = self.method.init(task, self.generator)
        start = problem.prior.from_white(self.method.estimate(self.state))
        record = self.policy.record_type.begin(problem, len(self.policy.targets), start)
        active = torch.arange(trials, device=device)
        self.heat = Heat(identity, 0, active, self.generator.get_state(), {}, record)

    def snapshot(self, copy: bool = True) -> Heat[R]:
        """The heat on the CPU, ready to be saved, sent or continued.

        A loop that is not going on need not `copy` it.
        """
        self.heat.random_state = self.generator.get_state()
        self.heat.state = trialwise.flatten(self.state)
        if not copy and self.problem.device.type == "cpu":
            return self.heat
        snapshot, self.heat.new_runs = self.heat.copy_to(torch.device("cpu")), []
        return snapshot

    @property
    def checking(self) -> bool:
        """Whether the last update has yet to be scored."""
        return len(self.heat.history) < self.heat.iteration

    @property
    def overlaps(self) -> bool:
        return self.policy.overlaps and isinstance(self.method, AskTellMethod)

    @property
    def midway(self) -> bool:
        """Whether the iteration under way still needs a round, for its check."""
        return self.checking and not self.overlaps

    def _members_due(self) -> Tensor:
        """Which `[active, member]` points go into the next round."""
        going = self.everyone()
        if self.checking:
            for ending, _ in self.policy.endings(self, self.unchecked()):
                going &= ~ending
        return self.wanted() & going[:, None]

    def ask(self) -> Tensor:
        """The `[row, n_u]` points to run, in Gaussian coordinates: checks, and then members."""
        checks = self.estimates() if self.checking else self.heat.record.estimate[:0]
        if self.midway or not isinstance(self.method, AskTellMethod):
            return checks
        return torch.cat([checks, self.members()]) if len(checks) else self.members()

    def members(self) -> Tensor:
        """The `[row, n_u]` points of the next ensembles."""
        assert isinstance(self.method, AskTellMethod)
        points = self.problem.prior.from_white(self.method.ask(self.state))
        overlapping = self.checking and self.overlaps
        due = self._members_due() if overlapping else self.method.wanted(self.state)
        return points.flatten(0, 1).contiguous() if due is None else points[due]

    def owners(self) -> Tensor:
        """The `[row]` trials that the points of `ask` belong to."""
        active = self.heat.active
        checks = active[self.unchecked()] if self.checking else active[:0]
        if self.midway:
            return checks
        return torch.cat([checks, active.repeat_interleave(self._members_due().sum(1))])

    def tell(self, points: Tensor, outputs: Tensor) -> None:
        """Take the `[row, n_d]` outputs at the `points` of `ask`."""
        heat = self.heat
        self._keep(points, outputs)
        heat.record.rounds += self._rounds(len(points))
        if self.midway:
            self.check(outputs)
            return
        if self.checking:
            outputs = self._after_checks(outputs)
        if heat.finished:
            return
        if isinstance(self.method, DerivativeMethod):
            self._step(self.method)
        else:
            self._hear(outputs)
        if self.overlaps and not heat.finished and not self.unchecked().any():
            self.check(outputs[:0])

    def _after_checks(self, outputs: Tensor) -> Tensor:
        """Score the checks that come first, and return the outputs of the trials that go on."""
        heat = self.heat
        owners = self.owners()[(checks := int(self.unchecked().sum())) :]
        self.check(outputs[:checks])
        needed = torch.isin(owners, heat.active)
        heat.record.total_runs[:, 0] += owners[~needed].bincount(minlength=heat.id.trials)
        return outputs[checks:][needed]

    def _keep(self, points: Tensor, outputs: Tensor) -> None:
        """Put runs aside for the table, as part of the round that is about to be counted."""
        if not len(points) or not self.policy.keeps(self):
            return
        record, problem = self.heat.record, self.problem
        rows = np.zeros(len(points), row_type(points.shape[1], outputs.shape[1]))
        later = np.arange(len(rows)) // (self.policy.batch_size or len(rows))
        rows["round"] = record.earlier_rounds + record.rounds + 1 + later
        rows["parameters"] = problem.prior.to_physical(points).numpy(force=True)
        rows["outputs"] = outputs.numpy(force=True)
        rows["failed"] = ~finite_rows(problem.errors.departures(outputs)).numpy(force=True)
        self.heat.new_runs.append(Rows(record.table_rows, rows))
        record.table_rows += len(rows)

    def _rounds(self, runs: int) -> int:
        return math.ceil(runs / (self.policy.batch_size or runs or 1))

    def _count(self, runs: Tensor | int) -> None:
        self.heat.iteration += 1
        self.heat.record.runs[self.heat.active] += runs

    def _step(self, method: DerivativeMethod[Any]) -> None:
        oracle = WhitenedProblem(self.problem, self._keep)
        self.state, runs = method.step(self.state, oracle, self.generator)
        self._count(runs)
        # The step's own run has to wait for those of the Jacobian.
        self.heat.record.rounds += 1 + self._rounds(int(runs.sum()) - len(runs))
        self._retire_broken()

    def _hear(self, outputs: Tensor) -> None:
        """Update from the `[row, n_d]` outputs of the members."""
        assert isinstance(self.method, AskTellMethod)
        heat, wanted, points = self.heat, self.wanted(), self.method.ask(self.state)
        heat.record.health = health = heat.record.health or Health.unknown(heat.record.runs)
        outputs = trialwise.scattered(outputs, wanted)
        first = outputs[:, 0].clone()
        misfits, finite, imputed, flawless = screen(
            self.problem, points, outputs, wanted, health, heat.active
        )
        self.policy.ran(self, outputs, finite)
        if imputed is not None:
            self.state = self.method.note_imputed(self.state, imputed)
        alive = None if flawless else self._survivors(finite | ~wanted, health)
        self._count(wanted.sum(1))
        if alive is not None and self.retire(~alive, Status.DIVERGED):
            points, misfits, first = points[alive], misfits[alive], first[alive]
        if not heat.finished:
            misfits = self.policy.told(self, points, misfits)
            self._update(
                self.method, misfits, None if flawless else health.outages[heat.active] > 0
            )
            source = self.signals.source
            if source is not None and len(run := (source == FIRST).nonzero()[:, 0]):
                heat.record.observe(self.problem, heat.active[run], self.estimates(run), first[run])
            self._retire_broken()

    def _survivors(self, fine: Tensor, health: Health) -> Tensor:
        """The `[active]` trials that go on, given which `[active, member]` runs did not fail."""
        rows = self.heat.active
        alive = (health.outages[rows] < OUTAGE_BATCHES) | (health.lost[rows] < OUTAGE_RUNS)
        if self.policy.on_failure == "stop":
            alive &= fine.all(1)
        if not alive.any() and not health.succeeded.any():
            self.policy.all_failed(self)
        return alive

    def _update(self, method: AskTellMethod[Any], misfits: Tensor, outage: Tensor | None) -> None:
        """A trial whose whole batch failed learns nothing, and tries again somewhere safer."""
        if method.handles_outages or outage is None or not outage.any():
            self.state = method.tell(self.state, misfits, self.generator)
            return
        anchor = self.problem.prior.to_white(self.policy.anchor(self))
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
        rmse = record.rmse.clone()  # The policy may take a leaving trial back to an earlier one.
        crossed = torch.stack([rmse < target for target in self.policy.targets], 1)[heat.active]
        newly = crossed & (record.status[heat.active] == Status.RUNNING)
        closing, leaving = torch.stack([newly.sum(), crossed[:, 0].sum()]).tolist()
        if closing:
            self._close(crossed, Status.REACHED)
        self.retire(crossed[:, 0], Status.REACHED, leaving)
        self.end_trials()
        curves = [rmse if name == "rmse" else getattr(record, name) for name in CURVES]
        heat.history.append(torch.stack(curves))

    def end_trials(self) -> None:
        endings = self.policy.endings(self)
        while not self.heat.finished and (ending := next(endings, None)):
            self.retire(*ending)

    def _observe(self, outputs: Tensor) -> None:
        record, active, unchecked = self.heat.record, self.heat.active, self.unchecked()
        places = None if self.signals.source is None else unchecked.nonzero()[:, 0]
        if len(rows := active if places is None else active[places]):
            record.observe(self.problem, rows, self.estimates(places), outputs)
            record.checks[rows] += 1
            if isinstance(self.method, AskTellMethod):
                misfits = checked_misfits(self.problem.errors, outputs, record.health, rows)[0]
                self.state = self.method.checked(
                    self.state, trialwise.scattered(misfits, unchecked)
                )
        ensemble = self.method.ensemble(self.state)
        record.spread[active] = rms((ensemble - ensemble.mean(1, keepdim=True)).flatten(1))
        if (norm := self.signals.jacobian_norm) is not None:
            record.jacobian_norm[active] = norm
        self.policy.checked(self)

    def retire(self, leaving: Tensor, status: Status, count: int | None = None) -> bool:
        """Take the `[active]` trials out of the batch, and say whether there were any.

        A caller that knows their `count` saves the host a wait for the GPU.
        """
        heat, count = self.heat, int(leaving.sum()) if count is None else count
        if not count:
            return False
        self.policy.leaving(self, leaving, status)
        self._close(leaving[:, None], status)
        heat.record.finished[heat.active] = leaving.double()
        rows = leaving.byte().argsort(stable=True)[:-count]
        staying = rows if len(rows) else slice(0)  # A slice is the quicker way to take nothing.
        heat.active, self.state = heat.active[staying], self.method.select(self.state, staying)
        return True

    def _close(self, crossed: Tensor, status: Status) -> None:
        heat = self.heat
        heat.record.close(heat.active, crossed, status, self.policy.charge(heat, status))
