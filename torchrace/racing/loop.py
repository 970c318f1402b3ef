"""The one loop behind racing, calibrating, resuming and outside simulators.

An iteration runs the ensemble, updates it, runs the model once more at the new estimate, and
compares that run with the targets. Finished trials leave the batch.
"""

import math
import time
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.errors import RunError
from torchrace.methods.algebra import finite_rows
from torchrace.methods.base import AskTellMethod, DerivativeMethod, Task
from torchrace.problem.problem import Problem
from torchrace.racing.heat import CURVES, Heat, Status
from torchrace.racing.oracle import WhitenedProblem
from torchrace.racing.plan import HeatId, Plan
from torchrace.racing.record import close, fall_back, new_record, observe

ENDINGS = (Status.COMPLETED, Status.STALLED, Status.BUDGET, Status.MAX_ITERATIONS)


def advance(
    problem: Problem,
    plan: Plan,
    heat: Heat | HeatId,
    allowance: Sequence[float] | None = None,
    seconds: float = math.inf,
) -> Heat:
    """Start or continue a heat, for at least one iteration and about `seconds`.

    It is pruned once its cost is sure to exceed `allowance` at every target. How the work is cut
    into calls changes no result.
    """
    deadline = time.monotonic() + seconds
    loop = Loop(problem, plan, heat)
    with torch.no_grad():
        while not loop.heat.finished:
            if allowance is not None and loop.exceeds(allowance):
                loop.retire(torch.ones_like(loop.heat.active, dtype=torch.bool), Status.PRUNED)
                break
            loop.iterate()
            if time.monotonic() >= deadline:
                break
        if loop.heat.finished and plan.rules.verify:
            loop.verify()
    return loop.snapshot()


class Loop:
    def __init__(self, problem: Problem, plan: Plan, heat: Heat | HeatId) -> None:
        identity = heat.id if isinstance(heat, Heat) else heat
        self.problem, self.rules, self.method = problem, plan.rules, plan.method(identity.label)
        self.generator = seeds.generator(plan.seed, *identity, device=problem.device)
        self.targets = torch.tensor(plan.rules.targets, dtype=torch.float64, device=problem.device)
        if isinstance(heat, Heat):
            self.heat = heat.copy_to(problem.device)
            self.generator.set_state(heat.random_state)
        else:
            self.heat = self._start(identity)

    def _start(self, identity: HeatId) -> Heat:
        problem, trials, device = self.problem, identity.trials, self.problem.device
        task = Task(trials, identity.members, problem.n_unknowns, problem.n_data, device)
        state = self.method.init(task, self.generator)
        start = problem.prior.from_white(self.method.estimate(state))
        record = new_record(problem, self.rules, start)
        active = torch.arange(trials, device=device)
        return Heat(identity, 0, active, self.generator.get_state(), state, record)

    def snapshot(self) -> Heat:
        """The heat on the CPU, ready to be saved, sent or continued."""
        self.heat.random_state = self.generator.get_state()
        return self.heat.copy_to(torch.device("cpu"))

    def iterate(self) -> None:
        heat = self.heat
        if isinstance(self.method, DerivativeMethod):
            heat.state, runs = self.method.step(
                heat.state, WhitenedProblem(self.problem), self.generator
            )
            heat.iteration += 1
            heat.record["runs"][heat.active] += runs
            self._retire_broken()
        else:
            self.tell(self.problem.forward(self.ask(), self.generator))
        self.check(self.problem.forward(self.estimates(), self.generator))

    def ask(self) -> Tensor:
        """The `[active, member, n_u]` points to run, in Gaussian coordinates."""
        assert isinstance(self.method, AskTellMethod)
        return self.problem.prior.from_white(self.method.ask(self.heat.state))

    def estimates(self) -> Tensor:
        """The `[active, n_u]` points to check, in Gaussian coordinates."""
        if self.heat.finished:
            return self.heat.record["estimate"][:0]
        return self.problem.prior.from_white(self.method.estimate(self.heat.state))

    def tell(self, outputs: Tensor) -> None:
        """Update from the `[active, member, n_d]` outputs of `ask`."""
        assert isinstance(self.method, AskTellMethod)
        heat, misfits = self.heat, self.problem.misfit(outputs)
        del outputs  # with many observations, this copy matters
        finite = finite_rows(misfits)
        fatal = self.rules.calibrating or heat.iteration == 0
        if fatal and (error := self.problem.model.first_error) and not finite.any():
            raise RunError(f"every member failed. The first error:\n{error}")
        heat.iteration += 1
        heat.record["runs"][heat.active] += misfits.shape[1]
        alive = finite.all(1) if self.rules.on_failure == "stop" else finite.any(1)
        if self.retire(~alive, Status.DIVERGED):
            misfits = misfits[alive]
        if not heat.finished:
            heat.state = self.method.tell(heat.state, misfits, self.generator)
            self._retire_broken()

    def _retire_broken(self) -> None:
        """Keep a failed update's NaN away from the model."""
        state = self.heat.state
        broken = ~finite_rows(self.method.ensemble(state).flatten(1))
        self.retire(broken | state.get("diverged", broken), Status.DIVERGED)

    def check(self, outputs: Tensor) -> None:
        """Score the `[active, n_d]` outputs of `estimates`, and retire the trials that are done."""
        heat, record = self.heat, self.heat.record
        if not heat.finished:
            observe(heat, self.problem, self.method.ensemble(heat.state), self.estimates(), outputs)
        checked = {"rmse": record["rmse"].clone()}  # retiring may go back to an earlier estimate
        crossed = checked["rmse"][heat.active, None] < self.targets
        close(heat, self.rules, crossed, Status.REACHED)
        self.retire(crossed[:, 0], Status.REACHED)
        for status in ENDINGS:
            if not heat.finished and (due := self.due(status)) is not None:
                # In a race, running out of steps short of the target is stalling.
                lost = status == Status.COMPLETED and not self.rules.calibrating
                self.retire(due, Status.STALLED if lost else status)
        heat.history.append(torch.stack([(record | checked)[name] for name in CURVES]).cpu())

    def due(self, status: Status, checks_owed: int = 0) -> Tensor | None:
        """Which `[active]` trials have to stop for this reason; None where it cannot apply."""
        heat, rules = self.heat, self.rules
        if status == Status.MAX_ITERATIONS and heat.iteration >= rules.max_iterations:
            return torch.ones_like(heat.active, dtype=torch.bool)
        if status == Status.BUDGET and rules.budget is not None:
            spent = (heat.record["runs"] + heat.record["checks"])[heat.active] + checks_owed
            return spent + self._next_runs(heat.id.members) + 1 > rules.budget
        if status == Status.COMPLETED:
            return heat.state.get("completed")
        if status != Status.STALLED:
            return None
        stalled = heat.state.get("stalled")
        if rules.patience is None:
            return stalled
        stagnant = heat.record["stale"][heat.active] >= rules.patience
        return stagnant if stalled is None else stagnant | stalled

    def _next_runs(self, otherwise: int) -> int:
        if isinstance(self.method, AskTellMethod):
            return self.method.ask(self.heat.state).shape[1]
        return otherwise

    def retire(self, leaving: Tensor, status: Status) -> bool:
        """Take the `[active]` trials out of the batch, and say whether there were any."""
        heat = self.heat
        if not leaving.any():
            return False
        if self.rules.calibrating:
            searching = not self.rules.sampling and status not in (Status.REACHED, Status.COMPLETED)
            always = searching and not self.problem.model.random
            fall_back(heat.record, self.problem, heat.active[leaving], always)
            prior, ensembles = self.problem.prior, self.method.ensemble(heat.state)[leaving]
            physical = prior.to_physical(prior.from_white(ensembles)).cpu()
            heat.ensembles |= dict(
                zip(map(str, heat.active[leaving].tolist()), physical, strict=True)
            )
        close(heat, self.rules, leaving[:, None], status)
        heat.record["finished"][heat.active] = leaving.double()
        staying = (~leaving).nonzero()[:, 0]
        heat.active = heat.active[staying]
        heat.state = {name: value[staying] for name, value in heat.state.items()}
        return True

    def exceeds(self, allowance: Sequence[float]) -> bool:
        """Whether even the least that this heat can still cost is too much, at every target."""
        record = self.heat.record
        least = record["runs"][:, None] + self._next_runs(1)
        bound = torch.where(record["status"] == Status.RUNNING, least, record["cost"]).sum(0)
        return all(cost > most for cost, most in zip(bound.tolist(), allowance, strict=True))

    def verify(self) -> None:
        """The mean RMSE of fresh, uncharged runs at the estimate of every trial and target."""
        record = self.heat.record
        rows = record["status"] != Status.PRUNED
        estimates = record["target_estimate"][rows]
        total = estimates.new_zeros(len(estimates))
        for _ in range(self.rules.verify):
            total += self.problem.rmse(self.problem.forward(estimates, self.generator))
        record["verified_rmse"][rows] = total / self.rules.verify
