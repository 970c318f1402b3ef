"""Keep an index that is out of range away from the GPU.

On the CPU it raises an error, and costs one member. On CUDA it trips an assertion, after which the
process cannot use the card again.
"""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchrace.torch_internals import is_transformed, tree_leaves, tree_map_only

_INDEXING = {
    *("getitem", "setitem", "take", "take_along_dim", "put", "gather", "embedding", "one_hot"),
    *(f"index_{verb}" for verb in ("select", "put", "add", "copy", "fill", "reduce")),
    *("scatter", "scatter_add", "scatter_reduce"),
}


class IndicesRehearsed(TorchFunctionMode):
    """An operation with indices on the GPU is first tried on the CPU, with blanks for its values.

    In a `batched` call, the indices that all members share are left alone: a plain call has tried
    them. `varying` tells whether there were any others.
    """

    def __init__(self, batched: bool) -> None:
        super().__init__()
        self.batched, self.varying = batched, False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        given = args, kwargs or {}
        if getattr(func, "__name__", "").strip("_") in _INDEXING:
            indices = [leaf for leaf in tree_leaves(given) if self._may_be_out_of_range(leaf)]
            self.varying |= bool(indices)
            if any(index.is_cuda for index in indices):
                blank_args, blank_kwargs = tree_map_only(Tensor, _on_the_cpu, given)
                func(*blank_args, **blank_kwargs)
        return func(*given[0], **given[1])

    def _may_be_out_of_range(self, value: object) -> bool:
        if not isinstance(value, Tensor) or value.dtype not in (torch.int32, torch.int64):
            return False
        return is_transformed(value) or not self.batched


def _on_the_cpu(tensor: Tensor) -> Tensor:
    if tensor.is_floating_point() or tensor.is_complex():
        return tensor.new_empty(tensor.shape, device="cpu")
    return tensor.to("cpu", copy=True)
