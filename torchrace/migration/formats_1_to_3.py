"""From formats 1, 2 and 3 to format 4. Every step changes its arrays in place."""

import math
import re
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.steps.heat import POSTERIOR_HEAT
from torchrace.engine.folder import slug
from torchrace.engine.heat import HeatId
from torchrace.methods.auto import Auto
from torchrace.methods.auto.phases import AutoState, Phase
from torchrace.methods.auto.pooled import Pooled
from torchrace.methods.auto.stencil import Stencil
from torchrace.methods.auto.survey import Survey
from torchrace.methods.noise import NoiseGroups
from torchrace.migration.stages import Stage
from torchrace.models.forms import Form, Forms
from torchrace.problem.arrays import SavedProblem
from torchrace.storage import Arrays

# Parts of the keys of `auto`'s state and the error bars', in format 2 and in format 3.
_RENAMED = {"search": "phase", "patchy": "imputed", "fresh": "multistart", "trail": "history"}
_RENAMED |= {"drift": "slope_error", "travel": "distance", "straight": "linear"}
_RENAMED |= {"stiffening": "second_order", "blur": "slope_covariance"}
# The same in format 3, and in format 4.
_RENAMED_SINCE_3 = {"slopes": "model", "slopes_at": "jacobian_at", "slope_error": "jacobian_error"}
_RENAMED_SINCE_3 |= {"reach": "largest_width", "radius": "trust_radius"}
_AUTO_LIMITS = {"patience": 10, "max_iterations": 100}
"""These were the defaults of format 1."""
_AT_CENTRE = 1e-4
"""A point within this share of a cloud's width is a run of its centre."""


def migrate_problem(problem: Arrays) -> None:
    for name in {"sd", "root", "inverse_root"} & trialwise.under(problem, "noise_").keys():
        problem[f"noise.0.covariance.{name}"] = problem.pop(f"noise_{name}")
    if not any(name.startswith("forms") for name in problem):  # Format 1 had only plain vectors.
        problem |= Forms({"": Form(problem["observations"].shape)}).to_arrays()


def migrate(
    manifest: dict[str, Any], heats: dict[HeatId, Arrays], setup: SavedProblem, recipe: Path
) -> None:
    # Format 2 left the files of format 1 as they were.
    if manifest["format"] == 1 or "format_1_iterations" in manifest:
        _from_1(manifest, setup, heats, recipe)
    if manifest["format"] <= 2:
        _from_2(manifest, heats)
    _from_3(manifest, heats, setup.errors.groups)


def _renamed(
    manifest: dict[str, Any], heats: dict[HeatId, Arrays], names: dict[str, str]
) -> list[Arrays]:
    """The heats of `auto` and of the error bars, with new `names` in the keys of their states."""
    automatic = {m["label"] for m in manifest["methods"] if m["name"] == "auto"}
    chosen = [a for i, a in heats.items() if i.label in automatic or i == POSTERIOR_HEAT]
    for arrays in chosen:
        for key in [key for key in arrays if key.startswith(("state.", "parked."))]:
            arrays[re.sub(r"\w+", lambda word: names.get(word[0], word[0]), key)] = arrays.pop(key)
    return chosen


def _from_3(
    manifest: dict[str, Any], heats: dict[HeatId, Arrays], groups: NoiseGroups | None
) -> None:
    """It had no table of runs, and its error bars had differences and clouds to themselves."""
    _renamed(manifest, heats, _RENAMED_SINCE_3)
    earlier = 0
    for arrays in heats.values() if manifest["kind"] != "race" else ():
        arrays["record.earlier_rounds"] = np.array(earlier)
        if "record.batches" in arrays:  # A campaign counted only these.
            arrays["record.rounds"] = np.array(arrays["record.batches"] - earlier)
        earlier = int(arrays.get("record.rounds", 0))
    arrays = heats.get(POSTERIOR_HEAT, {})
    for model in ("state.model.", "parked.model."):
        if (noise := arrays.pop(f"{model}slope_covariance", None)) is not None:
            arrays[f"{model}jacobian_noise"] = noise * arrays[f"{model}misfit"].shape[-1]
    state = {
        k: torch.from_numpy(v[0, ...])
        for k, v in trialwise.under(arrays, "state.").items()
        if len(v)
    }
    if state and state["stage"] <= Stage.CLOUDS and "survey.phase" not in state:
        survey = trialwise.flatten(_survey(state, groups), "state.survey.")
        arrays |= {key: value[None].numpy() for key, value in survey.items()}
        arrays["state.stage"] = np.array([Stage.SURVEY])


def _survey(state: trialwise.Flat, groups: NoiseGroups | None) -> AutoState:
    """One that asks for the runs that the unfinished error bars were waiting for."""
    method, centre, misfit = Survey(groups=groups), state["model.centre"], state["model.misfit"]
    survey = method.begin(centre[None], misfit[None], torch.tensor([False]))
    assert survey.secant
    if state["stage"] == Stage.CLOUDS:
        survey.pooled = trialwise.rebuild(Pooled, trialwise.under(state, "pooled."))
        survey.phase, survey.estimate = survey.phase + Phase.POOLED, survey.pooled.model.centre
        return method.asking(survey)
    survey.secant.stencil = trialwise.rebuild(Stencil, trialwise.under(state, "stencil."))
    survey.secant.widened = state["stencils"][None] > 0
    if state["model.jacobian"].numel():
        survey.secant.model.jacobian = survey.weighting[..., None] * state["model.jacobian"]
    return method.asking(survey)


def _from_2(manifest: dict[str, Any], heats: dict[HeatId, Arrays]) -> None:
    if manifest["kind"] != "race":
        label, members, *_ = manifest["heats"][0]
        manifest["tensorboard_run"] = f"{slug(label)}-{members}"
    for arrays in _renamed(manifest, heats, _RENAMED):
        for cloud in [key.removesuffix("batch") for key in arrays if key.endswith("cloud.batch")]:
            gaps = np.abs(arrays[f"{cloud}batch"] - arrays[f"{cloud}centre"][:, None])
            gaps = gaps.max((0, 2), initial=0)
            arrays[f"{cloud}centres"] = np.array((gaps[:2] < _AT_CENTRE * gaps.max()).sum())


def _from_1(
    manifest: dict[str, Any], setup: SavedProblem, heats: dict[HeatId, Arrays], recipe: Path
) -> None:
    """It had only the cloud of `auto`, no error bars, and no state of a restart that had ended."""
    names = {method["label"]: method["name"] for method in manifest["methods"]}
    table = tomllib.loads(recipe.read_text(encoding="utf-8")).get("calibrate", {})
    manifest["cloud_first"] = True
    if manifest["format"] == 1:
        manifest["concluded"] = bool(heats) and not any(len(a["active"]) for a in heats.values())
    for identity, arrays in heats.items():
        saved = {k: torch.from_numpy(v) for k, v in arrays.items() if v.dtype.kind != "U"}
        if identity == POSTERIOR_HEAT:
            continue
        runs, state = saved["record.runs"], trialwise.under(saved, "state.")
        health = dict.fromkeys(("failed", "outages", "lost"), 0 * runs) | {"succeeded": runs}
        added = trialwise.flatten(health, "record.health.") | saved
        if "clock" in state:
            added |= trialwise.flatten(_cloud_state(state), "state.")
            del added["state.clock"], arrays["state.clock"]
            if manifest["kind"] == "campaign" and _at_a_limit(saved):
                limits = {f"calibrate.{k}": table.get(k, v) for k, v in _AUTO_LIMITS.items()}
                manifest["settings"] = limits | manifest.get("settings", {})
        for row, ensemble in trialwise.under(saved, "ensembles.").items():
            if trialwise.under(saved, f"parked.{row}."):
                continue
            end = ensemble, saved["record.estimate"][int(row)], setup
            state = _last_state(names[identity.label], table.get("method"), *end)
            added |= trialwise.flatten(state, f"parked.{row}.")
        arrays |= {key: tensor.clone().numpy() for key, tensor in added.items()}


def _at_a_limit(saved: trialwise.Flat) -> bool:
    """Whether a default of that time has left a restart out of the due batch, and has to end it."""
    stale = (saved["record.stale"][saved["active"]] >= _AUTO_LIMITS["patience"]).any()
    return bool(stale) or len(saved["history.runs"]) + 1 >= _AUTO_LIMITS["max_iterations"]


def _cloud_state(saved: trialwise.Flat) -> trialwise.Flat:
    centre, batch = saved["centre"], saved["batch"]
    state = AutoState.blank(centre, saved["runs"].shape[2] - centre.shape[1], Phase.CLOUD)
    state.batch, state.wanted = batch, torch.ones(batch.shape[:2], dtype=torch.bool)
    added = {"iteration": saved["clock"].shape[1], "measured": math.nan * saved["noise"]}
    return trialwise.flatten(state) | trialwise.flatten(saved | added, "cloud.")


def _last_state(
    name: str, options: Any, ensemble: Tensor, estimate: Tensor, setup: SavedProblem
) -> Any:
    """From a restart's physical `[member, n_u]` ensemble, and its `[n_u]` estimate."""
    points = setup.prior.to_white(setup.prior.to_gaussian(ensemble))[None]
    estimate = setup.prior.to_white(estimate)[None]
    options = options if isinstance(options, dict) else {}
    unknowns, elapsed = estimate.shape[1], estimate.new_zeros(1)
    if name == "auto":
        return Auto().start_at(estimate, len(setup.errors.present))
    if name == "lm":
        return {"point": estimate}
    state = {"ensemble": points, "elapsed": elapsed}
    if name == "uki":
        offsets = (points[:, 1 : unknowns + 1] - points[:, :1]).mT / math.sqrt(unknowns)
        state = {"mean": points[:, :1], "factor": offsets / options.get("a", 1), "elapsed": elapsed}
    if options.get("nesterov"):
        state |= {"nudged": state.get("mean", points), "theta": elapsed + 1}
    return state
