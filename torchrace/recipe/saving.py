"""A recipe and its problem as plain files, and back, so that a run folder stands alone."""

import json
from typing import Any

import numpy as np
import tomli_w
import torch
from torch import Tensor

from torchrace.models.dynamics import InitialState, OdeModel
from torchrace.models.layout import Layout
from torchrace.problem.bounds import Bounds
from torchrace.problem.covariance import Covariance
from torchrace.problem.prior import Prior
from torchrace.problem.problem import Problem
from torchrace.recipe.build_model import build_model
from torchrace.recipe.inputs import LIVE, Inputs
from torchrace.recipe.table import Table
from torchrace.storage import Arrays

INLINE_ARRAYS = "inputs.npz"
_ALWAYS_COMPLETE = ("race", "model", "report")  # tables whose defaults never clash with their keys


def recipe_text(recipe: Table) -> tuple[str, Arrays]:
    """The resolved recipe as TOML, and the arrays from Python that it refers to."""
    arrays: Arrays = {}

    def plain(value: Any, key: str) -> Any:
        if isinstance(value, Table):
            everything = key in _ALWAYS_COMPLETE
            keys = [
                name
                for name in type(value).model_fields
                if everything
                or name in value.model_fields_set
                or (not key and name in _ALWAYS_COMPLETE)
            ]
            value = {name: getattr(value, name) for name in keys}
        if isinstance(value, dict):
            return {
                k: plain(v, f"{key}.{k}".lstrip(".")) for k, v in value.items() if v is not None
            }
        if isinstance(value, list):
            return [plain(item, key) for item in value]
        if hasattr(value, "__array__") and ".arguments." not in key:
            arrays[key] = np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)
            return {"file": INLINE_ARRAYS, "name": key}
        return value if isinstance(value, str | int | float) else LIVE

    return tomli_w.dumps(plain(recipe, "")), arrays


def problem_arrays(problem: Problem) -> Arrays:
    prior, model = problem.prior, problem.model
    tensors = {"observations": problem.observations, "prior_mean": prior.mean}
    parts = {"prior": prior.covariance, "noise": problem.noise, "bounds": prior.bounds}
    optional = {"truth": problem.truth, "positions": problem.positions}
    for prefix, part in (parts | {"state": getattr(model, "initial_state", None)}).items():
        optional |= (
            {f"{prefix}_{name}": value for name, value in vars(part).items()} if part else {}
        )
    tensors |= {name: value for name, value in optional.items() if value is not None}
    arrays = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
    return arrays | {"layout": np.array(json.dumps(prior.layout.shapes))}


def restore_problem(inputs: Inputs, arrays: Arrays) -> Problem:
    """The model comes from the recipe, and every number from the arrays."""
    saved = {name: torch.from_numpy(array) for name, array in arrays.items() if name != "layout"}

    def covariance(prefix: str) -> Covariance:
        roots = saved.get(f"{prefix}_root"), saved.get(f"{prefix}_inverse_root")
        return Covariance(saved[f"{prefix}_sd"], *roots)

    bounds = (
        Bounds(saved["bounds_lower"], saved["bounds_upper"]) if "bounds_lower" in saved else None
    )
    prior = Prior(
        saved["prior_mean"], covariance("prior"), Layout.from_json(str(arrays["layout"])), bounds
    )
    recipe, model = inputs.recipe, build_model(inputs)
    model.outputs = len(saved["observations"])
    if recipe.prior.parameters or recipe.prior.names:
        model.name_parameters(prior.layout)
    if isinstance(model, OdeModel):
        model.initial_state = InitialState(saved["state_mean"], saved["state_factor"])
    known = saved.get("truth"), saved.get("positions"), recipe.race.run_bytes
    return Problem(model, prior, saved["observations"], covariance("noise"), *known)
