"""Note what a module's networks are given during one run."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrace.errors import InputError
from torchrace.models.modules import Holder, submodule
from torchrace.models.plain import PlainCall, Row

MOST_CALLS, MOST_VALUES = 4096, 2**22
"""Beyond either limit, half of the recorded calls are dropped."""
GOLDEN = (5**0.5 - 1) / 2
"""Calls are chosen by multiples of this ratio, which no period of the model's own aliases."""
EARLY, EXPLOSIVE = 0.25, 1e3
"""A run blows up if its inputs grow to the second number of times their size in the first share of
it. They are typical in that share alone."""


class Recording(NamedTuple):
    calls: tuple[Tensor, ...]  # Each argument is `[call, ...]`.
    blew_up: bool

    @classmethod
    def joined(cls, parts: Sequence["Recording"]) -> "Recording":
        arguments = zip(*(part.calls for part in parts), strict=True)
        return cls(tuple(map(torch.cat, arguments)), all(part.blew_up for part in parts))


class Recorder:
    """Stands in for a network's `forward`, which is also what TorchScript allows."""

    def __init__(self, forward: Callable[..., Any]) -> None:
        self.forward, self.count, self.share = forward, 0, 1.0
        self.calls: dict[int, tuple[Tensor, ...]] = {}  # These are by their number.

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if self._keeps(self.count):
            given = arguments
            if named:
                given = inspect.signature(self.forward).bind(*arguments, **named).args
            if not given or not all(isinstance(part, Tensor | int | float) for part in given):
                raise InputError("the network has to take tensors, and nothing else")
            call = tuple(torch.as_tensor(part).detach().to("cpu", copy=True) for part in given)
            self.calls[self.count] = call
            values = len(self.calls) * sum(part.numel() for part in call)
            if len(self.calls) > MOST_CALLS or (values > MOST_VALUES and len(self.calls) > 16):
                self.share /= 2
                self.calls = {k: call for k, call in self.calls.items() if self._keeps(k)}
        self.count += 1
        return self.forward(*arguments, **named)

    def _keeps(self, number: int) -> bool:
        return number * GOLDEN % 1 < self.share

    def recording(self, skipped: float) -> Recording:
        """Without the first share of the calls, unless the run blows up."""
        if not (calls := list(self.calls.values())):
            raise InputError("the model never calls this network; call it as `self.name(inputs)`")
        if not (sound := _before_blow_up(calls)):
            raise InputError("its first inputs are not finite, so give `inputs`")
        blew_up = sound < len(calls)
        calls = calls[:sound] if blew_up else calls[int(skipped * len(calls)) :]
        by_shape = defaultdict(list)
        for call in calls:
            by_shape[tuple(part.shape for part in call)].append(call)
        usual = len(max(by_shape, key=lambda shapes: len(by_shape[shapes])))
        groups = [zip(*alike, strict=True) for key, alike in by_shape.items() if len(key) == usual]
        stacked = _of_one_shape([tuple(map(torch.stack, group)) for group in groups])
        constant = all(bool((part == part[0]).all()) for part in stacked)
        return Recording(tuple(part[:1] for part in stacked) if constant else stacked, blew_up)


def _before_blow_up(calls: list[tuple[Tensor, ...]]) -> int:
    """So many of the first calls are sound."""
    sizes = torch.stack([torch.cat([p.flatten().double() for p in call]).norm() for call in calls])
    finite = int(sizes.isfinite().cumprod(0).sum())
    early = max(1, int(EARLY * finite))
    tame = finite == len(sizes) and not sizes.max() > EXPLOSIVE * sizes[:early].max() > 0
    return finite if tame else min(early, finite)


def _of_one_shape(groups: list[tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
    """Larger batches and fields are cut into pieces of the smallest one's shape."""
    pieces = []
    for argument in zip(*groups, strict=True):
        most = max(part.ndim for part in argument)
        parts = [p.reshape(len(p), *[1] * (most - p.ndim), *p.shape[1:]) for p in argument]
        shape = [min(sizes) for sizes in zip(*(part.shape[1:] for part in parts), strict=True)]
        pieces.append([_cut(part, shape) for part in parts])
    # An argument that was not cut, such as a time, goes with each piece of the others.
    counts = [max(map(len, group)) for group in zip(*pieces, strict=True)]
    return tuple(
        torch.cat([p[torch.arange(n) * len(p) // n] for p, n in zip(piece, counts, strict=True)])
        for piece in pieces
    )


def _cut(values: Tensor, shape: Sequence[int]) -> Tensor:
    """`[call, ...]` -> `[piece, *shape]`. The last piece overlaps the one before it."""
    for dimension, size in enumerate(shape, 1):
        length = values.shape[dimension]
        places = torch.arange(0, length, size).clamp(max=length - size)[:, None] + torch.arange(
            size
        )
        values = values.index_select(dimension, places.flatten()).unflatten(dimension, (-1, size))
        values = values.movedim(dimension, 1).flatten(0, 1)
    return values


def recorded(plain: PlainCall, row: Row, names: Sequence[str]) -> dict[str, Recorder]:
    """What these submodules were given."""
    recorders: dict[str, Recorder] = {}

    def action(holder: Holder, inputs: Tensor) -> Any:
        for name in names:
            network = submodule(holder.module, name)
            vars(network)["forward"] = recorders[name] = Recorder(network.forward)
        return plain.action(holder, inputs)

    replace(plain, action=action).placed(row)
    return recorders
