"""Dynamics as every back end takes them: one member's rule, and what is observed of it."""

import threading
from dataclasses import dataclass, field, fields
from functools import cache, partial
from typing import Any, Literal

import torch
from torch import Tensor

from torchrace.kernels import reference
from torchrace.kernels.graph.program import Program
from torchrace.kernels.reference import Rule
from torchrace.kernels.schedule import Moments, Schedule

BuiltIn = Literal["lorenz63", "lorenz96"]


@dataclass(eq=False)
class System:
    tendency: Rule  # parameters [p], state [n], clock [3] -> slope [n]
    size: int
    typical: Tensor  # [p] parameters, to trace with
    observables: Rule | None = None  # They map the same arguments to [k] values.
    covariances: bool = False
    name: BuiltIn | None = None  # A built-in tendency takes whole batches too.
    discrete: bool = False  # The tendency gives the next state.
    path: bool = False  # Every sample is returned, in place of their moments.
    vmaps: bool = True  # Otherwise torch goes through a batch member by member.
    example: tuple[Tensor, float] | None = None  # a state [n] and a time, to trace with
    # These parameters are a case's long inputs, which a kernel stores once for its members.
    tabled: tuple[slice, ...] = ()
    # What the dispatcher has found out; each process does so for itself.
    choices: dict[tuple[object, ...], Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        rule = self.tendency if self.name else self._batched(self.tendency)
        self.stepper = reference.Stepper(rule, self.discrete, None if self.name else self.tendency)
        self.lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        fields_now = tuple(getattr(self, entry.name) for entry in fields(self) if entry.init)
        return (built_in, (self.name, self.size)) if self.name else (System, fields_now)

    def _batched(self, rule: Rule) -> Rule:
        return torch.vmap(rule, (0, 0, None)) if self.vmaps else partial(_in_turn, rule)

    def traced(self, dtype: torch.dtype) -> Program:
        state, time = self.example or (torch.ones(self.size), 0.0)
        examples = (part.to(dtype) for part in (self.typical, state, torch.tensor([time, 0, 0])))
        rules = self.tendency, self.observables
        modes = self.covariances, self.discrete, self.path
        return Program.traced(*rules, tuple(examples), *modes, self.tabled)

    def integrate(
        self,
        parameters: Tensor,
        state: Tensor,
        schedule: Schedule,
        block: reference.Block = reference.plain_block,
    ) -> Moments:
        """With torch, which is the definition."""
        parameters, state = parameters.contiguous(), state.contiguous()
        observe = self.observables and self._batched(self.observables)
        samples = reference.samples(self.stepper, parameters, state, schedule, block)
        observed = ((z, observe(parameters, z, clock) if observe else z) for z, clock in samples)
        return (
            reference.path(observed) if self.path else reference.moments(observed, self.covariances)
        )


def _in_turn(rule: Rule, parameters: Tensor, states: Tensor, clock: Tensor) -> Tensor:
    return torch.stack([rule(*member, clock) for member in zip(parameters, states, strict=True)])


@cache
def built_in(name: BuiltIn, size: int) -> System:
    if name == "lorenz63":
        return System(
            reference.lorenz63, 3, torch.tensor([10, 28, 8 / 3]), covariances=True, name=name
        )
    return System(reference.lorenz96, size, torch.full((size,), 8.0), name=name)
