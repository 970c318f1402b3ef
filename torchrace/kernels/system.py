"""Dynamics as every back end takes them: one member's tendency, and what is averaged."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Literal

import torch
from torch import Tensor

from torchrace.kernels import reference
from torchrace.kernels.graph.program import Program
from torchrace.kernels.schedule import Moments, Schedule

BuiltIn = Literal["lorenz63", "lorenz96"]


@dataclass(eq=False)
class System:
    tendency: Callable[[Tensor, Tensor], Tensor]  # parameters [p], state [n] -> slope [n]
    size: int
    typical: Tensor  # [p] parameters, to trace and check with
    observables: Callable[[Tensor], Tensor] | None = None  # [n] -> [k]
    covariances: bool = False
    name: BuiltIn | None = None  # a built-in tendency takes whole batches too
    # What the dispatcher has found out; each process does so for itself.
    choices: dict[tuple[object, ...], Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.batched = self.tendency if self.name else torch.vmap(self.tendency)
        self.lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        fields = self.tendency, self.size, self.typical, self.observables, self.covariances
        return (built_in, (self.name, self.size)) if self.name else (System, fields)

    def examples(self, count: int, dtype: torch.dtype, seed: int) -> tuple[Tensor, Tensor]:
        """`[count, p]` parameters and `[count, n]` states; every other state is positive."""
        generator = torch.Generator().manual_seed(seed)
        noise = torch.randn(count, len(self.typical) + self.size, generator=generator)
        change, states = noise.to(dtype).split([len(self.typical), self.size], 1)
        states[::2] = 0.2 + states[::2].abs()
        typical = self.typical.to(dtype)
        return typical + 0.1 * change * typical.abs().where(typical != 0, 1), states

    def traced(self, dtype: torch.dtype) -> Program:
        (parameters,), (state,) = self.examples(1, dtype, 0)
        return Program.traced(self.tendency, self.observables, self.covariances, parameters, state)

    def integrate(
        self,
        parameters: Tensor,
        state: Tensor,
        schedule: Schedule,
        block: reference.Block = reference.rk4_block,
    ) -> Moments:
        """With torch, which is the definition."""
        observables = self.observables
        return reference.integrate(
            self.batched,
            parameters.contiguous(),
            state.contiguous(),
            schedule,
            covariances=self.covariances,
            observe=torch.vmap(lambda z: observables(z).flatten()) if observables else None,
            block=block,
        )


@cache
def built_in(name: BuiltIn, size: int) -> System:
    if name == "lorenz63":
        return System(
            reference.lorenz63, 3, torch.tensor([10, 28, 8 / 3]), covariances=True, name=name
        )
    return System(reference.lorenz96, size, torch.full((size,), 8.0), name=name)
