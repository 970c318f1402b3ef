"""Which of a graph's scalars each tensor holds.

Each storage with traced values has a shadow that holds their numbers in the graph. A view is the
same view of the shadow, and a write in place is a write to it. A complex value takes two places.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrace.kernels.graph.nodes import Graph, Ids, Wires
from torchrace.torch_internals import tree_leaves


class Shadows:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        # Each storage is kept alive, or another could take its address.
        self._kept: dict[int, tuple[Any, Ids]] = {}

    def follows(self, values: Any) -> bool:
        tensors = (leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor))
        return any(tensor.untyped_storage()._cdata in self._kept for tensor in tensors)

    def read(self, value: Tensor | complex, part: int = 0) -> Wires:
        """The real `part` 0, or the imaginary `part` 1."""
        graph = self.graph
        if not isinstance(value, Tensor):
            return Wires(graph, graph.constant((value.real, value.imag)[part]))
        if part and not value.is_complex():
            return Wires(graph, graph.constant(np.zeros(value.shape)))
        if self.follows(value):
            found = Wires(
                graph, _view(self._kept[value.untyped_storage()._cdata][1], value, part).copy()
            )
        # Its parts are stored apart, so that one which is zero shows as such.
        elif value.is_complex():
            found = Wires(graph, graph.constant(_view(_numbers(value), value, part)))
        else:  # The whole storage is taken, so that its views share their constants.
            found = Wires(graph, _view(graph.constant(_numbers(value)), value, 0).copy())
        return -found if value.is_neg() != bool(part and value.is_conj()) else found

    def write(self, tensor: Tensor, ids: Ids, part: int = 0) -> None:
        storage = tensor.untyped_storage()
        if storage._cdata not in self._kept:
            covered = tensor.numel() * tensor.element_size() == storage.nbytes()
            before = _numbers(tensor)
            self._kept[storage._cdata] = (
                storage,
                self.graph.constant(np.zeros_like(before) if covered else before),
            )
        if tensor.is_floating_point() or tensor.is_complex():
            self.graph.precisions.add(tensor.dtype.to_real())
        fits = np.size(ids) == tensor.numel()
        place = _view(self._kept[storage._cdata][1], tensor, part)
        place[...] = np.reshape(ids, tensor.shape) if fits else ids


def _numbers(tensor: Tensor) -> Any:
    """All of its storage, as real float64 values."""
    whole = torch.empty(0, dtype=tensor.dtype.to_real(), device=tensor.device)
    return whole.set_(tensor.untyped_storage()).double().cpu().numpy()


def _view(whole: Any, tensor: Tensor, part: int) -> Any:
    width = 1 + tensor.is_complex()
    strides = [whole.itemsize * width * stride for stride in tensor.stride()]
    start = whole[width * tensor.storage_offset() + part :]
    return np.lib.stride_tricks.as_strided(start, tensor.shape, strides)
