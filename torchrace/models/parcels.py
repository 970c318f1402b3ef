"""Pickle users' code for other processes of the same run. Nothing stored on disk is a pickle."""

import io
import marshal
import threading
from _thread import LockType
from types import CodeType
from typing import Any

import cloudpickle
import torch
from torch.nn.utils.parametrize import is_parametrized


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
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
    with io.BytesIO() as file:
        _Pickler(file).dump(value)
        return file.getvalue()
