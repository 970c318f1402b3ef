"""Run a function once, and follow every scalar through torch's dispatcher.

Each storage that holds traced values has a shadow that holds their numbers in the graph. A view
is the same view of the shadow, and a write in place is a write to it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchrace.kernels.graph.nodes import Graph, Ids, Unsupported, Wires
from torchrace.kernels.graph.rules import LOGICAL, RULES

# These only rearrange their floating-point arguments, so they can be run on the numbers instead.
_WIRING = (
    *("cat", "stack", "roll", "flip", "repeat", "clone", "_unsafe_view", "upsample_nearest1d"),
    *("slice_scatter", "select_scatter", "diagonal_scatter"),
    *("reflection_pad1d", "reflection_pad2d", "replication_pad1d", "replication_pad2d"),
)
# So do these, given the argument that holds their indices.
_INDEXED = dict.fromkeys(("index", "index_put", "take"), 1)
_INDEXED |= dict.fromkeys(("index_select", "gather", "index_copy", "scatter"), 2)
_SHAPE_ONLY = (
    *("zeros_like", "ones_like", "empty_like", "full_like"),
    *("new_zeros", "new_ones", "new_empty", "new_full", "new_empty_strided"),
)
_READING = ("numpy", "tolist", "item", "__array__", "__bool__", "__float__", "__int__", "__index__")
_VALUE_DEPENDENT = ("_local_scalar_dense", "is_nonzero", "equal", "nonzero", "masked_select")


def trace(graph: Graph, function: Callable[..., Any], *inputs: tuple[Tensor, Ids]) -> Ids:
    """The scalars of `function`'s result, given example tensors and the scalars they stand for."""
    tracer = _Tracer(graph)
    examples = [example.clone() for example, _ in inputs]
    for example, (_, ids) in zip(examples, inputs, strict=True):
        tracer.write(example, ids)
    with torch.no_grad(), _Escapes(tracer), tracer:
        result = function(*examples)
    return tracer.read(result)


class _Escapes(TorchFunctionMode):
    """Values that leave torch pass no dispatcher, and would be frozen into the kernel."""

    def __init__(self, tracer: "_Tracer") -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in _READING and self.tracer.follows(args[0]):
            flow = (
                "its control flow depends on values" if name == "__bool__" else "values leave torch"
            )
            raise Unsupported(f"{flow}, in `Tensor.{name}`")
        making = name in ("tensor", "as_tensor", "new_tensor") and args
        if making and isinstance(args[-1], list | tuple) and self.tracer.follows(args[-1]):
            raise Unsupported(f"values leave torch, in `torch.{name}`; use `torch.stack`")
        return func(*args, **kwargs or {})


class _Tracer(TorchDispatchMode):
    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph = graph
        self._shadows: dict[int, tuple[Any, Ids]] = {}  # a storage is kept, or its address recurs

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # nothing here is compiled, and importing it takes seconds

    def follows(self, values: Any) -> bool:
        tensors = (leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor))
        return any(tensor.untyped_storage()._cdata in self._shadows for tensor in tensors)

    def _view(self, tensor: Tensor) -> Ids:
        shadow = self._shadows[tensor.untyped_storage()._cdata][1]
        strides = [8 * stride for stride in tensor.stride()]
        return np.lib.stride_tricks.as_strided(
            shadow[tensor.storage_offset() :], tensor.shape, strides
        )

    def read(self, tensor: Tensor) -> Ids:
        if self.follows(tensor):
            return self._view(tensor).copy()
        if tensor.is_complex():
            raise Unsupported("it uses complex numbers")
        # The whole storage, so that its views share their constants.
        whole = self._constants(tensor)
        strides = [8 * stride for stride in tensor.stride()]
        return np.lib.stride_tricks.as_strided(
            whole[tensor.storage_offset() :], tensor.shape, strides
        ).copy()

    def _constants(self, tensor: Tensor) -> Ids:
        whole = tensor.new_empty(0).set_(tensor.untyped_storage())
        return self.graph.constant(whole.detach().double().numpy())

    def write(self, tensor: Tensor, ids: Ids) -> None:
        storage = tensor.untyped_storage()
        if storage._cdata not in self._shadows:
            covered = tensor.numel() * tensor.element_size() == storage.nbytes()
            before = np.zeros(tensor.numel(), np.int64) if covered else self._constants(tensor)
            self._shadows[storage._cdata] = storage, before
        fits = np.size(ids) == tensor.numel()
        self._view(tensor)[...] = np.reshape(ids, tensor.shape) if fits else ids

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise Unsupported(f"it draws random numbers, in `{name}`")
        if not self.follows((args, kwargs)) or name in _SHAPE_ONLY:
            return func(*args, **kwargs)
        if name in _VALUE_DEPENDENT:
            raise Unsupported(f"its control flow or its shapes depend on values, in `{name}`")
        if func.is_view or torch.Tag.inplace_view in func.tags:
            result = func(*args, **kwargs)
            if any(view.dtype != args[0].dtype for view in tree_leaves(result)):
                raise Unsupported(f"it reinterprets bits, in `{name}`")
            return result
        ids = self._scalars(
            func, name.removesuffix("_"), args, {k: v for k, v in kwargs.items() if k != "out"}
        )
        if ids is None:
            return self._decomposed(func, name, args, kwargs)
        result = func(*args, **kwargs)
        self.write(result, ids)
        return result

    def _scalars(self, func: Any, name: str, args: Any, kwargs: Any) -> Ids | None:
        """Those of the result, unless the operation has to be decomposed."""
        if name in ("copy", "copy_to", "fill", "zero"):
            return self._wires(args[1] if args[1:] else 0.0).ids
        if name in ("index_add", "scatter_add") or (name == "index_put" and any(args[3:])):
            return self._accumulated(name, args, kwargs)
        if name in _WIRING or name in _INDEXED:
            return self._rewired(func, name, args, kwargs)
        if name in ("max", "min") and func._overloadname != "dim":
            name = f"{name}imum" if args[1:] else f"a{name}"
        truths = isinstance(args[0], Tensor) and args[0].dtype == torch.bool
        if (rule := (truths and LOGICAL.get(name)) or RULES.get(name)) is None:
            return None
        args, kwargs = tree_map_only(Tensor, self._wires, (args, kwargs))
        return rule(self._wires(args[0]), *args[1:], **kwargs).ids

    def _wires(self, value: Any) -> Wires:
        if isinstance(value, Wires):
            return value
        return Wires(
            self.graph,
            self.read(value) if isinstance(value, Tensor) else self.graph.constant(value),
        )

    def _rewired(self, func: Any, name: str, args: Any, kwargs: Any) -> Ids:
        if "reduce" in kwargs or (name == "scatter" and not isinstance(args[3], Tensor)):
            raise Unsupported(f"it uses this form of `{name}`")
        indices = _INDEXED.get(name)
        if indices is not None and self.follows(args[indices]):
            raise Unsupported(f"its indices depend on values, in `{name}`")

        def numbers(tensor: Tensor) -> Tensor:
            return torch.from_numpy(self.read(tensor).astype(np.float64))

        numbered = [
            arg if place == indices else tree_map_only(Tensor, numbers, arg)
            for place, arg in enumerate(args)
        ]
        result: Ids = func(*numbered, **kwargs).numpy().astype(np.int64)
        return result

    def _accumulated(self, name: str, args: Any, kwargs: Any) -> Ids:
        target, (index, source) = args[0], args[1:3] if name == "index_put" else args[2:4]
        if self.follows(index):
            raise Unsupported(f"its indices depend on values, in `{name}`")
        places = torch.arange(target.numel()).view(target.shape)
        if name == "index_put":
            places = torch.ops.aten.index(places, index)
        else:
            places = (places.index_select if name == "index_add" else places.gather)(args[1], index)
        added = (kwargs.get("alpha", 1) * self._wires(source)).ids
        added = added[tuple(map(slice, places.shape))] if name == "scatter_add" else added
        left, terms = places.numpy().ravel(), np.broadcast_to(added, places.shape).ravel()
        totals = self.read(target).ravel()
        while len(left):  # one term for each place at a time
            own, firsts = np.unique(left, return_index=True)
            totals[own] = (Wires(self.graph, totals[own]) + Wires(self.graph, terms[firsts])).ids
            left, terms = np.delete(left, firsts), np.delete(terms, firsts)
        return totals

    def _decomposed(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        if func.namespace == "prims" or func not in decomposition_table:
            with self:
                result = func.decompose(*args, **kwargs)
            if result is NotImplemented:
                raise Unsupported(f"it uses `{name}`")
            return result
        with self:
            return decomposition_table[func](*args, **kwargs)
