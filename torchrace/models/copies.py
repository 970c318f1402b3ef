"""Copies of a module that work as it does, where `copy.deepcopy` would fail or mislead."""

import copy
import io
import logging
import threading
from collections.abc import Callable, Iterator
from functools import partial
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

from torchrace.models.reach import GENERATORS, SCALARS, global_names, reachable, unpicklable

T = TypeVar("T")
_SHARED = (ModuleType, io.IOBase, logging.Logger, type(threading.Lock()), type(threading.RLock()))


class Copier(Generic[T]):
    """A function that the root holds, such as `lambda x: self.net(x)`, refers to the copy."""

    def __init__(self, root: T, shares_generators: bool = False) -> None:
        self.root, parts = root, reachable(root)
        self.generators = [part.value for part in parts if isinstance(part.value, GENERATORS)]
        held_parts = [
            part.value for part in parts if part.held and not isinstance(part.value, SCALARS)
        ]
        shared = _SHARED + GENERATORS * shares_generators
        self.shared: dict[int, Any] = {
            id(value): value for value in held_parts if isinstance(value, shared)
        }
        uncopied = unpicklable([part for part in parts if part.held])
        self.shared |= {
            id(p.value): p.value for p in uncopied if not hasattr(p.value, "__deepcopy__")
        }
        self.tensors = [value for value in held_parts if isinstance(value, Tensor)]
        self.views = list(_views_of_parameters(self.tensors))
        self.viewed = {id(base) for _, base in self.views}
        self.held = {id(value) for value in held_parts}
        self.functions = [value for value in held_parts if isinstance(value, FunctionType)]

    def __reduce__(self) -> tuple[Any, ...]:
        return Copier, (self.root, any(isinstance(v, GENERATORS) for v in self.shared.values()))

    def __call__(self, convert: Callable[[Tensor], Tensor] | None = None) -> T:
        """`convert` changes every tensor, also those that are neither parameters nor buffers."""
        memo, pending = dict(self.shared), list[tuple[FunctionType, FunctionType]]()
        for tensor in (t for t in self.tensors if not nn.parameter.is_lazy(t)):
            plain = tensor.detach()
            changed = convert(plain) if convert else plain
            if changed is not plain or not tensor.is_leaf or id(tensor) in self.viewed:
                changed = changed.clone()
                if isinstance(tensor, nn.Parameter):
                    changed = nn.Parameter(changed, tensor.requires_grad)
                memo[id(tensor)] = changed
        for view, base in self.views:
            place = view.shape, view.stride(), view.storage_offset() - base.storage_offset()
            memo[id(view)] = memo[id(base)].detach().as_strided(*place)

        def followed(value: Any) -> Any:
            if isinstance(value, FunctionType) and id(value) not in memo:
                memo[id(value)] = value  # It stands for itself while its own parts are looked at.
                if self._refers(value, set()):
                    memo[id(value)] = self._blank(value)
                    pending.append((value, memo[id(value)]))
            return copy.deepcopy(value, memo) if self._refers(value, set()) else value

        for function in self.functions:
            followed(function)
        result = copy.deepcopy(self.root, memo)
        for scripted in (v for v in list(memo.values()) if isinstance(v, torch.jit.ScriptModule)):
            _mend(scripted, convert)
        while pending:
            old, new = pending.pop()
            for cell, new_cell in zip(old.__closure__ or (), new.__closure__ or (), strict=True):
                if new_cell is not cell:
                    new_cell.cell_contents = followed(cell.cell_contents)
            for name in self._globals(old):
                new.__globals__[name] = followed(old.__globals__[name])
            new.__defaults__ = old.__defaults__ and tuple(map(followed, old.__defaults__))
        return result

    def _refers(self, value: Any, seen: set[int]) -> bool:
        """Whether it is one of the root's own objects, or code that is bound to one."""
        if isinstance(value, MethodType):
            return id(value.__self__) in self.held
        if isinstance(value, partial):
            inner = [value.func, *value.args, *value.keywords.values()]
        elif isinstance(value, FunctionType):
            cells = [cell.cell_contents for cell in value.__closure__ or () if cell != CellType()]
            inner = [
                *cells,
                *(value.__defaults__ or ()),
                *map(value.__globals__.get, self._globals(value)),
            ]
        else:
            return id(value) in self.held and id(value) not in self.shared
        return id(value) not in seen and any(self._refers(v, seen | {id(value)}) for v in inner)

    def _globals(self, function: FunctionType) -> list[str]:
        values = {name: function.__globals__.get(name) for name in global_names(function.__code__)}
        return [
            k for k, v in values.items() if isinstance(v, nn.Module | Tensor) and id(v) in self.held
        ]

    def _blank(self, function: FunctionType) -> FunctionType:
        """With new cells and globals in the places of those that hold the root's own objects."""
        cells = tuple(
            CellType() if cell != CellType() and self._refers(cell.cell_contents, set()) else cell
            for cell in function.__closure__ or ()
        )
        names = dict(function.__globals__) if self._globals(function) else function.__globals__
        blank = FunctionType(function.__code__, names, function.__name__, None, cells)
        blank.__kwdefaults__ = function.__kwdefaults__
        return blank


def _views_of_parameters(tensors: list[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
    """Such as `self.a = self.rates[0]`, which follows the parameter when that is loaded."""
    dense = [t for t in tensors if not nn.parameter.is_lazy(t) and t.layout == torch.strided]
    whole = (t for t in dense if t.is_contiguous() and t.nbytes == t.untyped_storage().nbytes() > 0)
    bases = {t.untyped_storage().data_ptr(): t for t in whole if isinstance(t, nn.Parameter)}
    for view in (t for t in dense if not isinstance(t, nn.Parameter)):
        base = bases.get(view.untyped_storage().data_ptr())
        if base is not None and base.dtype == view.dtype:
            yield view, base


def _mend(scripted: nn.Module, convert: Callable[[Tensor], Tensor] | None) -> None:
    """TorchScript makes its own copy, whose parameters autograd ties to the original's."""
    for module in scripted.modules():
        for name, tensor in [
            *module.named_parameters(recurse=False),
            *module.named_buffers(recurse=False),
        ]:
            plain = convert(tensor.detach()) if convert else tensor.detach()
            setattr(module, name, plain.requires_grad_(tensor.requires_grad))
