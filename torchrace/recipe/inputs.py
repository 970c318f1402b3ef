"""Read the arrays and code that a recipe names, and remember which files they came from."""

import hashlib
import importlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrace import datafiles, limits
from torchrace.datafiles import Labelled, Selection, bounds, encoding
from torchrace.datafiles.dates import Dates, as_dates
from torchrace.datafiles.labelled import warn_unmatched
from torchrace.datafiles.reading import shaped
from torchrace.datafiles.shapes import Shape
from torchrace.errors import InputError, about, suggest, users_fault
from torchrace.models.modules import SCRIPT_SUFFIXES
from torchrace.recipe import checkpoints, usercode
from torchrace.recipe.loading import LoadedRecipe
from torchrace.tables import Recipe

LIVE = "<python object>"
"""This stands in the saved recipe for code that was passed from Python."""


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Inputs:
    def __init__(self, source: LoadedRecipe, copies: Mapping[Path, Path] | None = None) -> None:
        """`copies` stand in for code files that are gone."""
        self.name, self.recipe, self.about = source.name, source.recipe, source.about
        self.copies = copies or {}
        self.digests: dict[Path, str] = {}  # Every file that was read has one.
        self.code_files: dict[Path, bytes] = {}
        self.code_digests: dict[str, list[str]] = {}  # The set-up cache uses these, by key.
        # The model is built from these, and the run folder has them too.
        self.kept: dict[str, Tensor] = {}
        self._modules: dict[Path, tuple[ModuleType, list[Path]]] = {}
        warn_unmatched.cache_clear()

    def __getstate__(self) -> dict[str, Any]:
        """A result holds this and may be pickled, which imported modules cannot be."""
        return vars(self) | {"_modules": {}}

    def __copy__(self) -> "Inputs":
        """It keeps the modules, so that it builds the same model even if a file has changed."""
        found = object.__new__(Inputs)
        vars(found).update(vars(self), kept=dict(self.kept), digests=dict(self.digests))
        return found

    @classmethod
    def without_recipe(cls) -> "Inputs":
        """For a function's own arguments."""
        return cls(LoadedRecipe("arguments", Recipe.model_construct(), {"": "arguments"}))

    def array(self, key: str, value: Any, shape: Shape, allow: str = "") -> Tensor:
        """A float64 tensor; a lone number fills a vector. `allow` may hold "nan" or "inf"."""
        values = self.labelled(key, value, shape).values
        with self.about(key), about(value) if isinstance(value, str) else nullcontext():
            return self.checked(values, allow)

    def times(self, key: str, value: Any) -> Dates | Tensor:
        """`[time]` dates, or else numbers."""
        with self.about(key):
            found = value
            if isinstance(value, dict | str):
                found = datafiles.read(chosen := selection(value), (None,), dates=True).values
                self.remember(chosen.file)
            dates = as_dates(Labelled.of(found).values)
        return self.array(key, value, (None,)) if dates is None else dates

    def keep(self, key: str, read: Callable[[], Tensor]) -> Tensor:
        """`read()`, unless a run folder has given its result."""
        if key not in self.kept:
            self.kept[key] = read()
        return self.kept[key]

    def labelled(
        self,
        key: str,
        value: Any,
        shape: Shape,
        missing: Sequence[float | str] = (),
        grid: bool = False,
        side: str = "",
    ) -> Labelled:
        """Fill values become NaN. For `grid` and `side`, see `datafiles.read`."""
        with self.about(key):
            texts = tuple(m for m in missing if isinstance(m, str))
            if isinstance(value, dict | str):
                found = datafiles.read(chosen := selection(value), shape, texts, grid, side)
                self.remember(chosen.file)
            else:
                found = Labelled.of(value)
                if side:
                    found = replace(found, values=bounds.resolved_array(found.values, side, texts))
                if found.values.ndim == 0 and len(shape) == 1:
                    found = Labelled(np.broadcast_to(found.values, shape[0] or 1))
                found = shaped(found, shape, grid)
        for fill in (m for m in missing if not isinstance(m, str)):
            # It may have been stored in float32.
            filled = (found.values == fill) | (
                found.values == float(np.float32(min(max(fill, -3e38), 3e38)))
            )
            found.values[filled] = np.nan
        return found

    @staticmethod
    def checked(array: Any, allow: str = "") -> Tensor:
        bad = (np.isnan(array) & (allow != "nan")) | (np.isinf(array) & (allow != "inf"))
        if bad.any():
            place = ", ".join(str(index + 1) for index in np.argwhere(bad)[0])
            raise InputError(f"entry {place} is {array[bad][0]}; expected a finite number")
        if max(array.shape) > limits.DIMENSION:
            raise InputError(f"the limit is {limits.DIMENSION:,} values, got {max(array.shape):,}")
        return torch.from_numpy(np.ascontiguousarray(array))

    def remember(self, path: Path) -> None:
        self.digests[path] = file_digest(path)

    def exists(self, path: Path) -> bool:
        try:
            return path.is_file() or path in self.copies
        except (OSError, ValueError):  # An argument may be too long to be a file's name.
            return False

    def located(self, path: Path) -> Path:
        return path if path.is_file() else self.copies.get(path, path)

    def code_file(self, path: Path) -> bytes:
        with about(path):
            content = encoding.read_bytes(self.located(path), limits.TEXT_FILE_BYTES)
        self.code_files[path], self.digests[path] = content, hashlib.sha256(content).hexdigest()
        return content

    def code(self, key: str, reference: Any) -> Any:
        """The object that `"file.py:Name"` or `"package.module:Name"` names."""
        if callable(reference):
            return reference
        with self.about(key):
            if reference == LIVE:
                raise InputError(
                    "this was passed from Python, so pass it again: "
                    f"torchrace.resume(folder, settings={{{key!r}: ...}})"
                )
            if isinstance(reference, str) and reference.endswith(SCRIPT_SUFFIXES):
                content = self.code_file(Path(reference))
                self.code_digests[key] = [self.digests[Path(reference)]]
                return checkpoints.saved_module(content, reference)
            if not isinstance(reference, str) or ":" not in reference:
                raise InputError(f'expected "file.py:Name", got {reference!r}')
            place, _, name = reference.rpartition(":")
            module, files = self._import(place)
            self.code_digests[key] = [self.digests[file] for file in files]
            if not hasattr(module, name):
                defined = [n for n, value in vars(module).items() if callable(value)]
                raise InputError(f"{place} defines no {name!r}; {suggest(name, defined)}")
            if not callable(found := getattr(module, name)):
                raise InputError(f"expected {name} in {place} to be a class or a function")
            return found

    def _import(self, place: str) -> tuple[ModuleType, list[Path]]:
        if not place.endswith(".py"):
            with users_fault(f"importing {place}"):
                module = importlib.import_module(place)
            files = [Path(module.__file__)] if getattr(module, "__file__", None) else []  # type: ignore[arg-type]
            self.digests |= {file: file_digest(file) for file in files}
            return module, files
        path = Path(place)
        if path not in self._modules:
            source = self.code_file(path)
            with about(path):
                module, neighbours = usercode.import_file(self.located(path), source)
            for neighbour in neighbours:
                self.code_file(neighbour)
            self._modules[path] = module, [path, *neighbours]
        return self._modules[path]


def selection(value: str | dict[str, Any]) -> Selection:
    table = {"file": value} if isinstance(value, str) else value
    for option in table.keys() - Selection._fields or {"file"} - table.keys():
        raise InputError(
            f'expected {{ file = "...", name = "..." }}, and perhaps sheet; see {option!r}'
        )
    name, sheet = (None if table.get(key) is None else str(table[key]) for key in ("name", "sheet"))
    return Selection(Path(str(table["file"])), name, sheet)
