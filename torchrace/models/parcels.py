"""Pickle users' code for other processes of the same run. Nothing stored on disk is a pickle."""

import io
import marshal
import threading
from _thread import LockType
from collections.abc import Iterator, Mapping
from importlib import import_module
from pickle import PicklingError
from types import CodeType
from typing import Any

import cloudpickle
import torch
from torch.nn.utils.parametrize import is_parametrized

from torchrace.models.reach import Part, reachable, unpicklable


class _LeftBehind:
    """It stands for an object that cannot be pickled, and says so if the model uses it."""

    def __init__(self, path: str) -> None:
        self._path = path

    def _used(self, *_: Any, **__: Any) -> Any:
        raise RuntimeError(
            f"the model uses `{self._path}`, which cannot be pickled for another process; "
            "make it inside the call, or run without workers and a timeout"
        )

    __call__ = __iter__ = __next__ = __getitem__ = __len__ = __enter__ = __exit__ = _used

    def __getattr__(self, name: str) -> Any:
        # Code that looks a model over asks for private names, and has to hear that there are none.
        return object.__getattribute__(self, name) if name.startswith("_") else self._used()


class _Exported(torch.nn.Module):
    """An exported program's code and weights, without its graph and its checks of the inputs."""

    def forward(self, *arguments: Any, **named: Any) -> Any:
        return vars(self)["code"](self, *arguments, **named)

    def _guards_fn(self, *_: Any) -> None: ...

    @staticmethod
    def state_of(program: torch.fx.GraphModule) -> dict[str, Any]:
        kept = "_parameters", "_buffers", "_in_spec", "_out_spec"
        state = {k: v for k, v in vars(program).items() if k in kept or torch.is_tensor(v)}
        modules = {k: v for k, v in program.named_children() if k != "_guards_fn"}
        return state | {"_modules": modules, "code": type(program).forward}


class _Pickler(cloudpickle.Pickler):
    left_behind: Mapping[int, str] = {}  # These are the paths of such objects, by their identity.

    def reducer_override(self, value: Any) -> Any:
        if id(value) in self.left_behind:
            return _LeftBehind, (self.left_behind[id(value)],)
        if isinstance(value, torch.fx.GraphModule) and hasattr(value, "_in_spec"):
            return _Exported, (), _Exported.state_of(value)
        if value is torch.ops:
            return import_module, ("torch.ops",)
        if isinstance(value, CodeType):  # cloudpickle drops the file's name, which tracebacks need.
            return marshal.loads, (marshal.dumps(value),)
        if isinstance(value, torch.jit.ScriptModule):
            torch.jit.save(value, file := io.BytesIO())
            return torch.jit.load, (io.BytesIO(file.getvalue()),)
        # torch refuses to pickle these.
        if isinstance(value, torch.nn.Module) and is_parametrized(value):
            return object.__new__, (type(value),), vars(value)
        if isinstance(value, LockType):
            return threading.Lock, ()
        return super().reducer_override(value)


def pack(value: object) -> bytes:
    try:
        return _pickled(value, {})
    except (TypeError, ValueError, PicklingError):
        return _pickled(value, {id(p.value): p.path for p in _hopeless(value)})


def _hopeless(value: object) -> Iterator[Part]:
    """cloudpickle manages some of what Python itself refuses."""
    for part in unpicklable(reachable(value, everywhere=True)):
        try:
            _pickled(part.value, {})
        except (TypeError, ValueError, PicklingError):
            yield part


def _pickled(value: object, left_behind: Mapping[int, str]) -> bytes:
    with io.BytesIO() as file:
        pickler = _Pickler(file)
        pickler.left_behind = left_behind
        pickler.dump(value)
        return file.getvalue()
