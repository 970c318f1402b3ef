"""All that a module's code can reach, and whether a call has changed any of it."""

import dis
import operator
import pickle
import random
import sys
import zlib
from collections import deque
from collections.abc import Iterator
from functools import cache, lru_cache, partial
from itertools import count, islice
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchrace import torch_internals
from torchrace.errors import is_library

SCALARS = (bool, int, float, complex, str, bytes, type(None), np.generic)
GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
CODE = (FunctionType, type, ModuleType)
"""What lies behind these is shared by all copies."""
MOST_ITEMS, MOST_PARTS = 1000, 200_000
"""More items than this in one container, or more parts in all, are data and not state."""
_FOREIGN = sys.stdlib_module_names | {"torch", "numpy", "scipy", "numba", "pandas", "torchrace"}
_TABLES = ("_parameters", "_buffers", "_modules")


class Part(NamedTuple):
    path: str
    value: Any
    held: bool  # The root holds it; otherwise it is a global, in a closure, or a class's.


def reachable(root: object, everywhere: bool = False) -> list[Part]:
    """Breadth first, and the root's own parts before the others.

    With `everywhere`, torchrace's own objects are looked into as well.
    """
    queues, seen = (deque([Part("", root, True)]), deque[Part]()), set()
    found: list[Part] = []
    while any(queues) and len(found) < MOST_PARTS:
        path, value, by_root = part = (queues[0] or queues[1]).popleft()
        if id(value) in seen and not isinstance(value, SCALARS):
            continue
        seen.add(id(value))
        found.append(part)
        for name, inner in _parts(value, by_root, everywhere):
            held = by_root and not isinstance(value, CODE)
            place = name if isinstance(value, FunctionType) else f"{path}{name}".lstrip(".")
            queues[not held].append(Part(place, inner, held))
    return found


def unpicklable(parts: list[Part]) -> list[Part]:
    """Those that Python can neither copy nor pickle, such as a generator or a connection."""
    found, plain = [], (*SCALARS, *CODE, Tensor, np.ndarray, nn.Module, dict, list, tuple)
    for part in (part for part in parts if not isinstance(part.value, plain)):
        try:
            part.value.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
        except (TypeError, ValueError, RuntimeError, pickle.PicklingError):
            found.append(part)
    return found


def _parts(value: Any, held: bool, everywhere: bool) -> Iterator[tuple[str, Any]]:
    if isinstance(value, (*SCALARS, Tensor, ModuleType)):
        return
    if isinstance(value, dict):
        yield from ((f"[{key!r}]", item) for key, item in islice(value.items(), MOST_ITEMS))
    elif isinstance(value, list | tuple | deque):
        yield from ((f"[{index}]", item) for index, item in enumerate(islice(value, MOST_ITEMS)))
    elif isinstance(value, MethodType):
        yield from (("", value.__self__), ("", value.__func__))
    elif isinstance(value, partial):
        yield from (("", inner) for inner in (value.func, value.args, value.keywords))
    elif isinstance(value, staticmethod | classmethod | property):
        yield "", value.fget if isinstance(value, property) else value.__func__
    elif isinstance(value, FunctionType):
        yield from _free_values(value)
    elif isinstance(value, type):
        for kind in (kind for kind in value.__mro__ if not _foreign(kind)):
            named = vars(kind).items()
            yield from ((f".{k}", v) for k, v in named if k == "__call__" or k[:2] != "__")
    elif (
        isinstance(value, nn.Module | SimpleNamespace)
        or not _foreign(type(value), held)
        or (everywhere and type(value).__module__.startswith("torchrace."))
    ):
        named = getattr(value, "__dict__", {}).items()
        for table in (getattr(value, name, {}) for name in _TABLES if isinstance(value, nn.Module)):
            yield from ((f".{name}", item) for name, item in table.items())
        yield from ((f".{name}", item) for name, item in named if name not in _TABLES)
        yield "", type(value)


def _foreign(code: Any, held: bool = False) -> bool:
    """Whether it is a library's. What the root holds of any but the usual ones may be its state."""
    name = getattr(code, "__module__", None) or ""
    return name.partition(".")[0] in _FOREIGN if held else _installed(name)


@cache
def _installed(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None)
    return module.partition(".")[0] in _FOREIGN or (module != "__main__" and is_library(file or ""))


def _free_values(function: FunctionType) -> Iterator[tuple[str, Any]]:
    code = function.__code__
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        if name != "__class__" and cell != type(cell)():  # An empty cell has no contents.
            yield name, cell.cell_contents
    if _foreign(function):
        return
    yield f"the defaults of {function.__name__}", function.__defaults__
    for name in global_names(code):
        yield name, (value := function.__globals__.get(name))
        if isinstance(value, ModuleType) and not _installed(value.__name__):
            yield from ((f"{name}.{key}", vars(value).get(key)) for key in code.co_names)


@lru_cache(4096)
def global_names(code: CodeType) -> list[str]:
    loaded = [step.argval for step in dis.get_instructions(code) if step.opname.endswith("_GLOBAL")]
    nested = (global_names(inner) for inner in code.co_consts if isinstance(inner, CodeType))
    return list(dict.fromkeys(sum(nested, loaded)))


class Snapshot:
    """The state within a module's reach. Random generators are no part of it."""

    def __init__(self, root: object) -> None:
        self.root, self.parts = root, reachable(root)
        self.contents = [_content(part.value) for part in self.parts]

    def changes(self, writes: bool = True) -> list[Part]:
        """What differs now. With `writes`, a tensor that was given the same values counts too."""
        before = {(p.path, p.held): (p, c) for p, c in zip(self.parts, self.contents, strict=True)}
        now = {(part.path, part.held): part for part in reachable(self.root)}
        found = []
        for place, part in now.items():
            old, content = before.get(place, (None, ()))
            depth = 2 if writes else 1
            replaced = (
                writes and isinstance(part.value, Tensor) and old and old.value is not part.value
            )
            if replaced or content[:depth] != _content(part.value)[:depth]:
                found.append(part)
        return found


def _content(value: Any) -> tuple[Any, ...]:
    """A digest of its values; and for a tensor, how often it was written."""
    if isinstance(value, Tensor):
        if value.layout != torch.strided or torch_internals.is_transformed(value):
            return None, torch_internals.version(value)
        flat = value.detach().resolve_conj().cpu().contiguous().flatten()
        return zlib.crc32(flat.view(torch.uint8).numpy().data), torch_internals.version(value)
    if isinstance(value, np.ndarray):
        return (zlib.crc32(value.tobytes()),)
    if isinstance(value, (*SCALARS, count)):
        return (repr(value),)
    plain = isinstance(value, dict | list | set | deque | Iterator)
    return (operator.length_hint(value) if plain else None,)
