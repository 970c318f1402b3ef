"""The second heat of a calibration, which takes the best restart of each fit through the steps."""

import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.concluding import after_search
from torchrace.calibration.fit import Way
from torchrace.calibration.flags import Flag
from torchrace.calibration.posterior.surrogate import Emulation
from torchrace.calibration.record import FitRecord
from torchrace.calibration.setting import Setting
from torchrace.calibration.steps.elsewhere import LookElsewhere
from torchrace.calibration.steps.members import FitMembers
from torchrace.calibration.steps.sequence import Steps
from torchrace.calibration.steps.tails import tail_draws
from torchrace.calibration.stopping import CalibrationPolicy
from torchrace.emulation.scales import filled
from torchrace.engine.active import ActiveTrials
from torchrace.engine.heat import Heat, HeatId
from torchrace.engine.loop import Loop
from torchrace.engine.plan import Entry, Plan, Policy
from torchrace.engine.record import Status
from torchrace.methods.auto import Auto
from torchrace.methods.local import MOST_UNKNOWNS
from torchrace.problem.prior import PriorMap
from torchrace.problem.problem import PLACES, Problem

POSTERIOR_HEAT = HeatId("posterior", 0, 0, 1)
"""No method's heat can have this name, since none has a size of zero."""
MOST_ROUNDS = 14
"""An emulator that fresh runs have not confirmed after so many rounds is unlikely to be."""
RUNS_PER_UNKNOWN = 8
"""Where only the rounds are limited, each has about so many runs for each unknown."""
FALLS_BACK_UP_TO, MOST_KEPT_NUMBERS = 10, 2**22
"""Beyond so many unknowns, or numbers in the table, an emulator has to be asked for."""
MOST_FOR_MEMBERS = (100_000, 5000)
"""A prior without maps is given members for up to so many unknowns and observations."""
MOST_KEPT_OUTPUTS = 500
"""The thousands of runs that are spent on a cheap model with more outputs would fill the disk."""


@dataclass(frozen=True, kw_only=True)
class _StepsPolicy(Policy[FitRecord]):
    """The steps keep to the budget and end by themselves. A trial that has ended parks its fit."""

    @property
    def record_type(self) -> type[FitRecord]:
        return FitRecord

    def keeps(self, trials: ActiveTrials[FitRecord]) -> bool:
        assert isinstance(steps := trials.method, Steps)
        bulky = steps.setting.cheap and len(trials.problem.observations) > MOST_KEPT_OUTPUTS
        return not (bulky and trials.state.busy.any() and steps.step(trials.state).spends)

    def heats(self, plan: Plan, problem: Problem) -> list[HeatId]:
        return [POSTERIOR_HEAT]

    def endings(
        self, trials: ActiveTrials[FitRecord], checks_owed: Tensor | int = 0
    ) -> Iterator[tuple[Tensor, Status]]:
        assert trials.signals.completed is not None
        yield trials.signals.completed, Status.COMPLETED

    def all_failed(self, trials: ActiveTrials[FitRecord]) -> None:
        """The search's result stands."""

    def ran(self, trials: ActiveTrials[FitRecord], outputs: Tensor, finite: Tensor) -> None:
        """Keep the mean of a trial's latest runs at the estimate."""
        assert isinstance(steps := trials.method, Steps)
        count = steps.step(trials.state).at_estimate if trials.state.busy.any() else 0
        record, rows = trials.heat.record, trials.heat.active
        outputs, finite = outputs[:, :count], finite[:, :count]
        means = outputs.where(finite[..., None], math.nan).nanmean(1)
        record.outputs[rows] = means.where(finite.any(1, keepdim=True), record.outputs[rows])

    def leaving(self, trials: ActiveTrials[FitRecord], leaving: Tensor, status: Status) -> None:
        assert isinstance(trials.method, Steps)
        trials.state = trials.method.finished(trials.state, leaving & trials.state.busy)
        trials.heat.park(trials.heat.active[leaving], trialwise.only(trials.state.fit, leaving))


def asked_way(uncertainty: str) -> Way:
    return {"sampled": Way.SAMPLED, "emulated": Way.EMULATED}.get(uncertainty, Way.LINEAR)


def steps_plan(
    problem: Problem, plan: Plan, search: Heat[FitRecord], table: NDArray[Any] | None
) -> Plan | None:
    """None if no error bars are wanted, or the search has no estimate yet.

    `table` is the table of runs, and the `problem` is on the CPU.
    """
    policy, record, prior = plan.policy, search.record, problem.prior
    assert isinstance(policy, CalibrationPolicy)
    rows, method = record.best(plan.trials), plan.entries[0].method
    found = not policy.searches or record.rmse[rows].isfinite().all()
    if policy.uncertainty == "none" or not search.finished or not found:
        return None
    tails, cheap = tail_draws(prior), policy.spends_freely(problem)
    setting = Setting.of(prior, problem.errors, problem.forms, cheap)
    parked = {} if prior.fields else trialwise.select(search.parked, rows)
    fit = after_search(
        setting, record, rows, method.knowledge(method.restore(parked)) if parked else None
    )
    room, asked = float(policy.total_budget - record.spent), asked_way(policy.uncertainty)
    fit = fit.changed(room=torch.full_like(fit.room, room), asked=torch.full_like(fit.asked, asked))
    fit = fit.flagged(Flag.FEW_DIRECTIONS, len(tails) > 0)
    if prior.fields or _suits_members(problem, policy):
        finished = _finished_runs(problem, table if prior.fields else None)
        places = problem.kept.get(PLACES, torch.zeros(problem.n_data, 0))
        members = FitMembers(setting, prior, places, policy.batch_size, policy.rounds, finished)
        steps = Steps(start=fit, setting=setting, tails=tails[:0], seed=plan.seed, of_maps=members)
        return _plan_of(steps, policy, plan.seed, setting.prior)
    converged = record.converged is not None and bool(record.converged[rows].all())
    small = problem.n_free <= FALLS_BACK_UP_TO and not prior.has_functions
    earlier = None
    if asked == Way.EMULATED or (policy.falls_back and converged and small):
        runs = table if table is None else table[: record.table_rows]
        earlier = _earlier(problem, policy, runs, record.rounds)
    free = (record.status[rows, 0] == Status.STALLED).all() or not policy.targets[0]
    searched = isinstance(method, Auto) and bool(free)
    steps = Steps(
        start=fit,
        setting=setting,
        tails=tails,
        seed=plan.seed,
        width=policy.round_width,
        earlier=earlier,
        emulator_round=_round_size(policy, problem.n_free, room),
        falls_back=policy.falls_back and not prior.has_functions,
        looking=LookElsewhere(setting, searched, plan.trials, _given_runs(problem, table)),
    )
    return _plan_of(steps, policy, plan.seed, prior.extended(tails) if len(tails) else None)


def _suits_members(problem: Problem, policy: CalibrationPolicy) -> bool:
    """Whether there are too many unknowns for a Jacobian, and yet few enough to keep members."""
    many = MOST_UNKNOWNS < problem.n_free <= MOST_FOR_MEMBERS[0]
    return many and problem.n_data <= MOST_FOR_MEMBERS[1] and policy.uncertainty == "linear"


def _plan_of(steps: Steps, search: CalibrationPolicy, seed: int, prior: PriorMap | None) -> Plan:
    """The steps' points are in the coordinates of this `prior`, or else of the problem's."""
    rounds: dict[str, Any] = {"batch_size": search.batch_size, "overlaps": search.overlaps}
    policy = _StepsPolicy(targets=(0.0,), max_iterations=0, **rounds)
    return Plan(
        [Entry(POSTERIOR_HEAT.label, steps, (0,))], policy, len(steps.start.flags), seed, prior
    )


def _finished_runs(problem: Problem, table: NDArray[Any] | None) -> tuple[Tensor, Tensor]:
    """The `[run, ...]` points and misfits of those in `[runs]` that lie within the prior."""
    prior, count = problem.prior.by_entry, int(problem.kept.get("table_rows", 0))
    if table is None or not count:
        return prior.mean.new_zeros(0, prior.rank), prior.mean.new_zeros(0, problem.n_data)
    given = table[:count][~table["failed"][:count]]
    points = prior.whitened(torch.tensor(given["parameters"]))
    within = points.isfinite().all(1)
    return points[within], problem.errors.filled_misfit(torch.tensor(given["outputs"]))[within]


def _given_runs(problem: Problem, table: NDArray[Any] | None) -> Tensor:
    """The same as `[run, unknown + 1]`, with their losses last."""
    points, misfits = _finished_runs(problem, table)
    return torch.cat([points, problem.errors.loss(points, misfits)[:, None]], 1)


def _earlier(
    problem: Problem, policy: CalibrationPolicy, table: NDArray[Any] | None, made: int
) -> Emulation | None:
    """The runs of the rounds `made`. None if they are too large for an emulator unasked for."""
    points = torch.zeros(0, problem.n_free, dtype=torch.float64)
    misfits, given = points.new_zeros(0, problem.n_data), None
    if table is not None and len(table):
        if policy.uncertainty != "emulated" and len(table) * problem.n_data > MOST_KEPT_NUMBERS:
            return None
        prior, values = problem.prior, torch.tensor(table["parameters"])
        points = prior.whitened(values)
        outside = ~points.isfinite().all(1) & (not policy.searches and not prior.has_functions)
        if outside.any():  # They still show how the model behaves.
            scaled = prior.bounds.scaled(values) if prior.bounds else values
            outside &= scaled.isfinite().all(1)
            points[outside] = prior.nearest(values[outside])
        outputs = torch.tensor(table["outputs"])
        gaps = problem.errors.departures(outputs).isnan()
        misfits = problem.misfit(filled(outputs)).masked_fill_(gaps, math.nan)
        misfits[torch.tensor(table["failed"])] = math.nan
        within = points.isfinite().all(1)
        points, misfits = points[within], misfits[within]
        given = values[within] if outside.any() else None
    rounds = MOST_ROUNDS if policy.rounds is None else policy.rounds - made
    return Emulation(
        points, misfits, points[:0], rounds, policy.rounds is None, granted=rounds, given=given
    )


def _round_size(policy: CalibrationPolicy, unknowns: int, room: float) -> int:
    """A stated number of rounds shares out the budget."""
    if policy.rounds and room < math.inf:
        return min(math.ceil(room / policy.rounds), policy.batch_size or sys.maxsize)
    return policy.batch_size or (RUNS_PER_UNKNOWN if policy.rounds else 2) * (unknowns + 2)


def first_heat(problem: Problem, plan: Plan, search: Heat[FitRecord]) -> Heat[FitRecord]:
    """It inherits what is known of gaps in the outputs, and may have no runs to make."""
    loop: Loop[FitRecord] = Loop(problem, plan, POSTERIOR_HEAT)
    record, before = loop.heat.record, search.record
    record.runs.zero_()  # The search has paid for the set-up.
    record.rounds, record.earlier_rounds, record.table_rows = 0, before.rounds, before.table_rows
    record.health = trialwise.select(before.health, loop.state.fit.restart)
    loop.end_trials()
    # It begins on the CPU, and may go on on another device, whose generator has another form.
    return replace(loop.snapshot(copy=False), random_state=torch.zeros(0, dtype=torch.uint8))
