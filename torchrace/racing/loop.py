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

IMPROVEMENT = 1e-3  # the share by which the best RMSE has to fall, to count as progress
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
        grid = (trials, len(self.targets))
        counts = ("status", "iterations", "cost", "total_runs")
        record = {name: torch.zeros(grid, dtype=torch.int64, device=device) for name in counts}
        record |= {
            name: start.new_full(grid, math.nan) for name in ("target_rmse", "verified_rmse")
        }
        record |= {name: start.new_full((trials,), math.nan) for name in CURVES}
        record |= {
            name: start.new_zeros(trials) for name in ("runs", "checks", "finished", "stale")
        }
        record |= {
            "best_rmse": start.new_full((trials,), math.inf),
            "start": start,
            "estimate": start.clone(),
            "physical": problem.prior.to_physical(start).clone(),
            "target_estimate": start[:, None].repeat(1, grid[1], 1),
            "outputs": start.new_full((trials, len(problem.observations)), math.nan),
        }
        if (profile := problem.model.profile(record["physical"])) is not None:
            record["profile"] = profile.clone(memory_format=torch.contiguous_format)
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
        if (error := self.problem.model.first_error) and not finite.any():
            if self.rules.calibrating or heat.iteration == 0:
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
            self._observe(outputs)
            rmse = record["rmse"][heat.active]
            self._close(rmse[:, None] < self.targets, Status.REACHED)
            self.retire(rmse < self.targets[0], Status.REACHED)
        for status in ENDINGS:
            if not heat.finished and (due := self.due(status)) is not None:
                # In a race, running out of steps short of the target is stalling.
                lost = status == Status.COMPLETED and not self.rules.calibrating
                self.retire(due, Status.STALLED if lost else status)
        heat.history.append(torch.stack([record[name] for name in CURVES]).cpu())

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

    def _observe(self, outputs: Tensor) -> None:
        problem, heat, record = self.problem, self.heat, self.heat.record
        estimate, rmse = self.estimates(), problem.rmse(outputs)
        ensemble, best = self.method.ensemble(heat.state), record["best_rmse"][heat.active]
        improved = rmse < (1 - IMPROVEMENT) * best
        latest = {
            "estimate": estimate,
            "physical": problem.prior.to_physical(estimate),
            "outputs": outputs,
            "rmse": rmse,
            "best_rmse": rmse.where(improved, best),
            "stale": (record["stale"][heat.active] + 1) * ~improved,
            "checks": record["checks"][heat.active] + 1,
            "spread": _rms((ensemble - ensemble.mean(1, keepdim=True)).flatten(1)),
        }
        if "jacobian_norm" in heat.state:
            latest["jacobian_norm"] = heat.state["jacobian_norm"]
        if problem.truth is not None:
            latest["parameter_error"] = _rms(
                problem.prior.covariance.whiten(estimate - problem.truth)
            )
        if (profile := problem.model.profile(latest["physical"])) is not None:
            latest["profile"] = profile
            if problem.true_profile is not None:
                latest["forcing_error"] = _rms(profile - problem.true_profile).double()
        for name, values in latest.items():
            record[name][heat.active] = values

    def _close(self, crossed: Tensor, status: Status) -> None:
        """Give `status` to the `[active, target]` entries that have none yet."""
        heat, record, rows = self.heat, self.heat.record, self.heat.active
        closing = crossed & (record["status"][rows] == Status.RUNNING)
        iterations, runs = heat.iteration, record["runs"][rows, None].long()
        checks = record["checks"][rows, None].long()
        if status not in (Status.REACHED, Status.PRUNED) and not self.rules.calibrating:
            # A failure is charged the whole limit, so that giving up early is never cheap.
            iterations = self.rules.max_iterations
            runs, checks = (
                runs.clamp_min(iterations * heat.id.members),
                checks.clamp_min(iterations),
            )
        entries: dict[str, Tensor | int] = {
            "status": int(status),
            "iterations": iterations,
            "cost": runs,
            "total_runs": runs + checks,
            "target_rmse": record["rmse"][rows, None],
        }
        for name, value in entries.items():
            record[name][rows] = torch.where(closing, value, record[name][rows])
        record["target_estimate"][rows] = torch.where(
            closing[..., None], record["estimate"][rows, None], record["target_estimate"][rows]
        )

    def retire(self, leaving: Tensor, status: Status) -> bool:
        """Take the `[active]` trials out of the batch, and say whether there were any."""
        heat = self.heat
        if not leaving.any():
            return False
        self._close(leaving[:, None], status)
        heat.record["finished"][heat.active] = leaving.double()
        if self.rules.calibrating:
            prior, ensembles = self.problem.prior, self.method.ensemble(heat.state)[leaving]
            physical = prior.to_physical(prior.from_white(ensembles)).cpu()
            heat.ensembles |= dict(
                zip(map(str, heat.active[leaving].tolist()), physical, strict=True)
            )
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


def _rms(values: Tensor) -> Tensor:
    return values.square().mean(-1).sqrt()
