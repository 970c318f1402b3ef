"""A calibration that begins with finished runs, or has so few rounds that it needs no search."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchrace import seeds
from torchrace.calibration.record import FitRecord
from torchrace.calibration.stopping import CalibrationPolicy
from torchrace.emulation.emulator import FEWEST_RUNS
from torchrace.emulation.scales import usable
from torchrace.engine.folder import RunFolder
from torchrace.engine.loop import Loop
from torchrace.engine.plan import Plan
from torchrace.engine.record import Status
from torchrace.engine.table import Rows, row_type
from torchrace.errors import InputError, counted, log
from torchrace.methods.algebra import rms
from torchrace.problem.prior import PriorMap
from torchrace.problem.problem import Problem
from torchrace.recipe.build_runs import Finished

OTHER_MODEL = (0.3, 6.0)
"""A run that is repeated may differ by the first number of noise sds, or by the second if the model
is random. Twice a noise that covers the model's scatter leaves room for chance."""
_OUTSIDE = "no run lies within the prior; check the units, or widen the prior"


def with_runs(problem: Problem, runs: Finished, check: bool) -> Problem:
    """Its search starts at the best of them. With `check`, the model has to repeat that run."""
    prior, sound = problem.prior.by_entry, usable(runs.outputs[:, problem.errors.present])
    if (count := int(sound.sum())) < FEWEST_RUNS:
        raise InputError(f"expected at least {FEWEST_RUNS} runs that did not fail, got {count}")
    if lost := len(sound) - count:
        log.info("runs: %s of %d failed or went wild", counted(lost, "run"), len(sound))
    _require_overlap(prior, runs.parameters[sound])
    white, misfits = prior.whitened(runs.parameters), problem.misfit(runs.outputs).nan_to_num(0.0)
    check &= bool((within := white.isfinite().all(1) & sound).any())
    white = white if within.any() else prior.nearest(runs.parameters)
    if not (sound := sound & white.isfinite().all(1)).any():
        raise InputError(_OUTSIDE)
    best = int(problem.errors.loss(white, misfits).where(sound, torch.inf).argmin())
    if check:
        _require_same_model(problem, runs, best)
    kept = problem.kept | {
        "table_rows": torch.tensor(len(sound)),
        "runs": torch.tensor(problem.set_up_runs + check),
    }
    start = problem.prior if prior.fields else replace(prior, start=white[best])
    return replace(problem, prior=start, kept=kept, set_up_runs=problem.set_up_runs + check)


def _require_overlap(prior: PriorMap, values: Tensor) -> None:
    """Runs on both sides of a narrow prior will do, but not runs that all lie to one side."""
    low, high = values.aminmax(dim=0)
    if prior.bounds and ((high < prior.bounds.lower) | (low > prior.bounds.upper)).any():
        raise InputError(_OUTSIDE)


def _require_same_model(problem: Problem, runs: Finished, row: int) -> None:
    point = problem.prior.to_gaussian(runs.parameters[row])
    fresh, stored = problem.forward(point, seeds.generator("table")), runs.outputs[row]
    change = problem.misfit(fresh.where(stored.isfinite(), 0)) - problem.misfit(
        stored.nan_to_num(0.0)
    )
    if not (gap := float(rms(change))) <= OTHER_MODEL[problem.model.random]:
        cause = f"differs by {gap:.2g} noise sd" if np.isfinite(gap) else "fails"
        raise InputError(
            f"the table is not this model's: run {row + 1}, made again, {cause}. Check the model's "
            "version, the units and the order of the columns"
        )


def require_unedited(folder: RunFolder, problem: Problem) -> None:
    """A module from Python has no file to compare, so one of its stored runs is made again."""
    table, model = folder.runs.read(), problem.model
    if table is None or model.module is None or model.random or table["failed"].all():
        return
    row = table[np.flatnonzero(~table["failed"])[-1]]
    values, stored = torch.tensor(row["parameters"]), torch.tensor(row["outputs"])
    draws = model.draw(2, seeds.generator("replay"), values.device)
    with torch.no_grad():
        fresh, again = model.run(values.expand(2, -1).to(model.dtype), draws).double()
    if model.random or not torch.allclose(fresh, again, equal_nan=True):
        return  # Only running it has shown that it draws at random.
    gaps = (problem.errors.departures(fresh) - problem.errors.departures(stored)).nan_to_num(0.0)
    if (gap := float(rms(problem.errors.noise.whiten(gaps)))) > OTHER_MODEL[0]:
        raise InputError(
            f"the model has changed since this run began: a stored run, made again, differs by "
            f"{gap:.2g} noise sd. Hand back the module as it was, or start a new calibration"
        )


def write_runs(folder: RunFolder, problem: Problem, runs: Finished) -> None:
    """They are round zero of the folder's table."""
    rows = np.zeros(len(runs.outputs), row_type(runs.parameters.shape[1], runs.outputs.shape[1]))
    rows["parameters"], rows["outputs"] = runs.parameters.numpy(), runs.outputs.numpy()
    rows["failed"] = ~usable(runs.outputs[:, problem.errors.present]).numpy()
    folder.runs.append([Rows(0, rows)])


def skip_the_search(folder: RunFolder, problem: Problem, plan: Plan) -> None:
    """Where all rounds go to the emulator, the search has ended before it begins."""
    if not isinstance(plan.policy, CalibrationPolicy) or plan.policy.searches:
        return
    loop: Loop[FitRecord] = Loop(problem, plan, folder.heat_ids()[0])
    loop.heat.record.rounds = 0
    loop.retire(loop.everyone(), Status.COMPLETED)
    loop.check(loop.heat.record.outputs[:0])
    folder.save_heat(loop.snapshot())
