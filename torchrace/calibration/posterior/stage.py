"""The second heat of a calibration, which makes the error bars of the best restart."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.posterior.linear import Slopes
from torchrace.calibration.posterior.method import PosteriorMethod, PosteriorState, Stage, from_pool
from torchrace.calibration.record import FitRecord
from torchrace.calibration.stopping import CalibrationPolicy
from torchrace.engine.active import ActiveTrials
from torchrace.engine.heat import Heat, HeatId
from torchrace.engine.loop import Loop
from torchrace.engine.plan import Entry, Plan, Policy
from torchrace.engine.record import Status
from torchrace.engine.screening import checked_misfits
from torchrace.methods.auto import Auto
from torchrace.methods.auto.phases import Phase
from torchrace.problem.problem import Problem

POSTERIOR_HEAT = HeatId("posterior", 0, 0, 1)  # no method has a size of zero


@dataclass(frozen=True, kw_only=True)
class _PosteriorPolicy(Policy[FitRecord]):
    """Its method keeps to the budget and ends by itself."""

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


def posterior_plan(problem: Problem, plan: Plan, search: Heat[FitRecord]) -> Plan | None:
    """None if no error bars are wanted, or the search has no estimate yet."""
    policy, record = plan.policy, search.record
    assert isinstance(policy, CalibrationPolicy)
    best = record.best
    if policy.uncertainty == "none" or not search.finished or not record.rmse[best].isfinite():
        return None
    start = _from_search(problem, plan, search, best, policy.total_budget - record.spent)
    root = problem.prior.covariance.root
    method = PosteriorMethod(
        start=replace(start, sampled=policy.uncertainty == "sampled"),
        groups=problem.noise_groups,
        width=getattr(plan.entries[0].method, "width", 0),
        loadings=torch.zeros(0) if root is None else root,
    )
    policy = _PosteriorPolicy(targets=(0.0,), max_iterations=0, batch_size=policy.batch_size)
    return Plan([Entry(POSTERIOR_HEAT.label, method, (0,))], policy, 1, plan.seed)


def first_heat(problem: Problem, plan: Plan, search: Heat[FitRecord]) -> Heat[FitRecord]:
    """It inherits what is known of gaps in the outputs, and may have no runs to make."""
    loop: Loop[FitRecord] = Loop(problem, replace(plan, seed=plan.seed + 1), POSTERIOR_HEAT)
    loop.heat.record.runs.zero_()  # the search has paid for the set-up
    loop.heat.record.rounds = 0
    if health := search.record.health:
        best = search.record.best
        loop.heat.record.health = trialwise.moved(trialwise.select(health, [best]), problem.device)
    loop.end_trials()
    # It begins on the CPU, and may go on on another device, whose generator has another form.
    return replace(loop.snapshot(), random_state=torch.zeros(0, dtype=torch.uint8))


def _from_search(
    problem: Problem, plan: Plan, search: Heat[FitRecord], best: int, room: float
) -> PosteriorState:
    """`auto` has measured the slopes at its end already. Other methods have an estimate only."""
    record, method, rows = search.record, plan.entries[0].method, torch.tensor([best])
    outputs = record.outputs[rows]
    misfit = checked_misfits(problem, outputs, record.health, rows)[0][0]
    if imputed := bool(misfit.isnan().any()):
        misfit = problem.misfit(outputs.where(outputs.isfinite(), problem.observations))[0]
    centre = problem.prior.to_white(record.estimate[best])
    unknown = Slopes(centre, misfit, misfit.new_zeros(len(misfit), 0))
    stage = Stage.CLOUDS if imputed else Stage.STENCIL
    state = PosteriorState(stage, float(room), unknown, 0.0)
    if not isinstance(method, Auto) or not (parked := trialwise.under(search.parked, f"{best}.")):
        return state
    auto = method.restore(parked)
    if auto.pooled and auto.among(Phase.POOLED) and auto.pooled.batches > 0:
        return PosteriorState(Stage.CHECK, state.room, *from_pool(auto.pooled, auto.weighting[0]))
    if auto.secant and auto.converged and (model := method.local_model(auto)):
        noise = float(auto.secant.stencil.noise / auto.weighting.square().mean().sqrt())
        slopes = Slopes(model.centre[0], model.misfit[0], model.jacobian[0])
        return PosteriorState(Stage.CHECK, state.room, slopes, noise)
    if auto.imputed or (
        auto.cloud and auto.among(Phase.CLOUD) and not math.isnan(auto.cloud.measured)
    ):
        state.stage = Stage.CLOUDS
    return state
