"""A recipe and its problem as plain files, and back, so that a run folder stands alone."""

from typing import Any

import tomli_w

from torchrace.datafiles import Labelled
from torchrace.problem.arrays import SavedProblem
from torchrace.problem.problem import Problem
from torchrace.recipe.build_model import named_for, rebuilt_model
from torchrace.recipe.inputs import LIVE, Inputs
from torchrace.storage import Arrays
from torchrace.tables.base import Table

INLINE_ARRAYS = "inputs.npz"
_ALWAYS_COMPLETE = ("race", "model", "report")
"""The defaults of these tables never clash with their other keys, so they can be written out."""


def recipe_text(recipe: Table) -> tuple[str, Arrays]:
    """The resolved recipe as TOML, and the arrays from Python that it refers to."""
    tables, arrays = plain_tables(recipe)
    return tomli_w.dumps(tables), arrays


def plain_tables(recipe: Table, complete: bool = False) -> tuple[dict[str, Any], Arrays]:
    """`complete` gives all defaults too, which cannot always be read back."""
    arrays: Arrays = {}

    def plain(value: Any, key: str) -> Any:
        if isinstance(value, Table):
            everything = complete or key in _ALWAYS_COMPLETE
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
            arrays[key] = Labelled.of(value).values
            return {"file": INLINE_ARRAYS, "name": key}
        return value if isinstance(value, str | int | float) else LIVE

    return plain(recipe, ""), arrays


def live_objects(value: Any, key: str = "") -> dict[str, Any]:
    """By dotted key, what came from Python and has to be handed back to a saved recipe."""
    if isinstance(value, Table | dict):
        parts = (live_objects(item, f"{key}.{k}".lstrip(".")) for k, item in dict(value).items())
        return {name: found for part in parts for name, found in part.items()}
    live = callable(value) or (hasattr(value, "__array__") and ".arguments." in key)
    return {key: value} if live else {}


def restore_problem(inputs: Inputs, arrays: Arrays) -> Problem:
    """The model comes from the recipe, and every number from the arrays."""
    saved = SavedProblem(arrays)
    prior, inputs.kept = saved.prior, saved.kept
    recipe, model = inputs.recipe, rebuilt_model(inputs, saved.forms, saved.initial_state)
    if recipe.prior.named:
        model.name_parameters(named_for(model, prior.layout))
    known = saved.tensors.get("truth"), saved.tensors.get("positions"), recipe.race.run_bytes
    return Problem(model, prior, saved.errors, *known, saved.kept, int(saved.kept.get("runs", 0)))
