"""Open a run folder of any released format. No other module knows of the older ones.

A folder is migrated in memory, and stays as it is on the disk until its run goes on. Every step
may be repeated, since a kill can come between the files and the manifest.
"""

import math
import re
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.posterior.stage import POSTERIOR_HEAT
from torchrace.engine.folder import FORMAT, REPLAY_START, RunFolder, heat_file, slug
from torchrace.engine.heat import HeatId
from torchrace.methods.auto import Auto
from torchrace.methods.auto.phases import AutoState, Phase
from torchrace.models.forms import Form, Forms
from torchrace.problem.arrays import SavedProblem
from torchrace.storage import Arrays

# Parts of the keys of `auto`'s state and the error bars', in format 2 and now
_RENAMED = {"search": "phase", "patchy": "imputed", "fresh": "multistart", "trail": "history"}
_RENAMED |= {"drift": "slope_error", "travel": "distance", "straight": "linear"}
_RENAMED |= {"stiffening": "second_order", "blur": "slope_covariance"}
_AUTO_LIMITS = {"patience": 10, "max_iterations": 100}  # the defaults of format 1
_AT_CENTRE = 1e-4  # of a cloud's width


def open_folder(path: Path) -> RunFolder:
    folder = RunFolder(path)
    if (version := folder.manifest["format"]) == FORMAT:
        return folder
    manifest, files = dict(folder.manifest), {"problem.npz": folder.arrays("problem.npz")}
    heats = {i: folder.read(heat_file(i)) for i in (*folder.heat_ids(), POSTERIOR_HEAT)}
    found = {identity: arrays for identity, arrays in heats.items() if arrays}
    if version == 1 or "format_1_iterations" in manifest:  # format 2 left such files as they were
        _from_1(manifest, files["problem.npz"], found, path / "recipe.toml")
    _from_2(manifest, found)
    if manifest["kind"] == "campaign" and (search := heats[folder.heat_ids()[0]]):
        files[REPLAY_START] = search  # today's methods would not ask for its earlier batches
    folder.stage(manifest, files | {heat_file(i): arrays for i, arrays in found.items()})
    return folder


def _from_2(manifest: dict[str, Any], heats: dict[HeatId, Arrays]) -> None:
    automatic = {m["label"] for m in manifest["methods"] if m["name"] == "auto"}
    if manifest["kind"] != "race":
        label, members, *_ = manifest["heats"][0]
        manifest["tensorboard_run"] = f"{slug(label)}-{members}"
    for identity, arrays in heats.items():
        if identity.label not in automatic and identity != POSTERIOR_HEAT:
            continue
        for key in [key for key in arrays if key.startswith(("state.", "parked."))]:
            arrays[re.sub(r"\w+", lambda word: _RENAMED.get(word[0], word[0]), key)] = arrays.pop(
                key
            )
        for cloud in [key.removesuffix("batch") for key in arrays if key.endswith("cloud.batch")]:
            gaps = np.abs(arrays[f"{cloud}batch"] - arrays[f"{cloud}centre"][:, None])
            gaps = gaps.max((0, 2), initial=0)
            arrays[f"{cloud}centres"] = np.array((gaps[:2] < _AT_CENTRE * gaps.max()).sum())


def _from_1(
    manifest: dict[str, Any], problem: Arrays, heats: dict[HeatId, Arrays], recipe: Path
) -> None:
    """It had only the cloud of `auto`, no error bars, and no state of a restart that had ended."""
    problem |= Forms({"": Form(problem["observations"].shape)}).to_arrays()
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
            end = ensemble, saved["record.estimate"][int(row)], SavedProblem(problem)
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
    estimate, options = (
        setup.prior.to_white(estimate)[None],
        options if isinstance(options, dict) else {},
    )
    unknowns, elapsed = estimate.shape[1], estimate.new_zeros(1)
    if name == "auto":
        return Auto().start_at(estimate, len(setup.present))
    if name == "lm":
        return {"point": estimate}
    state = {"ensemble": points, "elapsed": elapsed}
    if name == "uki":
        reach = (points[:, 1 : unknowns + 1] - points[:, :1]).mT / math.sqrt(unknowns)
        state = {"mean": points[:, :1], "factor": reach / options.get("a", 1), "elapsed": elapsed}
    if options.get("nesterov"):
        state |= {"nudged": state.get("mean", points), "theta": elapsed + 1}
    return state
