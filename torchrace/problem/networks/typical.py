"""A network on the inputs that it typically meets."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchrace import seeds
from torchrace.models.copies import Copier
from torchrace.models.modules import Placement, real
from torchrace.torch_internals import Dropout, tree_leaves, tree_map

Calls = tuple[Tensor, ...]
"""Each of the network's arguments, as `[call, ...]`."""
MOST_MOVED = 0.3
"""Inputs are moved by at most this share of their sd."""
DILATION = 1.5
"""A calibrated model visits other states than the starting one, up to about so many times as far
from their mean."""
DILATIONS = (DILATION, 3.0, DILATION, 6.0, DILATION, 12.0)
"""The inputs are widened by these factors in turn. The large ones stand for other climates."""
STRAYED, SHRUNK = 0.05, 0.25
"""Inputs are no longer typical if the first share of the new ones lies beyond the dilated range, or
if their sd has shrunk to the second share."""


def over_calls(function: Callable[..., Any], calls: Calls) -> Any:
    """Its tensors get the call as their first dimension."""
    if len(calls[0]) > 1:
        try:
            return torch.vmap(function)(*calls)
        except RuntimeError:
            pass
    return tree_map(lambda *parts: torch.stack(parts), *map(function, *calls))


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
                module.training &= not isinstance(module, Dropout)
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
        by_row = arguments[0].ndim > 1 and all(
            part.shape == arguments[0].shape[:1] for part in parts
        )
        shared = parts[0].shape[:1] if parts[0].ndim > 1 or by_row else ()
        return torch.cat([part.reshape(*shared, -1) for part in parts], -1)

    def outputs(self, count: int) -> Tensor:
        """`[row, output]`. The outputs lie along a dimension of this size, if there is one."""
        found: Tensor = over_calls(self.called, self.calls)
        dimensions = [found.ndim - 1, *range(1, found.ndim - 1)]
        fitting = [dimension for dimension in dimensions if found.shape[dimension] == count]
        return found.movedim(fitting[0], -1).reshape(-1, count) if fitting else found.reshape(-1, 1)

    def thinned(self, count: int) -> Self:
        """With at most so many calls, evenly spread."""
        chosen = evenly(len(self.calls[0]), count)
        return type(self)(self.network, tuple(argument[chosen] for argument in self.calls))

    def parameter(self, name: str) -> Tensor:
        """A real view of it, through which it can be changed."""
        return real(dict(self.network.named_parameters())[name].detach())

    def weights(self, names: Sequence[str]) -> Tensor:
        """These parameters, end to end."""
        return torch.cat([self.parameter(name).flatten() for name in names]).double()

    def load(self, names: Sequence[str], weights: Tensor) -> None:
        """The inverse of `weights`."""
        parts = [self.parameter(name) for name in names]
        for part, values in zip(parts, weights.split([p.numel() for p in parts]), strict=True):
            part.copy_(values.view(part.shape))

    def changes(self, names: Sequence[str], steps: Iterable[Tensor], count: int) -> Tensor:
        """`[step, row, output]`: what each step of these parameters adds to the `outputs`."""
        start, before, found = self.weights(names), self.outputs(count), []
        for step in steps:
            self.load(names, start + step)
            found.append(self.outputs(count) - before)
        self.load(names, start)
        return torch.stack(found).double()

    def dilated(self) -> Self:
        """With the inputs farther from their mean: by call, or by row where the calls are few."""

        def wider(values: Tensor) -> Tensor:
            mean, many = _by_row(values).mean(0), len(values) >= len(DILATIONS) ** 2
            shape = values.shape[: 1 if many else 2]
            turns = torch.arange(shape.numel()).view(*shape, *[1] * (values.ndim - len(shape)))
            return mean + values.new_tensor(DILATIONS)[turns % len(DILATIONS)] * (values - mean)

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


def strayed(before: Calls, now: Calls) -> bool:
    """Whether a prior that was made for the first inputs is unfit for the second."""
    for old, new in zip(before, now, strict=False):
        old, new = (_by_row(values.double()) for values in (old, new))
        if old.shape[1:] != new.shape[1:]:
            old, new = old.flatten(), new.flatten()
        mean = old.mean(0)
        low, high = (mean + DILATION * (end - mean) for end in old.aminmax(dim=0))
        slack = 1e-6 * mean.abs()  # A constant input may have been rounded.
        outside = ((new < low - slack) | (new > high + slack)).double().mean(0)
        shrunk = new.std(0, correction=0) < SHRUNK * old.std(0, correction=0)
        if outside.max() > STRAYED or (shrunk.all() and new.std() > 0):
            return True
    return False


def _by_row(values: Tensor) -> Tensor:
    """`[call, ...]` -> `[row, input]`. A lone vector is a column."""
    if values.ndim > 2 or (values.ndim == 2 and len(values) > 1):
        return values.reshape(-1, values.shape[-1])
    return values.reshape(-1)
