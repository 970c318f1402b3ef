"""Read a recipe: follow `extends`, apply overrides, and validate it."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from torchrace import limits
from torchrace.datafiles import encoding
from torchrace.errors import InputError, about, suggest
from torchrace.models.modules import SCRIPT_SUFFIXES, is_module
from torchrace.recipe import builtin
from torchrace.tables import Recipe
from torchrace.tables.base import explained, plain
from torchrace.tables.data import ESTIMATE, NOISE_KEYS

Tables = dict[str, Any]
Origins = dict[str, str]
"""The file that set each dotted key."""

_REPLACED = ("data", "prior", "cases", "initial_state", "parameterization", "methods")
_FILE_KEYS = {
    *("observations", "truth", *NOISE_KEYS, "mean", "sd", "covariance", "samples"),
    *("lower", "upper", "factor", "unknowns", "data", "folder", "file", "ekp_file"),
    *(
        "runs",
        "parameters",
        "outputs",
        "series",
        "model_error",
        "times",
        "inputs",
        "weights",
        "output_sd",
    ),
}
_UNTOUCHED = ("arguments", "templates", "output_file")
"""Paths in these tables are not relative to the recipe."""
_CODE_KEYS = {
    "module",
    "tendency",
    "step",
    "observables",
    "statistics",
    "function",
    "name",
    "method",
    "read_outputs",
}


@dataclass(frozen=True)
class LoadedRecipe:
    """A valid recipe, and where its keys came from."""

    name: str
    recipe: Recipe
    origins: Origins

    def about(self, key: str) -> AbstractContextManager[None]:
        """Name the file and the key in any `InputError` raised inside."""
        return about(f"{_origin(self.origins, key)}: {key}")


def load(
    recipe: str | os.PathLike[str] | None,
    tables: Mapping[str, Any] | None = None,
    settings: Mapping[str, Any] | None = None,
) -> LoadedRecipe:
    """`tables` act like a recipe that extends `recipe`; `settings` then change single keys."""
    merged: Tables = {}
    given = plain(tables or {})
    if callable(code := given.get("model")):
        given["model"] = {"kind": "torch" if is_module(code) else "function", "function": code}
    origins, name = {"": "arguments"}, _model_name(given.get("model"))
    if recipe is not None:
        path = locate(os.fspath(recipe), Path())
        for parent, content in _lineage(path):
            _merge(merged, _anchored(content, parent.parent), origins, _shown(parent))
        origins[""], name = _shown(path), _name(path)
    _merge(merged, _anchored(given, Path()), origins, "arguments")
    for key, value in (settings or {}).items():
        with about(f"--set {key}"):
            _assign(merged, key.split("."), plain(value))
        origins[key] = "--set"
    try:
        return LoadedRecipe(name, Recipe.model_validate(_anchored(merged, Path())), origins)
    except ValidationError as invalid:
        messages = dict.fromkeys(_message(*error, origins) for error in explained(invalid, merged))
        raise InputError("\n".join(list(messages)[:8])) from None


def parse_setting(text: str) -> tuple[str, Any]:
    """`KEY=VALUE`, where the value is TOML or else plain text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set: expected KEY=VALUE, got {text!r}")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return key.strip(), value.strip()


def locate(reference: str, folder: Path, child: Path | None = None) -> Path:
    path, shipped = folder / os.path.expanduser(reference), builtin.paths()
    # `extends = "l63"` means the built-in one, whatever lies beside the recipe.
    if reference in shipped and (child or not os.path.isfile(path)):
        return shipped[reference]
    if os.path.isfile(path):
        return path
    if os.path.isfile(path / "recipe.toml"):
        return path / "recipe.toml"
    hint = suggest(Path(reference).stem, shipped)
    raise InputError(f"{reference}: no such file or built-in recipe; {hint}")


def _lineage(path: Path) -> Iterator[tuple[Path, Tables]]:
    """Each recipe's file and content, the oldest ancestor first."""
    chain: dict[Path, Tables] = {}
    while True:
        with about(_shown(path)):
            chain[path.resolve()] = content = parse_toml(path)
            parent = content.pop("extends", None)
            if parent is None:
                return reversed(chain.items())
            with about("extends"):
                if not isinstance(parent, str):
                    raise InputError(f"expected a name or a path, got {parent!r}")
                path = locate(parent, path.parent, path)
                if path.resolve() in chain:
                    raise InputError(f"{parent!r} leads back to itself")
                if len(chain) > limits.EXTENDS_DEPTH:
                    raise InputError(f"the limit is {limits.EXTENDS_DEPTH} levels")


def parse_toml(path: Path) -> Tables:
    content = encoding.read_bytes(path, limits.RECIPE_BYTES)
    try:
        return tomllib.loads(encoding.decode(content))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"not valid TOML: {error}") from None


def _merge(merged: Tables, child: Tables, origins: Origins, origin: str) -> None:
    for key, value in child.items():
        old: Any = merged.get(key)
        both = isinstance(old, dict) and isinstance(value, dict)
        if both and key == "model" and value.get("kind", old.get("kind")) != old.get("kind"):
            both = False  # Another kind of model shares nothing with this one.
            for table in ("parameterization", "initial_state"):
                if table not in child:
                    merged.pop(table, None)
        if both and key == "data" and _inherits_truth(merged, child):
            value = {"truth": old["truth"], **value}
        merged[key] = old | value if both and key not in _REPLACED else value
        origins[key] = origin
        for inner in value if isinstance(value, dict) else ():
            origins[f"{key}.{inner}"] = origin


def _inherits_truth(merged: Tables, child: Tables) -> bool:
    """A formula or constants hold for any data; fitted weights and files only for their own."""
    truth, model = merged["data"].get("truth"), child.get("model", {})
    if truth is None or "model" in child["data"] or (isinstance(model, dict) and "kind" in model):
        return False
    if not child["data"].keys() & {"observations", "series", "groups"}:
        return True
    table = child.get("parameterization", merged.get("parameterization", {}))
    fitted = isinstance(table, dict) and (table.get("kind") == "module" or "module" in table)
    return not (fitted or isinstance(truth, str) or (isinstance(truth, dict) and "file" in truth))


def _anchored(value: Any, folder: Path, key: str = "") -> Any:
    """`value` with its paths made absolute, so that they outlive merging."""
    if isinstance(value, dict) and key not in _UNTOUCHED:
        if value.get("kind") == "command":
            value = {"folder": ".", **value}
        # The keys of these tables are the user's own.
        named = key in ("parameters", "groups", "networks", "outputs", "inputs")
        named &= not isinstance(value.get("file"), str)
        each = key if key in _FILE_KEYS - {"parameters"} else ""
        return {k: _anchored(item, folder, each if named else k) for k, item in value.items()}
    if isinstance(value, list) and key == "methods":
        return [_anchored(item, folder, "method") for item in value]
    if (
        isinstance(value, str)
        and key in ("noise_sd", "model_error")
        and value.strip().lower() == ESTIMATE
    ):
        return ESTIMATE
    if isinstance(value, str) and (key in _FILE_KEYS or (key in _CODE_KEYS and _names_file(value))):
        return os.path.abspath(folder / os.path.expanduser(value.replace("\\", "/")))
    return value


def _names_file(code: str) -> bool:
    return ".py:" in code or code.endswith(SCRIPT_SUFFIXES)


def _assign(table: Any, path: list[str], value: Any) -> None:
    key: Any = path[0]
    if isinstance(table, list):  # Methods go by position or by label.
        labels = [str(m.get("label", m.get("name")) if isinstance(m, dict) else m) for m in table]
        positions = {name: i for i, label in enumerate(labels) for name in (label, str(i))}
        if key not in positions:
            raise InputError(f"no entry {key!r}; {suggest(key, labels)}")
        key = positions[key]
    elif not isinstance(table, dict):
        raise InputError(f"cannot set {key!r} in {table!r}, which is not a table")
    if len(path) == 1:
        table[key] = value
        return
    inner = table[key] if isinstance(table, list) else table.setdefault(key, {})
    if isinstance(inner, str) and (key == "method" or isinstance(table, list)):
        inner = table[key] = {"name": inner}
    _assign(inner, path[1:], value)


def _message(key: str, cause: str, origins: Origins) -> str:
    unknown = re.match(r"unknown key '(.*?)'", cause)
    origin = _origin(origins, f"{key}.{unknown[1]}".lstrip(".") if unknown else key)
    return ": ".join(filter(None, (origin, key, cause)))


def _origin(origins: Origins, key: str) -> str:
    while key not in origins:
        key = key[: max(0, key.rfind("."), key.rfind("["))]
    return origins[key]


def _shown(path: Path) -> str:
    absolute = path.resolve()
    return str(
        absolute.relative_to(Path.cwd()) if absolute.is_relative_to(Path.cwd()) else absolute
    )


def _model_name(table: Any) -> str:
    """What a run without a recipe is called: the name of its function or its module's class."""
    for code in filter(callable, table.values() if isinstance(table, dict) else ()):
        if (name := getattr(code, "__name__", type(code).__name__)).isidentifier():
            return str(name)
    return "python"


def _name(path: Path) -> str:
    shipped = {found: name for name, found in builtin.paths().items()}
    stem = path.resolve().parent.name if path.name == "recipe.toml" else path.stem
    return shipped.get(path.resolve(), stem)
