"""Note what a module's networks are given during one run."""

import inspect
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchrace.errors import InputError
from torchrace.models.modules import Holder, submodule
from torchrace.models.plain import PlainCall, Row

MOST_CALLS, MOST_VALUES = 4096, 2**22
"""Beyond either limit, two recorded calls in three are dropped."""


class Recorder:
    """Stands in for a network's `forward`, which is also what TorchScript allows."""

    def __init__(self, forward: Callable[..., Any]) -> None:
        self.forward, self.count, self.every = forward, 0, 1
        self.calls: list[tuple[Tensor, ...]] = []

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if self.count % self.every == 0:
            given = (
                inspect.signature(self.forward).bind(*arguments, **named).args
                if named
                else arguments
            )
            if not given or not all(isinstance(part, Tensor | int | float) for part in given):
                raise InputError("the network has to take tensors, and nothing else")
            self.calls.append(
                tuple(torch.as_tensor(part).detach().to("cpu", copy=True) for part in given)
            )
            values = len(self.calls) * sum(part.numel() for part in self.calls[0])
            if len(self.calls) > MOST_CALLS or (values > MOST_VALUES and len(self.calls) > 16):
                # Keeping one in two would always meet the same stages of RK4.
                self.calls, self.every = self.calls[::3], 3 * self.every
        self.count += 1
        return self.forward(*arguments, **named)

    def stacked(self, skipped: float) -> tuple[Tensor, ...]:
        """Each argument as `[call, ...]`, without the first share of the calls."""
        calls = self.calls[int(skipped * len(self.calls)) :]
        if not calls:
            raise InputError("the model never calls this network; call it as `self.name(inputs)`")
        shapes = [tuple(part.shape for part in call) for call in calls]
        usual = Counter(shapes).most_common(1)[0][0]
        kept = (call for call, shape in zip(calls, shapes, strict=True) if shape == usual)
        stacked = tuple(map(torch.stack, zip(*kept, strict=True)))
        if len(set(shapes)) > 1 and all(_differ_in_rows(shape, usual) for shape in set(shapes)):
            # All rows are dealt out again, in calls of the usual length.
            rows = [torch.cat(parts) for parts in zip(*calls, strict=True)]
            count = -(-len(rows[0]) // usual[0][0]) * usual[0][0]
            order = (torch.arange(count) % len(rows[0])).view(-1, usual[0][0])
            stacked = tuple(part[order] for part in rows)
        constant = all(bool((part == part[0]).all()) for part in stacked)
        return tuple(part[:1] for part in stacked) if constant else stacked


def _differ_in_rows(first: tuple[torch.Size, ...], second: tuple[torch.Size, ...]) -> bool:
    """Whether two calls' arguments are batches of rows, and only their numbers may differ."""
    alike = [a[1:] for a in first] == [b[1:] for b in second]
    return alike and all(len(own) > 1 and own[0] == first[0][0] for own in first)


def recorded(
    plain: PlainCall, row: Row, names: Sequence[str]
) -> tuple[Tensor, dict[str, Recorder]]:
    """The run's outputs, and what these submodules were given."""
    recorders: dict[str, Recorder] = {}

    def action(holder: Holder, inputs: Tensor) -> Any:
        for name in names:
            network = submodule(holder.module, name)
            vars(network)["forward"] = recorders[name] = Recorder(network.forward)
        return plain.action(holder, inputs)

    return replace(plain, action=action).placed(row)[1].outputs, recorders
