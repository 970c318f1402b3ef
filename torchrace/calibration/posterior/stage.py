"""The second heat of a calibration, which appraises the best restart."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.posterior.appraisal import Appraisal, Evidence, Stage, from_pool
from torchrace.calibration.posterior.linear import Slopes
from torchrace.calibration.record import FitRecord
from torchrace.calibration.referee import FitReferee
from torchrace.engine.heat import Heat, HeatId
from torchrace.engine.loop import Loop
from torchrace.engine.plan import Entry, Plan, Referee
from torchrace.engine.record import Status
from torchrace.engine.screening import checked_misfits
from torchrace.methods.auto import Auto
from torchrace.methods.auto.controller import Search
from torchrace.problem.problem import Problem

APPRAISAL = HeatId("posterior", 0, 0, 1)  # no method has a size of zero


@dataclass(frozen=True, kw_only=True)
class _Appraiser(Referee[FitRecord]):
    """The appraisal keeps to the budget and ends by itself."""

    @property
    def record_type(self) -> type[FitRecord]:
        return FitRecord

    def heats(self, plan: Plan, problem: Problem) -> list[HeatId]:
        return [APPRAISAL]

    def endings(
        self, loop: Loop[FitRecord], checks_owed: Tensor | int = 0
    ) -> Iterator[tuple[Tensor, Status]]:
        assert loop.signals.completed is not None
        yield loop.signals.completed, Status.COMPLETED

    def all_failed(self, loop: Loop[FitRecord]) -> None:
        """The search's result stands."""

    def leaving(self, loop: Loop[FitRecord], leaving: Tensor, status: Status) -> None:
        loop.heat.parked = trialwise.moved(loop.state, "cpu")


def appraisal_plan(problem: Problem, plan: Plan, search: Heat[FitRecord]) -> Plan | None:
    """None if no error bars are wanted, or the search has no estimate to appraise."""
    referee, record = plan.referee, search.record
    assert isinstance(referee, FitReferee)
    best = record.best
    if referee.uncertainty == "none" or not search.finished or not record.rmse[best].isfinite():
        return None
    start = _from_search(problem, plan, search, best, referee.total_budget - record.spent)
    root = problem.prior.covariance.root
    method = Appraisal(
        start=replace(start, sampled=referee.uncertainty == "sampled"),
        groups=problem.noise_groups,
        loadings=torch.zeros(0) if root is None else root,
    )
    appraiser = _Appraiser(targets=(0.0,), max_iterations=0)
    return Plan([Entry(APPRAISAL.label, method, (0,))], appraiser, 1, plan.seed)


def first_heat(problem: Problem, plan: Plan, search: Heat[FitRecord]) -> Heat[FitRecord]:
    """It inherits what is known of gaps in the outputs, and may have no runs to make."""
    loop: Loop[FitRecord] = Loop(problem, replace(plan, seed=plan.seed + 1), APPRAISAL)
    if health := search.record.health:
        best = search.record.best
        loop.heat.record.health = trialwise.moved(trialwise.select(health, [best]), problem.device)
    loop.end_trials()
    # It begins on the CPU, and may go on on another device, whose generator has another form.
    return replace(loop.snapshot(), random_state=torch.zeros(0, dtype=torch.uint8))


def _from_search(
    problem: Problem, plan: Plan, search: Heat[FitRecord], best: int, room: float
) -> Evidence:
    """`auto` has measured the slopes at its end already. Other methods have an estimate only."""
    record, method, rows = search.record, plan.entries[0].method, torch.tensor([best])
    outputs = record.outputs[rows]
    misfit = checked_misfits(problem, outputs, record.health, rows)[0][0]
    if patchy := bool(misfit.isnan().any()):
        misfit = problem.misfit(outputs.where(outputs.isfinite(), problem.observations))[0]
    centre = problem.prior.to_white(record.estimate[best])
    unknown = Slopes(centre, misfit, misfit.new_zeros(len(misfit), 0))
    stage = Stage.CLOUDS if patchy else Stage.STENCIL
    evidence = Evidence(stage, float(room), unknown, 0.0)
    if not isinstance(method, Auto) or not (parked := trialwise.under(search.parked, f"{best}.")):
        return evidence
    state = method.restore(parked)
    if state.pooled and state.among(Search.POOLED) and state.pooled.batches > 0:
        return Evidence(Stage.CHECK, evidence.room, *from_pool(state.pooled, state.weighting[0]))
    if state.secant and state.converged and (model := method.local_model(state)):
        noise = float(state.secant.stencil.noise / state.weighting.square().mean().sqrt())
        slopes = Slopes(model.centre[0], model.misfit[0], model.jacobian[0])
        return Evidence(Stage.CHECK, evidence.room, slopes, noise)
    if state.patchy or (
        state.cloud and state.among(Search.CLOUD) and not math.isnan(state.cloud.measured)
    ):
        evidence.stage = Stage.CLOUDS
    return evidence
