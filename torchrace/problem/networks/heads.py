"""Weights that a network's outputs are linear in, or nearly: outputs = features × weights."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from torchrace.problem.networks import weight_norm
from torchrace.problem.networks.typical import Typical, over_calls
from torchrace.torch_internals import convolved, parameters, tree_map_only

LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)
SHIFT = 1e-2
"""A layer's outputs are shifted by this much, to see what that does to the network's."""
FEW_CALLS = 8
"""So few calls are enough to see that."""
NEW_SHARE = 0.01
"""A layer has to move this share of new outputs. Fewer are those that rounding or a threshold hid
before."""


class Head(Protocol):
    names: list[str]  # These name the network's parameters.

    @property
    def width(self) -> int:
        """Each output has about so many features."""

    def places(self) -> Tensor:
        """`[channel, feature]`: each weight's place among those parameters, end to end."""

    def features(self, typical: Typical) -> tuple[Tensor, Tensor]:
        """`[row, feature]`, and the `[row, d]` inputs that the rows stand for."""

    def scales(self, typical: Typical, sd: Tensor) -> Tensor:
        """`[channel]`: the change of each that moves its outputs by their `[output]` sd."""


def patches(layer: Any, inputs: Tensor) -> Tensor:
    """`[row, k]`: what a layer multiplies by each row of its weight."""
    if isinstance(layer, nn.Linear):
        return inputs.reshape(-1, layer.in_features)
    count = layer.weight[0].numel()
    picking = torch.eye(count, dtype=inputs.dtype).view(count, *layer.weight.shape[1:])
    found = convolved(layer, inputs, picking)
    return found.movedim(-1 - len(layer.kernel_size), -1).reshape(-1, count)


def _plain(module: nn.Module) -> bool:
    plain = isinstance(module, LAYERS) and type(module).forward in (k.forward for k in LAYERS)
    free = "weight" in parameters(module) or weight_norm.parts(module) is not None
    return plain and free and getattr(module, "groups", 1) == 1


@dataclass
class Layer:
    """A last linear layer or convolution. Whatever follows it counts as a gain."""

    name: str
    layer: Any
    first: Any  # This is the first plain layer that is called.

    def __post_init__(self) -> None:
        local_names = [
            weight_norm.freed(self.layer),
            *(["bias"] if self.layer.bias is not None else []),
        ]
        self.names = [f"{self.name}.{name}".lstrip(".") for name in local_names]

    @property
    def width(self) -> int:
        return self.places().shape[1]

    def places(self) -> Tensor:
        weight = torch.arange(self.layer.weight.numel()).view(len(self.layer.weight), -1)
        bias = weight.numel() + torch.arange(len(weight))[:, None]
        return torch.cat([weight, bias][: len(self.names)], 1)

    def features(self, typical: Typical) -> tuple[Tensor, Tensor]:
        def call(*arguments: Tensor) -> tuple[Tensor, Tensor]:
            seen: dict[nn.Module, Tensor] = {}

            def note(layer: nn.Module, given: Any) -> None:
                seen.setdefault(layer, given[0])

            with (
                self.layer.register_forward_pre_hook(note),
                self.first.register_forward_pre_hook(note),
            ):
                typical.called(*arguments)
            return patches(self.layer, seen[self.layer]), patches(self.first, seen[self.first])

        features, early = (part.flatten(0, 1) for part in over_calls(call, typical.calls))
        points = own_points(typical, len(features)) if isinstance(self.first, nn.Linear) else None
        if points is None:
            points = early if len(early) == len(features) else features
        ones = features.new_ones(len(features), len(self.names) - 1)
        return torch.cat([features, ones], 1), points.detach()

    def changes(self, typical: Typical, count: int) -> Iterator[Tensor]:
        """For each channel, the `[output]` RMS change for a unit change of its own."""
        few = typical.thinned(FEW_CALLS)
        before, after = few.outputs(count), len(getattr(self.layer, "kernel_size", ()))

        def change(channel: int, wave: float) -> Tensor:
            def shifted(_: Any, given: Any, result: Tensor) -> Tensor:
                shift = torch.arange(result.numel()).mul(wave).cos().view(result.shape).sign()
                picked = torch.arange(len(self.layer.weight)).view(-1, *[1] * after) == channel
                return result + SHIFT * picked * shift

            with self.layer.register_forward_hook(shifted):
                return ((few.outputs(count) - before) / SHIFT).nan_to_num().square().mean(0).sqrt()

        # A mean over the rows would hide a rough change, and a difference a uniform one.
        return (change(c, 0).maximum(change(c, 2.4)) for c in range(len(self.layer.weight)))

    def scales(self, typical: Typical, sd: Tensor) -> Tensor:
        gains = torch.stack([(change / sd).norm() for change in self.changes(typical, len(sd))])
        return (1 / gains).where(gains > 0, 0)


def own_points(typical: Typical, rows: int) -> Tensor | None:
    """The network's inputs as `[row, d]`, if it takes them row by row."""
    fitting = [a for a in typical.calls if a.ndim > 1 and math.prod(a.shape[:-1]) == rows]
    return torch.cat([a.reshape(rows, -1).double() for a in fitting], 1) if fitting else None


def called_layers(typical: Typical) -> list[tuple[str, nn.Module]]:
    """The linear layers and convolutions, in the order in which their calls end."""
    order: list[tuple[str, nn.Module]] = []
    with ExitStack() as hooks:
        for pair in typical.network.named_modules():
            if isinstance(pair[1], torch.jit.ScriptModule):
                return []  # This network takes no hooks.
            if isinstance(pair[1], LAYERS):
                note: Callable[..., None] = lambda *_, pair=pair: order.append(pair)  # noqa: E731
                hooks.enter_context(pair[1].register_forward_hook(note))
        typical.called(*(argument[0] for argument in typical.calls))
    return order


def last_layers(typical: Typical, tried: Collection[str]) -> list[Layer]:
    """From the end, until every output is moved by one. It passes over those that were `tried`."""
    order, found = called_layers(typical), []
    calls = Counter(name for name, _ in order)
    first = next((m for _, m in order if _plain(m)), None)
    few = typical.thinned(1)
    before = few.outputs(1)
    reached = torch.zeros_like(before, dtype=torch.bool)
    for name, module in reversed(order):
        if name in tried or not _plain(module) or calls[name] > 1:
            continue
        with module.register_forward_hook(_shaken):
            moved = few.outputs(1) != before
        if (moved & ~reached).double().mean() > NEW_SHARE:
            found.append(Layer(name, module, first))
            reached |= moved
    return found


def _shaken(_: Any, given: Any, result: Any) -> Any:
    def shaken(part: Tensor) -> Tensor:
        return part + 1 + torch.arange(part.numel()).view(part.shape).cos()

    return tree_map_only(Tensor, shaken, result)
