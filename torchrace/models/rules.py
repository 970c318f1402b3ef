"""A user's tendency as a pure function, which is what kernels and compiled blocks need."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrace.kernels.checking import outside_transforms
from torchrace.kernels.draws import KEY_WORDS, Draws, rekeyed
from torchrace.models.conventions import Calls
from torchrace.models.modules import Action, FlatModule, Holder
from torchrace.models.plain import PlainCall, Row, Trial, agree
from torchrace.models.reach import Snapshot

ROUNDING = 1e-4  # of one evaluation's largest value


@dataclass(eq=False)
class Rules:
    """If it `draws`, a member's parameters are its values and then its key."""

    module: FlatModule
    calls: Calls
    example: tuple[Tensor, float]  # a state [n_z] and its time
    draws: bool = False
    holders: dict[tuple[torch.device, torch.dtype], Holder] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"holders": {}}

    def tried(self, like: Tensor) -> tuple[PlainCall, Trial]:
        """A plain evaluation at the example, as nearly placed like `like` as the module allows."""
        plain = PlainCall(self.module, partial(self.calls.evaluation, self.example[1]))
        return plain.placed(self._row(like))

    def _row(self, like: Tensor) -> Row:
        values, state = self.module.current_values(), self.example[0]
        return Row(*(part.to(like) for part in (values, state, torch.ones(KEY_WORDS))))

    def holder(self, like: Tensor) -> Holder:
        """Its own values are NaN, so code that bypasses the member's fails the comparison."""
        device, dtype = place = like.device, like.dtype

        def placed() -> Holder:
            plain, _ = self.tried(torch.zeros(0, device=device, dtype=dtype))
            return self.module.copy(plain.placement, math.nan * self.module.current_values())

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
        holder, (values, key) = (
            self.holder(state),
            parameters.tensor_split([self.module.layout.size]),
        )
        mode: Any = nullcontext()
        if self.draws:
            mode = Draws(rekeyed(key.flip(0) if flipped else key, counter).to(holder.like.device))
        with mode:
            result: Tensor = self.module.call(holder, values, action, state, clock[0])
        followed = values.requires_grad or state.requires_grad
        return result.detach() if result.requires_grad and not followed else result

    def impurity(self, plain: PlainCall, trial: Trial, like: Tensor) -> str:
        """Why it is no function of its arguments alone, if it is none."""
        row, expected, used = self._row(like), trial.outputs, trial.generators
        if used == {"torch"}:
            expected, used = plain.run(row, keyed=True)
        if used:
            return "it draws random numbers other than by `torch.randn` or `torch.rand`"
        if trial.changes and not self._only_notes(plain, trial, row):
            return f"it changes `{trial.changes[0].path.removeprefix('module.')}`"
        holder = self.holder(like)
        with Draws(row.key.to(holder.like.device)):
            found = self.module.call(holder, row.values, plain.action, holder.like(row.inputs))
        if not agree(found.detach(), expected, tolerance(expected)):
            return "it keeps a state, or reads its parameters other than from their modules"
        return ""

    def _only_notes(self, plain: PlainCall, trial: Trial, row: Row) -> bool:
        """Whether it never reads the tensors that it writes, as with a normalised weight."""
        written = [part.value for part in trial.changes]
        if not all(part.own and isinstance(part.value, Tensor) for part in trial.changes):
            return False
        before = Snapshot(trial.holder)
        for tensor in written:
            if not tensor.is_floating_point() or not tensor.is_contiguous():
                return False
            tensor.detach().fill_(math.nan)
        return agree(plain.run(row, trial.holder)[0], trial.outputs) and not before.changes(False)

    def vmaps(self, like: Tensor) -> bool:
        values, state, key = self._row(like)
        given = torch.cat([values, key[: KEY_WORDS * self.draws]])
        clock = state.new_tensor([self.example[1], 0, 0])
        try:
            for rule in (self.tendency, self.observables):
                torch.vmap(rule, (0, 0, None))(given.repeat(2, 1), state.repeat(2, 1), clock)
        except Exception:
            return False
        return True


def tolerance(expected: Tensor) -> float:
    return ROUNDING * float(expected.abs().nan_to_num(0.0, 0.0).max())


def examined(
    module: FlatModule, calls: Calls, example: tuple[Tensor, float], like: Tensor
) -> tuple[Rules, PlainCall, Trial]:
    """With the first convention that works. Otherwise the error is that of the likeliest."""
    errors = []
    for variant in calls.variants(module.holder):
        rules = Rules(module, variant, example)
        try:
            plain, trial = rules.tried(like)
        except Exception as error:
            errors.append(error)
            continue
        return replace(rules, draws=bool(trial.generators)), plain, trial
    raise errors[0]
