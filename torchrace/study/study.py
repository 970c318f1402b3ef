"""A problem, a plan and their run folder, made from a recipe or from the folder again."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch

from torchrace import storage
from torchrace.cases.data import FILE as CASES_FILE
from torchrace.cases.data import Cases
from torchrace.engine.folder import RunFolder, require_unused, safe_name
from torchrace.engine.plan import Plan
from torchrace.engine.record import Record
from torchrace.errors import InputError, counted, log
from torchrace.methods.auto import Auto
from torchrace.methods.base import Task
from torchrace.migration import open_folder
from torchrace.models.command import last_batch_failed
from torchrace.models.forms import Forms
from torchrace.problem.arrays import problem_arrays
from torchrace.problem.diagnostics import diagnose
from torchrace.problem.fitted import Fitted
from torchrace.problem.problem import Problem
from torchrace.recipe import loading, saving
from torchrace.recipe.build import Draft
from torchrace.recipe.build_forecasts import resized
from torchrace.recipe.build_methods import Planner
from torchrace.recipe.build_prior import Progress
from torchrace.recipe.inputs import Inputs
from torchrace.study import amending, case_sizes, earlier, provenance
from torchrace.study.advice import prior_advice
from torchrace.tables import Recipe

Kind = Literal["race", "calibration", "campaign"]
"""A campaign is a calibration by ask and tell."""
Out = str | os.PathLike[str] | Literal[False] | None


@dataclass
class Study:
    folder: RunFolder
    problem: Problem  # It is on the CPU.
    plan: Plan
    inputs: Inputs
    cases: Cases | None = None

    def __post_init__(self) -> None:
        if size := self.plan.policy.batch_size:
            self.problem = replace(self.problem, most_at_once=size)
        if self.folder.on_disk:
            self.problem.model.workspace = self.folder.path.absolute() / "members"

    def go_on_with(self, problem: Problem) -> None:
        """Take another problem for the same recipe, in the folder too."""
        self.problem = problem
        self.plan = _final_plan(self.inputs, problem, self.folder.manifest["kind"])
        self.__post_init__()
        self.folder.write("problem.npz", problem_arrays(problem))
        self.folder.write_manifest(self.folder.manifest | _describe(self.plan, problem))

    def take_forms(self, forms: Forms) -> None:
        """Go on with the groups that had no shape in these forms. No run has been told yet."""
        if self.cases:
            places = torch.from_numpy(forms.places_in(self.problem.forms))
            self.cases = replace(self.cases, data=self.cases.data.at(places))
            self.folder.write(CASES_FILE, self.cases.to_arrays())
        self.go_on_with(resized(self.problem, forms))
        earlier.skip_the_search(self.folder, self.problem, self.plan)

    @property
    def recipe(self) -> Recipe:
        return self.inputs.recipe

    @property
    def fitted(self) -> Fitted:
        return Fitted(self.problem.model, self.problem.prior)


def draft_plan(draft: Draft, kind: Kind) -> Plan:
    """The plan as far as the recipe alone fixes it: enough to refuse a bad one before any work."""
    with draft.inputs.about("cases"):
        if draft.cases and kind == "race":
            raise InputError("a race has one data set; to fit many, use `calibrate`")
    from_table = kind == "calibration" and draft.runs is not None
    if not draft.model.runnable and kind != "campaign" and not from_table:
        with draft.inputs.about("model.kind"):
            raise InputError('torchrace cannot run an "external" model; use `torchrace ask`')
    for name, table in (draft.inputs.recipe.prior.networks or {}).items():
        with draft.inputs.about(f"prior.networks.{name}.inputs"):
            if kind == "campaign" and table.inputs is None:
                raise InputError("a campaign never runs the model, so this is required")
    sizes = draft.unknowns, draft.model.outputs or 1
    return _plan(
        Planner(draft.inputs, draft.model, *sizes, draft.positions, draft.noise_groups), kind
    )


def _final_plan(inputs: Inputs, problem: Problem, kind: Kind) -> Plan:
    by_members = kind != "race" and inputs.recipe.calibrate.method.name == "auto"
    sizes = problem.prior.by_entry.rank if by_members else problem.n_free, problem.n_data
    return _plan(
        Planner(inputs, problem.model, *sizes, problem.positions, problem.errors.groups), kind
    )


def _plan(planner: Planner, kind: Kind) -> Plan:
    return planner.race() if kind == "race" else planner.calibration(kind == "campaign")


@contextmanager
def started(draft: Draft, kind: Kind, out: Out, device: str, progress: Progress) -> Iterator[Study]:
    """Set the problem up and write a new folder, which stays locked meanwhile."""
    here, name, path = Path.cwd(), draft.inputs.name, Path(out) if out else None
    if path:
        require_unused(path)
    with storage.cache_kept_as_is(out is False):
        problem = draft.finish(progress, told=kind == "campaign")
        if runs := draft.runs if kind != "race" else None:
            with draft.inputs.about("runs"):
                check = problem.model.runnable and kind != "campaign"
                problem = earlier.with_runs(problem, runs, check)
        manifest: dict[str, Any] = {"kind": kind, "name": name, "device": device}
        if draft.cases and kind != "campaign":
            case_sizes.examine_model(draft.inputs, problem)
        if cases := draft.cases.completed(draft.inputs, problem) if draft.cases else None:
            told = kind == "campaign"
            manifest["cases"] = case_sizes.described(draft.inputs, problem, cases, device, told)
        plan = _final_plan(draft.inputs, problem, kind)
        os.chdir(here)  # A model that has generated the data may have changed the directory.
        folder = RunFolder(None) if out is False else RunFolder.reserve(path, name)
        with folder.locked():
            study = Study(folder, problem, plan, draft.inputs, cases)
            folder.begin(_fill(study, manifest))
            if runs:
                earlier.write_runs(folder, problem, runs)
            earlier.skip_the_search(folder, problem, plan)
            folder.write_manifest(folder.manifest)
            yield study


def _fill(study: Study, manifest: dict[str, Any]) -> dict[str, Any]:
    """Write the problem and its recipe, and complete the manifest."""
    folder, problem, recipe, kind = study.folder, study.problem, study.recipe, manifest["kind"]
    if folder.on_disk:
        require_unused(folder.path)
    landscapes = recipe.report.landscapes
    if landscapes is None:
        cheap = problem.model.built_in and problem.model.fused
        landscapes = cheap and recipe.report.figures and kind == "race"
    diagnostics = diagnose(problem, landscapes, floor=kind != "campaign")
    advice = prior_advice(problem, recipe)
    _introduce(study, manifest["name"], manifest["device"], diagnostics, advice)
    folder.write("problem.npz", problem_arrays(problem))
    folder.write("diagnostics.npz", diagnostics)
    if study.cases:
        folder.write(CASES_FILE, study.cases.to_arrays())
    if folder.on_disk:
        text, inline = saving.recipe_text(recipe)
        storage.write_bytes(folder.path / provenance.RECIPE, text.encode())
        if inline:
            folder.write(saving.INLINE_ARRAYS, inline)
        manifest |= provenance.environment() | provenance.keep_inputs(study.inputs, folder.path)
    if kind != "race":
        manifest["advice"] = advice
        manifest["tensorboard_run"] = f"{safe_name(manifest['name'])}-fit"
    return manifest | _looks(recipe) | _describe(study.plan, problem)


@contextmanager
def reopened(path: Path, settings: Mapping[str, Any] | None = None) -> Iterator[Study]:
    """`settings` hand back the Python objects that a folder cannot hold, and change its limits."""
    kind, recipe = RunFolder(path).manifest["kind"], path / provenance.RECIPE
    with RunFolder(path).locked():
        folder = open_folder(path)
        manifest = folder.manifest
        mended = provenance.changed_inputs(manifest, path, partial(_was_failing, folder))
        before = manifest.get("settings", {})
        source = loading.load(recipe, settings=before | dict(settings or {}))
        begun = loading.load(recipe, settings=before).recipe if settings else source.recipe
        changes = amending.amendments(begun, source.recipe, kind != "race")
        copies = {Path(original): path / copy for original, copy in manifest["copies"].items()}
        inputs = Inputs(source, copies)
        problem = saving.restore_problem(inputs, folder.arrays("problem.npz"))
        plan = _final_plan(inputs, problem, kind)
        for method in _autos(plan):
            method.cloud_first = manifest.get("cloud_first", method.cloud_first)
        cases = Cases.from_arrays(folder.arrays(CASES_FILE)) if "cases" in manifest else None
        if kind == "calibration" and not (mended or cases) and saving.live_objects(source.recipe):
            earlier.require_unedited(folder, problem)
        if mended:
            log.warning("going on with the mended %s; runs that succeeded are kept", mended[0].name)
            kept = provenance.keep_inputs(inputs, folder.path)
            manifest = manifest | {key: manifest[key] | kept[key] for key in kept}
        if mended or changes:
            amended = {"settings": before | changes, "concluded": False} | _limits(plan)
            folder.write_manifest(manifest | amended | _looks(source.recipe))
        yield Study(folder, problem, plan, inputs, cases)


def _autos(plan: Plan) -> list[Auto]:
    return [entry.method for entry in plan.entries if isinstance(entry.method, Auto)]


def _was_failing(folder: RunFolder) -> bool:
    heats = folder.load_heats(Record).values()
    outage = any(heat.record.health and heat.record.health.outages.any() for heat in heats)
    return outage or not heats or last_batch_failed(folder.path / "members")


def _looks(recipe: Recipe) -> dict[str, Any]:
    shown = {"figures": recipe.report.figures, "tensorboard": recipe.report.tensorboard}
    return {"description": recipe.description} | shown


def _limits(plan: Plan) -> dict[str, Any]:
    limits = {
        "targets": plan.policy.targets,
        "max_iterations": plan.policy.max_iterations,
        "batch_size": plan.policy.batch_size,
        "budget": getattr(plan.policy, "budget", None),
        "rounds": getattr(plan.policy, "rounds", None),
    }
    return limits | {"uncertainty": getattr(plan.policy, "uncertainty", "none")}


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
        "verify": getattr(plan.policy, "verify", 0),
        "prune": getattr(plan.policy, "prune", False),
        "methods": methods,
        "cloud_first": any(method.cloud_first for method in _autos(plan)),
        "heats": plan.policy.heats(plan, problem),
    }


def _introduce(
    study: Study, name: str, device: str, diagnostics: storage.Arrays, advice: str
) -> None:
    problem = study.problem
    missing = len(problem.observations) - problem.n_data
    gaps = f" ({missing} more are missing)" if missing else ""
    data = counted(problem.n_data, "observation")
    sizes = f"{counted(problem.prior.by_entry.rank, 'unknown')}, {data}{gaps}"
    if study.cases:
        sizes = f"{len(study.cases.data):,} cases of {sizes}"
    writing = f". Writing to {study.folder.path}" if study.folder.on_disk else ""
    log.info("%s: %s, on %s%s", name, sizes, device, writing)
    if advice:
        log.warning("%s", advice)
    floor = diagnostics.get("floor", np.empty(0))
    if not (floor := floor[np.isfinite(floor)]).size:
        return
    log.info("Noise floor: the true parameters score RMSE %.2f ± %.2f", floor.mean(), floor.std())
    for target in study.plan.policy.targets:
        if target and (share := np.mean(floor < target)) < 0.05:
            message = "target %g may be out of reach: %.0f %% of runs at the truth meet it"
            log.warning(message, target, 100 * share)
