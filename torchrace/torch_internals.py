"""Every private name of torch that we use. A release of torch may move them, and a test then says
which one is gone."""

from typing import Any

import torch
from torch import Tensor, nn
from torch._C._functorch import (
    get_unwrapped,
    is_batchedtensor,
    is_functorch_wrapped_tensor,
    maybe_get_bdim,
)
from torch._decomp import decomposition_table
from torch.nn.modules.dropout import _DropoutNd as Dropout
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._python_dispatch import _disable_current_modes as without_dispatch_modes
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

__all__ = [
    "DispatchMode", "Dropout", "buffers", "convolved", "decomposition_table", "for_any_batch",
    "is_transformed", "overload", "parameters", "tree_leaves", "tree_map", "tree_map_only",
    "untransformed", "version", "without_dispatch_modes",
]  # fmt: skip


class DispatchMode(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Nothing in it is compiled, and importing the compiler takes seconds.


def is_transformed(tensor: Tensor) -> bool:
    """Whether it is inside `vmap` or another of `torch.func`'s transforms."""
    return is_functorch_wrapped_tensor(tensor)


def untransformed(tensor: Tensor) -> Tensor:
    """Its plain values; of those that `vmap` maps over, the first."""
    while is_functorch_wrapped_tensor(tensor):
        inner = get_unwrapped(tensor)
        tensor = inner.select(maybe_get_bdim(tensor), 0) if is_batchedtensor(tensor) else inner
    return tensor


def parameters(module: nn.Module) -> dict[str, Any]:
    """The module's own table of them, which takes plain tensors too."""
    return module._parameters


def buffers(module: nn.Module) -> dict[str, Any]:
    return module._buffers


def version(tensor: Tensor) -> int:
    """It counts the changes in place."""
    return tensor._version


def overload(operator: Any) -> str:
    return str(operator._overloadname)


def convolved(layer: Any, inputs: Tensor, weight: Tensor) -> Tensor:
    """As the layer would, with its padding and strides, but with another weight and no bias."""
    found: Tensor = layer._conv_forward(inputs, weight, None)
    return found


def for_any_batch(rows: Tensor) -> None:
    """Have `torch.compile` leave the number of rows open. An open width would make slow code."""
    torch._dynamo.maybe_mark_dynamic(rows, 0)
    torch._dynamo.mark_static(rows, 1)
