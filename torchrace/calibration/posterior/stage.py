"""The second heat of a calibration, which makes the error bars of the best restart."""

import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.posterior.emulated import Emulation
from torchrace.calibration.posterior.further import Probes
from torchrace.calibration.posterior.method import PosteriorMethod
from torchrace.calibration.posterior.rounds import EmulatorRounds
from torchrace.calibration.posterior.state import PosteriorState, Stage
from torchrace.calibration.record import FitRecord
from torchrace.calibration.residuals.inference import Examiner
from torchrace.calibration.stopping import CalibrationPolicy
from torchrace.emulation.scales import filled
from torchrace.engine.active import ActiveTrials
from torchrace.engine.heat import Heat, HeatId
from torchrace.engine.loop import Loop
from torchrace.engine.plan import Entry, Plan, Policy
from torchrace.engine.record import Status
from torchrace.engine.screening import checked_misfits
from torchrace.methods.auto.survey import Survey
from torchrace.methods.base import Knowledge
from torchrace.methods.local import LocalModel
from torchrace.problem.problem import Problem

POSTERIOR_HEAT = HeatId("posterior", 0, 0, 1)
"""No method's heat can have this name, since none has a size of zero."""
MOST_ROUNDS = 14
"""An emulator that fresh runs have not confirmed after so many rounds is unlikely to be."""
RUNS_PER_UNKNOWN = 8
"""Where only the rounds are limited, each has about so many runs for each unknown."""
FALLS_BACK_UP_TO, MOST_KEPT_NUMBERS = 10, 2**22
"""Beyond so many unknowns, or numbers in the table, an emulator has to be asked for."""


@dataclass(frozen=True, kw_only=True)
class _PosteriorPolicy(Policy[FitRecord]):
    """Its method keeps to the budget and ends by itself."""

    keeps_runs = True

    @property
    def record_type(self) -> type[FitRecord]:
        return FitRecord

    def heats(self, plan: Plan, problem: Problem) -> list[HeatId]:
        return [POSTERIOR_HEAT]

    def endings(
        self, trials: ActiveTrials[FitRecord], checks_owed: Tensor | int = 0
    ) -> Iterator[tuple[Tensor, Status]]:
        assert trials.signals.completed is not None
        yield trials.signals.completed, Status.COMPLETED

    def all_failed(self, trials: ActiveTrials[FitRecord]) -> None:
        """The search's result stands."""

    def leaving(self, trials: ActiveTrials[FitRecord], leaving: Tensor, status: Status) -> None:
        trials.heat.parked = trialwise.moved(trials.state, "cpu")


def posterior_plan(
    problem: Problem, plan: Plan, search: Heat[FitRecord], table: NDArray[Any] | None
) -> Plan | None:
    """None if no error bars are wanted, or the search has no estimate yet.

    `table` is the table of runs.
    """
    policy, record = plan.policy, search.record
    assert isinstance(policy, CalibrationPolicy)
    best = record.best
    found = policy.rounds is not None or record.rmse[best].isfinite()
    if policy.uncertainty == "none" or not search.finished or not found:
        return None
    known, root = _known(problem, plan, search), problem.prior.covariance.root
    assert known.model
    room, sampled = float(policy.total_budget - record.spent), policy.uncertainty == "sampled"
    converged = record.converged is not None and bool(record.converged[best])
    falls_back = policy.falls_back and converged
    emulated, earlier = policy.uncertainty == "emulated", None
    if emulated or (
        falls_back and problem.n_free <= FALLS_BACK_UP_TO and not problem.prior.networks
    ):
        earlier = _earlier(problem, policy, table if table is None else table[: record.table_rows])
    prior, errors = problem.prior, problem.errors  # A study keeps its problem on the CPU.
    examiner = Examiner(errors.stated_for(problem.forms), problem.forms)
    size = _round_size(policy, problem.n_free, room)
    probes = Probes.of(prior) if prior.networks else None
    start = PosteriorState(Stage.SURVEY, room, known.model, known.noise, sampled, emulated=emulated)
    method = PosteriorMethod(
        start=replace(start, unprobed=bool(probes and len(probes.draws))),
        probes=probes,
        rounds=EmulatorRounds(prior, examiner, earlier, size, known.noisy) if earlier else None,
        noisy=known.noisy,
        survey=Survey(groups=problem.errors.groups, width=policy.round_width),
        examiner=examiner,
        found=problem.prior.to_white(record.estimate[best]),
        loadings=torch.zeros(0) if root is None else root,
    )
    rounds: dict[str, Any] = {"batch_size": policy.batch_size, "overlaps": policy.overlaps}
    policy = _PosteriorPolicy(targets=(0.0,), max_iterations=0, **rounds)
    wider = prior.extended(probes.draws) if probes else None
    return Plan([Entry(POSTERIOR_HEAT.label, method, (0,))], policy, 1, plan.seed, wider)


def _earlier(
    problem: Problem, policy: CalibrationPolicy, table: NDArray[Any] | None
) -> Emulation | None:
    """The runs so far. None if they are too large for an emulator that was not asked for."""
    points = torch.zeros(0, problem.n_free, dtype=torch.float64)
    misfits = points.new_zeros(0, problem.n_data)
    if table is not None and len(table):
        if policy.uncertainty != "emulated" and len(table) * problem.n_data > MOST_KEPT_NUMBERS:
            return None
        points, outputs = (
            problem.prior.whitened(torch.tensor(table["parameters"])),
            torch.tensor(table["outputs"]),
        )
        gaps = problem.errors.departures(outputs).isnan()
        misfits = problem.misfit(filled(outputs)).masked_fill_(gaps, math.nan)
        misfits[torch.tensor(table["failed"])] = math.nan
        points, misfits = (own[points.isfinite().all(1)] for own in (points, misfits))
    rounds = MOST_ROUNDS if policy.rounds is None else policy.rounds
    return Emulation(points, misfits, points[:0], rounds, stops_early=policy.rounds is None)


def _round_size(policy: CalibrationPolicy, unknowns: int, room: float) -> int:
    """A stated number of rounds shares out the budget."""
    if policy.rounds and room < math.inf:
        return min(math.ceil(room / policy.rounds), policy.batch_size or sys.maxsize)
    return policy.batch_size or (RUNS_PER_UNKNOWN if policy.rounds else 2) * (unknowns + 2)


def first_heat(problem: Problem, plan: Plan, search: Heat[FitRecord]) -> Heat[FitRecord]:
    """It inherits what is known of gaps in the outputs, and may have no runs to make."""
    loop: Loop[FitRecord] = Loop(problem, replace(plan, seed=plan.seed + 1), POSTERIOR_HEAT)
    loop.heat.record.runs.zero_()  # The search has paid for the set-up.
    loop.heat.record.rounds, loop.heat.record.earlier_rounds = 0, search.record.rounds
    loop.heat.record.table_rows = search.record.table_rows
    if health := search.record.health:
        best = search.record.best
        loop.heat.record.health = trialwise.moved(trialwise.select(health, [best]), problem.device)
    loop.end_trials()
    # It begins on the CPU, and may go on on another device, whose generator has another form.
    return replace(loop.snapshot(), random_state=torch.zeros(0, dtype=torch.uint8))


def _known(problem: Problem, plan: Plan, search: Heat[FitRecord]) -> Knowledge:
    """What the search knows. If that is no model, it gets one that has only the misfit."""
    record, method, known = search.record, plan.entries[0].method, Knowledge()
    if parked := trialwise.under(search.parked, f"{record.best}."):
        known = method.knowledge(method.restore(parked))
    if known.model:
        return known
    rows = torch.tensor([record.best])
    outputs = record.outputs[rows]
    misfit = checked_misfits(problem, outputs, record.health, rows)[0][0]
    if imputed := bool(misfit.isnan().any()):
        misfit = problem.misfit(outputs.where(outputs.isfinite(), problem.errors.anchors))[0]
    centre = problem.prior.to_white(record.estimate[record.best])
    model = LocalModel(centre, misfit, misfit.new_zeros(len(misfit), 0))
    return Knowledge(model, noisy=known.noisy or imputed)
