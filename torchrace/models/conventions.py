"""How a user's tendency, step and observables want to be called."""

import inspect
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchrace.errors import InputError
from torchrace.kernels.reference import Stepper, moments, path, samples
from torchrace.kernels.schedule import Schedule
from torchrace.models.modules import Holder

_TIME = ("t", "time", "_t")


def timed(state: Tensor, time: float) -> Tensor:
    """The inputs of `Calls.evaluation`."""
    return torch.cat([state, state.new_tensor([time])])


@dataclass(frozen=True)
class Convention:
    time_at: int | None = None  # This is the place of the time among the arguments.
    batched: bool = False  # The arguments have a first dimension of one, as torchode gives them.

    @classmethod
    def likely(cls, code: Any) -> Iterator[Self]:
        """By its signature, the likeliest first."""
        function = code.forward if isinstance(code, nn.Module) else code
        if schema := getattr(function, "schema", None):  # Only TorchScript has a schema.
            found = [(a.name, not a.has_default_value()) for a in schema.arguments[1:]]
        else:
            try:
                declared = inspect.signature(function).parameters.values()
            except ValueError:  # Functions written in C have no signature.
                declared = {}.values()
            kinds = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
            found = [(p.name, p.default is p.empty) for p in declared if p.kind in kinds]
        places: list[int | None] = [None] if found else [None, 0]
        if len(found) > 1 and (found[1][1] or found[0][0] in _TIME or found[1][0] in _TIME):
            places = [int(found[1][0] in _TIME)]
        return (cls(place, batched) for batched in (False, True) for place in places)

    def __call__(self, code: Any, time: Tensor, state: Tensor) -> Any:
        arguments = [state]
        if self.time_at is not None:
            arguments.insert(self.time_at, time)
        if not self.batched:
            return code(*arguments)
        result = code(*(argument[None] for argument in arguments))
        return {k: v[0] for k, v in result.items()} if isinstance(result, Mapping) else result[0]


@dataclass(frozen=True)
class Calls:
    """Actions on one member. States are flat here, and have their `shape` in the user's code."""

    shape: tuple[int, ...]
    discrete: bool
    rule: Convention = Convention()
    observer: Convention | None = None  # It is None if the state itself is observed.

    def _shaped(self, holder: Holder, state: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
        """The state is a copy, which the user's code may change."""
        return holder.like(time), holder.like(state).reshape(self.shape).clone()

    def slope(self, holder: Holder, state: Tensor, time: Tensor) -> Tensor:
        """`[n_z]`: the derivative, or the next state."""
        result = self.rule(holder.module, *self._shaped(holder, state, time))
        found = list(result.shape) if isinstance(result, Tensor) else type(result).__name__
        if found != list(self.shape):
            subject = "step" if self.discrete else "tendency"
            raise InputError(
                f"expected the {subject} to return shape {list(self.shape)}, got {found}"
            )
        return result.flatten().to(state).clone()  # It may be a buffer that the next call reuses.

    def groups(self, holder: Holder, state: Tensor, time: Tensor) -> dict[str, Tensor]:
        """The observables by name; one without a name, unless they come in a dict."""
        time, shaped = self._shaped(holder, state, time)
        return by_group(
            self.observer(holder.observables, time, shaped) if self.observer else shaped
        )

    def observed(self, holder: Holder, state: Tensor, time: Tensor) -> Tensor:
        """`[k]`."""
        parts = self.groups(holder, state, time).values()
        if any(part.is_complex() for part in parts):
            raise InputError("the observables are complex; give their real and imaginary parts")
        return torch.cat([part.flatten().to(state) for part in parts])

    def evaluation(self, holder: Holder, inputs: Tensor) -> Tensor:
        """A state and its time, `[n_z + 1]` -> the tendency and the observables, `[n_z + k]`."""
        at = holder, inputs[:-1], inputs[-1]
        return torch.cat([self.slope(*at), self.observed(*at)])

    def whole_run(
        self, schedule: Schedule, whole: bool, pairs: bool, holder: Holder, state: Tensor
    ) -> Tensor:
        """The parts of `Moments`, end to end. The module keeps its state from call to call.

        With `whole` they hold every sample, and with `pairs` the covariances.
        """
        followed = not holder.like.grad and any(
            parameter.requires_grad for parameter in holder.parameters()
        )

        def slope(_: Tensor, state: Tensor, clock: Tensor) -> Tensor:
            # A tendency that takes gradients itself would leave a graph of the whole run.
            result = self.slope(holder, state, clock[0])
            return result.detach() if result.requires_grad and not followed else result

        taken = samples(Stepper(slope, self.discrete), state, state, schedule)
        observed = ((z, self.observed(holder, z, clock[0])) for z, clock in taken)
        return torch.cat(path(observed) if whole else moments(observed, pairs))

    def variants(self, holder: Holder) -> Iterator[Self]:
        observers = (
            [None] if holder.observables is None else [*Convention.likely(holder.observables)]
        )
        for rule in Convention.likely(holder.module):
            yield from (replace(self, rule=rule, observer=observer) for observer in observers)

    def dry_run(self, time: float, holder: Holder) -> None:
        errors = []
        for calls in self.variants(holder):
            try:
                calls.evaluation(
                    holder, holder.like(timed(torch.ones(math.prod(self.shape)), time))
                )
                return
            except Exception as error:
                errors.append(error)
        raise errors[0]


def by_group(result: Any) -> dict[str, Tensor]:
    """What a user's function has returned, as tensors by name. Only a dict gives them names."""
    if isinstance(result, tuple | list):
        result = torch.cat([torch.as_tensor(part).flatten() for part in result])
    named = result if isinstance(result, Mapping) else {"": result}
    return {name: torch.as_tensor(part) for name, part in named.items()}
