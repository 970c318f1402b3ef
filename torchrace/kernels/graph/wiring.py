"""Operations that only rearrange values, and so can be run on the scalars' numbers instead."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrace.kernels.graph.nodes import Unsupported, Wires
from torchrace.kernels.graph.shadows import Shadows
from torchrace.torch_internals import tree_map_only

_PLAIN = (
    *("cat", "stack", "roll", "flip", "repeat", "clone", "_unsafe_view"),
    *("slice_scatter", "select_scatter", "diagonal_scatter"),
    *(f"{kind}{n}d" for kind in ("reflection_pad", "replication_pad") for n in (1, 2, 3)),
    *(f"upsample_nearest{n}d" for n in (1, 2, 3)),
)
# This gives the place of the argument that holds the indices.
_INDEXED = dict.fromkeys(("index", "index_put", "take"), 1)
_INDEXED |= dict.fromkeys(("index_select", "gather", "index_copy", "scatter"), 2)
_INDEXED |= dict.fromkeys(("index_add", "scatter_add"), 2)


def covers(name: str) -> bool:
    return name in _PLAIN or name in _INDEXED


def rewired(shadows: Shadows, func: Any, name: str, args: Any, kwargs: Any, part: int) -> Wires:
    if "reduce" in kwargs or (name == "scatter" and not isinstance(args[3], Tensor)):
        raise Unsupported(f"it uses this form of `{name}`")
    indices = _INDEXED.get(name)
    if indices is not None and shadows.follows(args[indices]):
        return _looked_up(shadows, name, args, part)
    if name.endswith("_add") or (name == "index_put" and any(args[3:])):
        return _accumulated(shadows, name, args, kwargs, part)

    def numbers(tensor: Tensor) -> Tensor:
        return torch.from_numpy(shadows.read(tensor, part).ids.astype(np.float64))

    numbered = [
        arg if place == indices else tree_map_only(Tensor, numbers, arg)
        for place, arg in enumerate(args)
    ]
    return Wires(shadows.graph, func(*numbered, **kwargs).numpy().astype(np.int64))


def _looked_up(shadows: Shadows, name: str, args: Any, part: int) -> Wires:
    """Reading along one axis, as from a table by time."""
    table, index, axis = shadows.read(args[0], part), args[_INDEXED[name]], args[1]
    if name == "index":
        given = [place for place, entry in enumerate(index) if entry is not None]
        axis, index = given[0], index[given[0]] if len(given) == 1 else None
    elif name == "take":
        table, axis = Wires(table.graph, table.ids.ravel()), 0
    if (
        name not in ("index", "take", "index_select", "gather")
        or index is None
        or index.dtype == torch.bool
    ):
        raise Unsupported(f"its indices depend on values, in `{name}`")
    axis, places = axis % table.ids.ndim, shadows.read(index)
    if name == "gather":
        cut = (
            slice(None if dimension == axis else size) for dimension, size in enumerate(index.shape)
        )
        return table[tuple(cut)].looked_up(places, axis)
    shape = [-1 if dimension == axis else 1 for dimension in range(table.ids.ndim)]
    return table.looked_up(Wires(table.graph, places.ids.reshape(shape)), axis)


def _accumulated(shadows: Shadows, name: str, args: Any, kwargs: Any, part: int) -> Wires:
    target, (index, source) = args[0], args[1:3] if name == "index_put" else args[2:4]
    places, graph = torch.arange(target.numel()).view(target.shape), shadows.graph
    if name == "index_put":
        places = torch.ops.aten.index(places, index)
    else:
        places = (places.index_select if name == "index_add" else places.gather)(args[1], index)
    added = (kwargs.get("alpha", 1) * shadows.read(source, part)).ids
    added = added[tuple(map(slice, places.shape))] if name == "scatter_add" else added
    left, terms = places.numpy().ravel(), np.broadcast_to(added, places.shape).ravel()
    totals = shadows.read(target, part).ids.flatten()
    while len(left):  # Each turn adds at most one term to each place.
        distinct, firsts = np.unique(left, return_index=True)
        totals[distinct] = (Wires(graph, totals[distinct]) + Wires(graph, terms[firsts])).ids
        left, terms = np.delete(left, firsts), np.delete(terms, firsts)
    return Wires(graph, totals)
