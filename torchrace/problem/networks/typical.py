"""A network on the inputs that it typically meets."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map

from torchrace import seeds
from torchrace.models.copies import Copier
from torchrace.models.modules import Placement

Calls = tuple[Tensor, ...]
"""Each of the network's arguments, as `[call, ...]`."""
_DROPOUTS = nn.modules.dropout._DropoutNd
MOST_MOVED = 0.3
"""Inputs are moved by at most this share of their sd."""
DILATION = 1.5
"""The inputs are widened by this factor, since a calibrated model visits other states than the
starting one."""


def over_calls(function: Callable[..., Any], calls: Calls) -> Any:
    """Its tensors get the call as their first dimension."""
    if len(calls[0]) > 1:
        try:
            return torch.vmap(function)(*calls)
        except RuntimeError:
            pass
    return tree_map(lambda *parts: torch.stack(parts), *map(function, *calls))


def thinned(calls: Calls, count: int) -> Calls:
    """At most so many, evenly spread."""
    chosen = evenly(len(calls[0]), count)
    return tuple(argument[chosen] for argument in calls)


def evenly(total: int, count: int) -> Tensor:
    """Up to `count` of `total` places, at steps of the golden ratio so that no period aliases."""
    if total <= count:
        return torch.arange(total)
    return (torch.arange(count).double() * (5**0.5 - 1) / 2).frac().mul(total).long().unique()


@dataclass
class Typical:
    network: nn.Module  # This is a copy on the CPU, without dropout.
    calls: Calls

    @classmethod
    def of(cls, network: nn.Module, calls: Calls) -> Self:
        """In float64, unless the network cannot."""

        def placed(dtype: torch.dtype) -> Any:
            placement = Placement(torch.device("cpu"), dtype)
            found = cls(Copier(network)(placement), tuple(map(placement, calls)))
            for module in found.network.modules():
                module.training &= not isinstance(module, _DROPOUTS)
            with torch.no_grad():
                found.called(*(argument[0] for argument in found.calls))
            return found

        try:
            found: Self = placed(torch.float64)
        except RuntimeError:
            found = placed(torch.float32)
        return found

    def called(self, *arguments: Tensor) -> Tensor:
        parts = [part for part in tree_leaves(self.network(*arguments)) if isinstance(part, Tensor)]
        if len(parts) == 1:
            return parts[0]
        by_row = arguments[0].ndim > 1 and all(own.shape == arguments[0].shape[:1] for own in parts)
        shared = parts[0].shape[:1] if parts[0].ndim > 1 or by_row else ()
        return torch.cat([part.reshape(*shared, -1) for part in parts], -1)

    def outputs(self, count: int) -> Tensor:
        """`[row, output]`. The outputs lie along a dimension of this size, if there is one."""
        found: Tensor = over_calls(self.called, self.calls)
        dimensions = [found.ndim - 1, *range(1, found.ndim - 1)]
        fitting = [dimension for dimension in dimensions if found.shape[dimension] == count]
        return found.movedim(fitting[0], -1).reshape(-1, count) if fitting else found.reshape(-1, 1)

    def dilated(self) -> Self:
        """With the inputs farther from their mean."""

        def wider(values: Tensor) -> Tensor:
            mean = _by_row(values).mean(0)
            return mean + DILATION * (values - mean)

        return self._changed(wider)

    def filled_in(self, times: int, rows: int) -> Self:
        """With copies of the calls, whose inputs are moved by about the distance of the `rows`."""
        generator = seeds.generator("filled in")

        def moved(values: Tensor) -> Tensor:
            sd = _by_row(values).std(0, correction=0)
            noise = seeds.normal(values.shape, generator, values.device).to(values)
            return values + noise * sd * min(MOST_MOVED, 2 * rows ** (-1 / sd.numel()))

        copies = [self.calls, *(self._changed(moved).calls for _ in range(times - 1))]
        return type(self)(self.network, tuple(map(torch.cat, zip(*copies, strict=True))))

    def _changed(self, change: Callable[[Tensor], Tensor]) -> Self:
        """Inputs that are positive throughout stay so, since a logarithm may follow."""

        def changed(values: Tensor) -> Tensor:
            if not values.is_floating_point():
                return values
            return (
                change(values).clamp_min(values.min() / 2) if values.min() > 0 else change(values)
            )

        return type(self)(self.network, tuple(map(changed, self.calls)))


def _by_row(values: Tensor) -> Tensor:
    """`[call, ...]` -> `[row, input]`. A lone vector is a column."""
    if values.ndim > 2 or (values.ndim == 2 and len(values) > 1):
        return values.reshape(-1, values.shape[-1])
    return values.reshape(-1)
