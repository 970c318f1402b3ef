"""After a search, make the networks' priors again if the fit has moved their inputs."""

from dataclasses import replace

import torch

from torchrace.calibration.record import FitRecord
from torchrace.calibration.steps.heat import POSTERIOR_HEAT
from torchrace.calibration.stopping import CalibrationPolicy
from torchrace.engine.heat import Heat
from torchrace.engine.loop import Loop
from torchrace.errors import log
from torchrace.problem.problem import Problem
from torchrace.recipe.build_networks import have_strayed, record_inputs, redesigned
from torchrace.study.study import Study

MOST_DESIGNS = 4
"""Inputs that have not come to rest after so many searches are unlikely to."""
RUNS_TO_GO_ON = 60
"""With fewer runs left than this, a new search would end further from the best fit than the old."""


def search_again(study: Study) -> bool:
    """Record the inputs at the estimate. If they have strayed, set up a search from there."""
    folder, policy = study.folder, study.plan.policy
    if not isinstance(policy, CalibrationPolicy) or not _follows(study):
        return False
    search = folder.load_heat(folder.heat_ids()[0], FitRecord)
    assert search
    record, room = search.record, policy.total_budget - search.record.spent
    compared = record.inputs_compared_at == search.iteration and not record.inputs_strayed
    (best,) = record.best(search.id.trials)
    if compared or room < 1 or not record.rmse[best].isfinite():
        return False
    values = record.physical[best]
    recordings = record_inputs(study.inputs, study.problem, values)
    record.discarded, record.rounds = record.discarded + 1, record.rounds + 1
    record.inputs_compared_at = search.iteration
    record.inputs_strayed = have_strayed(study.problem, recordings)
    if not record.inputs_strayed or room < RUNS_TO_GO_ON or record.designs >= MOST_DESIGNS:
        folder.save_heat(search)
        return False
    log.info("The fit has moved the networks' inputs, so their priors follow")
    _start_over(study, search, redesigned(study.inputs, study.problem, recordings, values))
    return True


def _follows(study: Study) -> bool:
    """A new design starts from the original weights, which a folder may lack."""
    recipe, problem = study.recipe, study.problem
    recorded = any(table.inputs is None for table in (recipe.prior.networks or {}).values())
    redesignable = any(key.startswith("0.original.") for key in problem.kept)
    return recorded and redesignable and not problem.model.forcing and recipe.runs is None


def _start_over(study: Study, search: Heat[FitRecord], problem: Problem) -> None:
    """The old heats go first, so that a kill in between only repeats work."""
    folder, old = study.folder, search.record
    error_bars = folder.load_heat(POSTERIOR_HEAT, FitRecord)
    records = [old, error_bars.record] if error_bars else [old]
    for identity in (POSTERIOR_HEAT, search.id):
        folder.drop_heat(identity)
    table_rows = records[-1].table_rows
    if not _same_model(study.problem, problem):
        table_rows = 0
        folder.runs.clear()
    study.go_on_with(problem)
    loop: Loop[FitRecord] = Loop(study.problem, study.plan, folder.heat_ids()[0])
    loop.heat.record = replace(
        loop.heat.record,
        runs=0 * old.runs,
        discarded=sum(record.spent for record in records),
        rounds=sum(record.rounds for record in records),
        table_rows=table_rows,
        designs=old.designs + 1,
    )
    # It begins on the CPU, and may go on on another device, whose generator has another form.
    folder.save_heat(replace(loop.snapshot(), random_state=torch.zeros(0, dtype=torch.uint8)))


def _same_model(old: Problem, new: Problem) -> bool:
    """Retraining changes weights that the table of runs does not hold."""
    weights = (key for key in new.kept if key.split(".")[1:2] == ["state"])
    same = all(torch.equal(old.kept[key], new.kept[key]) for key in weights)
    return same and old.prior.layout.shapes == new.prior.layout.shapes
