"""What the loop needs from a method.

In whitened coordinates the prior of the point u is N(0, I), and so is the noise of the misfit r(u),
which is model minus data. So the best fit minimises |r(u)|² + |u|² = |g(u)|², where g = (r, u).
`docs/methods.md` has the notation.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.methods.local import LocalModel

State = TypeVar("State")
"""A dataclass that `trialwise` can handle."""

INTERNAL = {"option": False}
"""This metadata marks a method's field that recipes cannot set."""


@dataclass(frozen=True)
class Task:
    trials: int
    members: int
    unknowns: int
    data: int
    device: torch.device
    start: Tensor | None = None  # [unknown], where the prior's centre is a poor place to begin

    def origin(self) -> Tensor:
        """The `[unknown]` point to begin at."""
        zeros = torch.zeros(self.unknowns, dtype=torch.float64, device=self.device)
        return zeros if self.start is None else self.start

    def breadth(self) -> Tensor:
        """The `[unknown]` spread to begin with. Next to a bound, the prior's spans many decades."""
        return torch.where(self.origin() == 0, 1.0, 0.15).double()


# Where the outputs at an estimate come from: a run of their own, the last batch's first member, or
# the last iteration, because the estimate has not moved.
CHECK, FIRST, UNCHANGED = range(3)


class Signals(NamedTuple):
    """What a state may tell the loop, each as `[trial]`."""

    stalled: Tensor | None = None
    completed: Tensor | None = None
    diverged: Tensor | None = None
    jacobian_norm: Tensor | None = None
    # The estimate has settled. This is None if the method cannot tell.
    converged: Tensor | None = None
    enough: Tensor | None = None  # More runs would only sharpen what has settled.
    source: Tensor | None = None  # This is CHECK, FIRST or UNCHANGED.


class Knowledge(NamedTuple):
    """What each trial's search has found out about the model near its estimate."""

    model: LocalModel | None
    # [trial]
    measured: Tensor  # The model is good enough for error bars.
    scatter: Tensor  # This is the RMS of the model's noise.
    noisy: Tensor  # Finite differences would show only that noise.


class Oracle(Protocol):
    """The whitened model in float64, with its randomness in the caller's hands."""

    @property
    def epsilon(self) -> float:
        """Of the model's arithmetic, which may have kept a lower precision."""

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """`[count, k]` initial states or seeds."""

    def misfits(self, points: Tensor, draws: Tensor) -> Tensor:
        """`[count, unknown]` -> `[count, data]`."""

    def linearise(self, points: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        """Misfits `[count, data]` and their Jacobians `[count, data, unknown]`, by autograd."""


@dataclass(kw_only=True)
class Method(ABC, Generic[State]):
    """A method's fields are its options in a recipe, where `tables.Method` checks them."""

    colour: ClassVar[str] = ""
    state_type: ClassVar[type]
    # This names the options that do not apply, and says why.
    refuses: ClassVar[dict[str, str]] = {}
    takes_sizes: ClassVar[bool] = False  # A recipe chooses the ensemble's size.

    @classmethod
    def options(cls) -> set[str]:
        settable = {field.name for field in fields(cls) if field.metadata.get("option", True)}
        return settable.union(["ensemble_sizes"] if cls.takes_sizes else []) - cls.refuses.keys()

    def check(self, given: Collection[str]) -> None:
        """Raise a `ValueError` if the options that a recipe has `given` clash."""

    @property
    def name(self) -> str:
        """As a recipe names it."""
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

    def restore(self, saved: trialwise.Flat) -> State:
        state: Any = trialwise.rebuild(self.state_type, saved)
        return state

    def select(self, state: State, rows: Tensor | slice) -> State:
        return trialwise.select(state, rows)

    @abstractmethod
    def ensemble(self, state: State) -> Tensor:
        """The current `[trial, member, unknown]` ensemble."""

    def estimate(self, state: State) -> Tensor:
        """The best guess, `[trial, unknown]`."""
        return self.ensemble(state).mean(1)

    def local_model(self, state: State) -> LocalModel | None:
        """The misfit and its Jacobian near the estimate, if the method keeps them."""
        return None

    def knowledge(self, state: State) -> Knowledge | None:
        """What the error bars need not measure again."""
        return None

    def signals(self, state: State) -> Signals:
        return Signals(*(getattr(state, name, None) for name in Signals._fields))


class AskTellMethod(Method[State]):
    handles_outages: ClassVar[bool] = False  # Its `tell` can take a trial whose runs all failed.

    def ask(self, state: State) -> Tensor:
        """The `[trial, member, unknown]` points to run next."""
        return self.ensemble(state)

    @abstractmethod
    def tell(self, state: State, misfits: Tensor, generator: torch.Generator) -> State:
        """The next state, from `[trial, member, data]` misfits; a failed row is not finite."""

    def wanted(self, state: State) -> Tensor | None:
        """Which `[trial, member]` points of `ask` to run, unless all. The rest come back as NaN."""
        return None

    def checked(self, state: State, misfits: Tensor) -> State:
        """Hear the `[trial, data]` misfits of the checks. That must not change `ask`."""
        return state

    def note_imputed(self, state: State, imputed: Tensor) -> State:
        """Hear for which `[trial]` the next misfits hold imputed values for missing outputs."""
        return state

    def retreat(self, state: State, anchor: Tensor, generator: torch.Generator) -> State:
        """What to try after a whole batch failed; `anchor` is a `[trial, unknown]` safer point."""
        return state


class DerivativeMethod(Method[State]):
    @abstractmethod
    def step(
        self, state: State, oracle: Oracle, generator: torch.Generator
    ) -> tuple[State, Tensor]:
        """The next state, and the `[trial]` forward runs that it is charged."""
