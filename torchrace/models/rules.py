"""A user's tendency as a pure function, which is what kernels and compiled blocks need."""

from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchrace.kernels.checking import outside_transforms
from torchrace.kernels.draws import RandomCalls, rekeyed
from torchrace.models.conventions import Calls
from torchrace.models.modules import Action, FlatModule, Holder
from torchrace.models.plain import PlainCall, Row
from torchrace.models.probe import Probe


@dataclass(eq=False)
class Rules:
    """If it `draws`, a member's parameters are its values and then its key."""

    module: FlatModule
    calls: Calls
    example: Row  # The module's own values, and a state followed by its time.
    draws: bool
    holders: dict[tuple[torch.device, torch.dtype], Holder] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"holders": {}}

    def holder(self, like: Tensor) -> Holder:
        """A copy that is as nearly placed like `like` as the module allows."""
        place = like.device, like.dtype

        def placed() -> Holder:
            row = Row(*(part.to(*place) for part in self.example))
            plain, _ = PlainCall(self.module, self.calls.evaluation).placed(row)
            return self.module.blank(plain.placement)

        if place not in self.holders:
            self.holders[place] = outside_transforms(placed)
        return self.holders[place]

    def tendency(self, parameters: Tensor, state: Tensor, clock: Tensor) -> Tensor:
        return self._call(self.calls.slope, parameters, state, clock, clock[1:])

    def observables(self, parameters: Tensor, state: Tensor, clock: Tensor) -> Tensor:
        # A sample has the clock of the next step's first stage, and needs other draws.
        return self._call(self.calls.observed, parameters, state, clock, clock[1:], flipped=True)

    def _call(
        self,
        action: Action,
        parameters: Tensor,
        state: Tensor,
        clock: Tensor,
        counter: Tensor,
        flipped: bool = False,
    ) -> Tensor:
        holder = self.holder(state)
        values, key = parameters.tensor_split([self.module.width])
        mode: Any = nullcontext()
        if self.draws:
            mode = RandomCalls(
                rekeyed(key.flip(0) if flipped else key, counter).to(holder.like.device)
            )
        with mode:
            result: Tensor = self.module.call(holder, values, action, state, clock[0])
        followed = values.requires_grad or state.requires_grad
        return result.detach() if result.requires_grad and not followed else result


def probed(module: FlatModule, calls: Calls, example: Row) -> tuple[Rules, Probe]:
    """With the first convention that works. Otherwise the error is that of the likeliest."""
    errors = []
    for variant in calls.variants(module.holder):
        try:
            probe = Probe(PlainCall(module, variant.evaluation), example, "the dynamics")
        except Exception as error:
            errors.append(error)
            continue
        return Rules(module, variant, example, probe.keyed), probe
    raise errors[0]
