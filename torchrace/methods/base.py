"""What the loop needs from a method.

In whitened coordinates the prior is N(0, I), and a misfit is (model - data) with N(0, I) noise.
The loss is therefore (|misfit|² + |point|²) / 2.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

# Every tensor's first dimension is the trial. The loop reads four optional `[trial]` entries:
# the flags "stalled", "completed" and "diverged", and "jacobian_norm".
State = dict[str, Tensor]


@dataclass(frozen=True)
class Task:
    trials: int
    members: int
    unknowns: int
    data: int
    device: torch.device


class Oracle(Protocol):
    """The whitened model in float64, with its randomness in the caller's hands."""

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """`[count, k]` initial states or seeds."""

    def misfits(self, points: Tensor, draws: Tensor) -> Tensor:
        """`[count, unknown]` -> `[count, data]`."""

    def linearise(self, points: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        """Misfits `[count, data]` and their Jacobians `[count, data, unknown]`, by autograd."""


class Method(ABC):
    @property
    def name(self) -> str:
        """As a recipe names it; it gives the method its colour."""
        return type(self).__name__.lower()

    def members(self, unknowns: int, data: int) -> int | None:
        """The ensemble size, if the method sets its own."""
        return None

    def samples_posterior(self, task: Task) -> bool:
        """Whether the settled ensemble's spread is the parameters' uncertainty."""
        return False

    def trial_bytes(self, task: Task) -> int:
        """Roughly the peak memory of one trial's update."""
        width = task.unknowns + task.data
        return 48 * task.members * (width + min(width, task.members))

    @abstractmethod
    def init(self, task: Task, generator: torch.Generator) -> State: ...

    @abstractmethod
    def ensemble(self, state: State) -> Tensor:
        """The current `[trial, member, unknown]` ensemble."""

    def estimate(self, state: State) -> Tensor:
        """The best guess, `[trial, unknown]`."""
        return self.ensemble(state).mean(1)


class AskTellMethod(Method):
    def ask(self, state: State) -> Tensor:
        """The `[trial, member, unknown]` points to run next."""
        return self.ensemble(state)

    @abstractmethod
    def tell(self, state: State, misfits: Tensor, generator: torch.Generator) -> State:
        """The next state, from `[trial, member, data]` misfits; a failed row is not finite."""


class DerivativeMethod(Method):
    @abstractmethod
    def step(
        self, state: State, oracle: Oracle, generator: torch.Generator
    ) -> tuple[State, Tensor]:
        """The next state, and the `[trial]` forward runs that it is charged."""
