"""Keep a heat's record of its trials. `Heat` lists the entries and their shapes."""

import math

import torch
from torch import Tensor

from torchrace.methods.algebra import rms
from torchrace.problem.problem import Problem
from torchrace.racing.heat import CURVES, Heat, Status
from torchrace.racing.plan import Rules

Record = dict[str, Tensor]
IMPROVEMENT = 1e-3  # the share by which the best RMSE has to fall, to count as progress


def new_record(problem: Problem, rules: Rules, start: Tensor) -> Record:
    """For trials whose first estimates are the `[trial, n_u]` points `start`."""
    trials = len(start)
    grid = (trials, len(rules.targets))
    counts = ("status", "iterations", "cost", "total_runs")
    record = {name: start.new_zeros(grid, dtype=torch.int64) for name in counts}
    record |= {name: start.new_full(grid, math.nan) for name in ("target_rmse", "verified_rmse")}
    record |= {name: start.new_full((trials,), math.nan) for name in CURVES}
    record |= {name: start.new_zeros(trials) for name in ("runs", "checks", "finished", "stale")}
    record |= {
        "best_rmse": start.new_full((trials,), math.inf),
        "start": start,
        "target_estimate": start[:, None].repeat(1, grid[1], 1),
        "outputs": start.new_full((trials, len(problem.observations)), math.nan),
    }
    for name, values in _forms(problem, start).items():
        record[name] = values.clone(memory_format=torch.contiguous_format)
    if rules.calibrating:
        record |= {f"best_{name}": record[name].clone() for name in ("estimate", "outputs")}
        record["best_loss"] = record["best_rmse"].clone()
    return record


def _forms(problem: Problem, estimate: Tensor) -> Record:
    """`[trial, n_u]` estimates as they are, in physical units, and as a forcing."""
    physical = problem.prior.to_physical(estimate)
    profile = problem.model.profile(physical)
    forms = {"estimate": estimate, "physical": physical}
    return forms if profile is None else forms | {"profile": profile}


def observe(
    heat: Heat, problem: Problem, ensemble: Tensor, estimate: Tensor, outputs: Tensor
) -> None:
    """Note the `[active, n_d]` outputs of a check at the `[active, n_u]` estimates."""
    record, rows = heat.record, heat.active
    rmse, best = problem.rmse(outputs), record["best_rmse"][rows]
    improved = rmse < (1 - IMPROVEMENT) * best
    latest = _forms(problem, estimate) | {
        "outputs": outputs,
        "rmse": rmse,
        "best_rmse": rmse.where(improved, best),
        "stale": (record["stale"][rows] + 1) * ~improved,
        "checks": record["checks"][rows] + 1,
        "spread": rms((ensemble - ensemble.mean(1, keepdim=True)).flatten(1)),
    }
    if "best_loss" in record:
        loss = problem.n_data * rmse**2 + problem.prior.to_white(estimate).square().sum(-1)
        lower = loss < record["best_loss"][rows]
        for name, values in (("loss", loss), ("estimate", estimate), ("outputs", outputs)):
            record[f"best_{name}"][rows[lower]] = values[lower]
    if "jacobian_norm" in heat.state:
        latest["jacobian_norm"] = heat.state["jacobian_norm"]
    if problem.truth is not None:
        latest["parameter_error"] = rms(problem.prior.covariance.whiten(estimate - problem.truth))
    if problem.true_profile is not None:
        latest["forcing_error"] = rms(latest["profile"] - problem.true_profile).double()
    for name, values in latest.items():
        record[name][rows] = values


def fall_back(record: Record, problem: Problem, rows: Tensor, always: bool) -> None:
    """Give these trials the estimate of their lowest loss again.

    Unless `always`, only if their last check failed or is far worse: a little worse may be noise.
    """
    best = problem.rmse(record["best_outputs"][rows])
    returning = best.isfinite() & (always | ~(record["rmse"][rows] <= 1.25 * best + 0.5))
    if len(rows := rows[returning]):
        earlier = {"rmse": best[returning], "outputs": record["best_outputs"][rows]}
        for name, values in (earlier | _forms(problem, record["best_estimate"][rows])).items():
            record[name][rows] = values


def close(heat: Heat, rules: Rules, crossed: Tensor, status: Status) -> None:
    """Give `status` to the `[active, target]` entries that have none yet."""
    record, rows = heat.record, heat.active
    closing = crossed & (record["status"][rows] == Status.RUNNING)
    iterations, runs = heat.iteration, record["runs"][rows, None].long()
    checks = record["checks"][rows, None].long()
    if status not in (Status.REACHED, Status.PRUNED) and not rules.calibrating:
        # A failure is charged the whole limit, so that giving up early is never cheap.
        iterations = rules.max_iterations
        runs, checks = runs.clamp_min(iterations * heat.id.members), checks.clamp_min(iterations)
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
