"""Run a function once, and follow every scalar through torch's dispatcher."""

from collections.abc import Callable
from functools import partial
from numbers import Number
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchrace.kernels.graph import wiring
from torchrace.kernels.graph.complex import COMPLEX_RULES, Pair
from torchrace.kernels.graph.fourier import TRANSFORMS
from torchrace.kernels.graph.hashing import random_word
from torchrace.kernels.graph.nodes import Graph, Ids, Unsupported, Wires
from torchrace.kernels.graph.rules import LOGICAL, RULES, converted
from torchrace.kernels.graph.shadows import Shadows
from torchrace.torch_internals import (
    DispatchMode,
    decomposition_table,
    overload,
    tree_leaves,
    tree_map_only,
    without_dispatch_modes,
)

_SHAPE_ONLY = (
    *("zeros_like", "ones_like", "empty_like", "full_like"),
    *("new_zeros", "new_ones", "new_empty", "new_full", "new_empty_strided"),
)
_READING = ("numpy", "tolist", "item", "__array__", "__bool__", "__float__", "__int__", "__index__")
_VALUE_DEPENDENT = ("_local_scalar_dense", "is_nonzero", "equal", "nonzero", "masked_select")
_WRITES = ("copy", "copy_to", "fill", "zero")
_CASTS = ("_to_copy", "convert_element_type")
_LINEAR = ("neg", "sum", "mean", "cumsum", "constant_pad_nd")
"""These operations act on each part of a complex number by itself."""


def trace(graph: Graph, function: Callable[..., Any], *inputs: tuple[Tensor, Ids]) -> Ids:
    """The scalars of `function`'s result, given example tensors and the scalars they stand for."""
    shadows = Shadows(graph)
    examples = [example.clone() for example, _ in inputs]
    for example, (_, ids) in zip(examples, inputs, strict=True):
        shadows.write(example, ids)
    with torch.no_grad(), _Escapes(shadows), _Tracer(shadows):
        result = function(*examples)
    return shadows.read(result).ids


class _Escapes(TorchFunctionMode):
    """Values that leave torch pass no dispatcher, and would be frozen into the kernel."""

    def __init__(self, shadows: Shadows) -> None:
        super().__init__()
        self.shadows = shadows

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, follows = getattr(func, "__name__", ""), self.shadows.follows
        if func is random_word:
            with without_dispatch_modes():
                first, *others = map(self.shadows.read, args)
                self.shadows.write(word := func(*args), first.apply("hash", *others).ids)
            return word
        if name == "__getitem__" and follows(args[1]):
            return _indexed(*args)
        if name in _READING and follows(args[0]):
            flow = (
                "its control flow depends on values" if name == "__bool__" else "values leave torch"
            )
            raise Unsupported(f"{flow}, in `Tensor.{name}`")
        making = name in ("tensor", "as_tensor", "new_tensor") and args
        if making and isinstance(args[-1], list | tuple) and follows(args[-1]):
            raise Unsupported(f"values leave torch, in `torch.{name}`; use `torch.stack`")
        return func(*args, **kwargs or {})


def _indexed(table: Tensor, index: Any) -> Tensor:
    """torch would read a lone whole number on the host, but not a vector of one."""
    parts = index if isinstance(index, tuple) else (index,)
    if any(isinstance(p, Tensor) and (p.ndim or p.dtype == torch.bool) for p in parts):
        return table[index]
    shape = table[tuple(0 if isinstance(p, Tensor) else p for p in parts)].shape
    return table[tuple(p[None] if isinstance(p, Tensor) else p for p in parts)].reshape(shape)


class _Tracer(DispatchMode):
    def __init__(self, shadows: Shadows) -> None:
        super().__init__()
        self.shadows = shadows

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise Unsupported(f"it draws random numbers, in `{name}`")
        if not self.shadows.follows((args, kwargs)) or name in _SHAPE_ONLY:
            result = func(*args, **kwargs)
            # Uninitialised values would make the digest vary.
            return result.zero_() if "empty" in name else result
        if name in _VALUE_DEPENDENT:
            raise Unsupported(f"its control flow or its shapes depend on values, in `{name}`")
        if name == "to":  # It counts as a view, though it may convert.
            return self._decomposed(func, name, args, kwargs)
        if func.is_view or torch.Tag.inplace_view in func.tags:
            result = func(*args, **kwargs)
            if any(v.dtype.to_real() != args[0].dtype.to_real() for v in tree_leaves(result)):
                raise Unsupported(f"it reinterprets bits, in `{name}`")
            return result
        options = {key: value for key, value in kwargs.items() if key != "out"}
        found = self._scalars(func, name.removesuffix("_"), args, options)
        if found is None:
            return self._decomposed(func, name, args, kwargs)
        result = func(*args, **kwargs)
        parts = found.parts if isinstance(found, Pair) else (found, found.lifted(0.0))
        for part, wires in enumerate(parts[: 1 + result.is_complex()]):
            self.shadows.write(result, wires.ids, part)
        return result

    def _scalars(self, func: Any, name: str, args: Any, kwargs: Any) -> Pair | Wires | None:
        """Those of the result, unless the operation has to be decomposed."""
        read = self.shadows.read

        def pair(value: Any) -> Pair:
            return Pair(read(value), read(value, 1))

        if name in TRANSFORMS:
            return TRANSFORMS[name](pair(args[0]), *args[1:])
        values = (v for v in tree_leaves(args) if isinstance(v, Tensor | complex))
        paired = any(isinstance(v, complex) or v.is_complex() for v in values)
        if name in ("complex", "polar") or (paired and name in COMPLEX_RULES):
            pairs = (pair(v) if isinstance(v, Tensor | Number) else v for v in args)
            return COMPLEX_RULES[name](*pairs, **kwargs)
        if not paired:
            return self._part(func, name, args, kwargs, 0)
        if name not in (*_WRITES, *_CASTS, *_LINEAR) and not wiring.covers(name):
            return None
        re, im = (self._part(func, name, args, kwargs, part) for part in (0, 1))
        return re and im and Pair(re, im)

    def _part(self, func: Any, name: str, args: Any, kwargs: Any, part: int) -> Wires | None:
        read = partial(self.shadows.read, part=part)
        if name in _WRITES:
            source = args[1] if args[1:] else 0.0
            same = isinstance(source, Tensor) and source.dtype == args[0].dtype
            return read(source) if same else converted(read(source), args[0].dtype.to_real())
        if name in _CASTS:
            dtype = kwargs.get("dtype") or (args[1] if args[1:] else args[0].dtype)
            return converted(read(args[0]), dtype.to_real())
        if wiring.covers(name):
            return wiring.rewired(self.shadows, func, name, args, kwargs, part)
        if name in ("max", "min") and overload(func) != "dim":
            name = f"{name}imum" if args[1:] else f"a{name}"
        truths = isinstance(args[0], Tensor) and args[0].dtype == torch.bool
        if (rule := (truths and LOGICAL.get(name)) or RULES.get(name)) is None:
            return None
        rest, kwargs = tree_map_only(Tensor, read, (args[1:], kwargs))
        return rule(read(args[0]), *rest, **kwargs)

    def _decomposed(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        if func.namespace == "prims" or func not in decomposition_table:
            with self:
                result = func.decompose(*args, **kwargs)
            if result is NotImplemented:
                raise Unsupported(f"it uses `{name}`")
            return result
        with self:
            return decomposition_table[func](*args, **kwargs)
