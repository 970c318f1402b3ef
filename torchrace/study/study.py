"""A problem, a plan and their run folder, made from a recipe or from the folder again."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from torchrace import storage
from torchrace.engine.folder import RunFolder, require_unused
from torchrace.engine.plan import Plan
from torchrace.engine.record import Record
from torchrace.errors import InputError, counted, log
from torchrace.methods.base import Task
from torchrace.models.batched import ExternalModel
from torchrace.models.command import CommandModel, last_batch_failed
from torchrace.models.dynamics import LorenzModel
from torchrace.problem.diagnostics import diagnose
from torchrace.problem.problem import Problem
from torchrace.problem.saved import problem_arrays
from torchrace.recipe import loading, saving
from torchrace.recipe.build import Draft
from torchrace.recipe.build_methods import Planner
from torchrace.recipe.build_prior import Progress
from torchrace.recipe.inputs import Inputs
from torchrace.recipe.schema import Recipe
from torchrace.study import amending, provenance, upgrading

Kind = Literal["race", "calibration", "campaign"]  # a campaign is a calibration by ask and tell


@dataclass
class Study:
    folder: RunFolder
    problem: Problem  # on the CPU
    plan: Plan
    recipe: Recipe

    def __post_init__(self) -> None:
        if isinstance(self.problem.model, CommandModel):
            self.problem.model.workspace = self.folder.path.absolute() / "members"


def draft_plan(draft: Draft, kind: Kind) -> Plan:
    """The plan as far as the recipe alone fixes it: enough to refuse a bad one before any work."""
    if isinstance(draft.model, ExternalModel) and kind != "campaign":
        with draft.inputs.about("model.kind"):
            raise InputError('torchrace cannot run an "external" model; use `torchrace ask`')
    unknowns = draft.prior.covariance.rank if draft.prior else draft.layout.size
    sizes = unknowns, draft.model.outputs or 1
    return _plan(
        Planner(draft.inputs, draft.model, *sizes, draft.positions, draft.noise_groups), kind
    )


def _final_plan(inputs: Inputs, problem: Problem, kind: Kind) -> Plan:
    sizes = problem.n_free, problem.n_data
    return _plan(
        Planner(inputs, problem.model, *sizes, problem.positions, problem.noise_groups), kind
    )


def _plan(planner: Planner, kind: Kind) -> Plan:
    return planner.race() if kind == "race" else planner.calibration(kind == "campaign")


@contextmanager
def started(
    draft: Draft, kind: Kind, name: str, out: Path | None, device: str, progress: Progress
) -> Iterator[Study]:
    """Set the problem up and write a new folder, which stays locked meanwhile."""
    here = Path.cwd()
    if out:
        require_unused(out)
    problem, recipe = draft.finish(progress), draft.inputs.recipe
    plan = _final_plan(draft.inputs, problem, kind)
    os.chdir(here)  # a model that has generated the data may have moved
    folder = RunFolder.reserve(out, name)
    with folder.locked():
        require_unused(folder.path)
        study = Study(folder, problem, plan, recipe)
        landscapes = recipe.report.landscapes
        if landscapes is None:
            cheap = isinstance(problem.model, LorenzModel) and problem.model.fused
            landscapes = cheap and recipe.report.figures and kind == "race"
        diagnostics = diagnose(problem, landscapes, floor=kind != "campaign")
        _introduce(study, name, device, diagnostics)
        text, inline = saving.recipe_text(recipe)
        storage.write_bytes(folder.path / provenance.RECIPE, text.encode())
        if inline:
            storage.write_arrays(folder.path / saving.INLINE_ARRAYS, inline)
        storage.write_arrays(folder.path / "problem.npz", problem_arrays(problem))
        storage.write_arrays(folder.path / "diagnostics.npz", diagnostics)
        folder.write_manifest(
            {"kind": kind, "name": name, "device": device}
            | _looks(recipe)
            | provenance.environment()
            | provenance.keep_inputs(draft.inputs, folder.path)
            | _describe(plan, problem)
        )
        yield study


@contextmanager
def reopened(path: Path, settings: Mapping[str, Any] | None = None) -> Iterator[Study]:
    """`settings` hand back the Python objects that a folder cannot hold, and change its limits."""
    folder = RunFolder(path)
    manifest, recipe = folder.manifest, path / provenance.RECIPE
    with folder.locked():
        mended = provenance.changed_inputs(manifest, path, partial(_was_failing, folder))
        earlier = manifest.get("settings", {})
        source = loading.load(recipe, settings=earlier | dict(settings or {}))
        begun = loading.load(recipe, settings=earlier).recipe if settings else source.recipe
        changes = amending.amendments(begun, source.recipe, manifest["kind"] != "race")
        copies = {Path(original): path / copy for original, copy in manifest["copies"].items()}
        inputs = Inputs(source, copies)
        problem = saving.restore_problem(inputs, folder.arrays("problem.npz"))
        plan = _final_plan(inputs, problem, manifest["kind"])
        plan = upgrading.with_released_auto(plan, upgrading.released_iterations(folder))
        study = Study(folder, problem, plan, source.recipe)
        if mended:
            log.warning("going on with the mended %s; runs that succeeded are kept", mended[0].name)
            kept = provenance.keep_inputs(inputs, folder.path)
            upgrading.upgrade(folder)
            folder.write_manifest(
                folder.manifest | {key: manifest[key] | kept[key] for key in kept}
            )
        if changes:
            upgrading.upgrade(folder)
            amended = {"settings": earlier | changes} | _limits(plan) | _looks(source.recipe)
            folder.write_manifest(folder.manifest | amended)
        yield study


def _was_failing(folder: RunFolder) -> bool:
    heats = folder.load_heats(Record).values()
    outage = any(heat.record.health and heat.record.health.outages.any() for heat in heats)
    return outage or not heats or last_batch_failed(folder.path / "members")


def _looks(recipe: Recipe) -> dict[str, Any]:
    shown = {"figures": recipe.report.figures, "tensorboard": recipe.report.tensorboard}
    return {"description": recipe.description} | shown


def _limits(plan: Plan) -> dict[str, Any]:
    limits = {"targets": plan.referee.targets, "max_iterations": plan.referee.max_iterations}
    return limits | {"uncertainty": getattr(plan.referee, "uncertainty", "none")}


def _describe(plan: Plan, problem: Problem) -> dict[str, Any]:
    """All that a report needs of the plan, so that it never has to read the recipe."""
    methods = []
    for label, method, sizes in plan.entries:
        task = Task(1, sizes[0], problem.n_free, problem.n_data, problem.device)
        posterior = bool(method.samples_posterior(task))
        methods.append({"label": label, "name": method.name, "samples_posterior": posterior})
    return {
        "trials": plan.trials,
        **_limits(plan),
        "verify": getattr(plan.referee, "verify", 0),
        "prune": getattr(plan.referee, "prune", False),
        "methods": methods,
        "heats": plan.referee.heats(plan, problem),
    }


def _introduce(study: Study, name: str, device: str, diagnostics: storage.Arrays) -> None:
    problem = study.problem
    missing = len(problem.observations) - problem.n_data
    gaps = f" ({missing} more are missing)" if missing else ""
    data = counted(problem.n_data, "observation")
    sizes = f"{counted(problem.n_free, 'unknown')}, {data}{gaps}"
    log.info("%s: %s, on %s. Writing to %s", name, sizes, device, study.folder.path)
    floor = diagnostics.get("floor", np.empty(0))
    if not (floor := floor[np.isfinite(floor)]).size:
        return
    log.info("Noise floor: the true parameters score RMSE %.2f ± %.2f", floor.mean(), floor.std())
    for target in study.plan.referee.targets:
        if target and (share := np.mean(floor < target)) < 0.05:
            message = "target %g may be out of reach: %.0f %% of runs at the truth meet it"
            log.warning(message, target, 100 * share)
