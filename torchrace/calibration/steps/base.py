"""What every step is. Shapes are as in `Fit`, and misfits are nominal ones."""

from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from torchrace.calibration.fit import Fit
from torchrace.calibration.setting import Setting

State = TypeVar("State")


@dataclass(frozen=True)
class Step(Generic[State]):
    """It knows no other step. After `cohorts`, it only gets the trials that are taking it."""

    state_type: ClassVar[type | None] = None  # A step that makes no runs needs no state.
    spends: ClassVar[bool] = False  # It makes many runs whose outputs nothing reads again.
    at_estimate: ClassVar[int] = 0  # So many of its points, the first ones, are the estimate.

    setting: Setting

    def applies(self, fit: Fit) -> Tensor:
        """The `[trial]` ones that need it."""
        raise NotImplementedError

    def cohorts(self, fit: Fit) -> Tensor:
        """`[trial]` numbers. Trials with the same one take the step together."""
        return torch.zeros_like(fit.flags)

    def init(self, fit: Fit, generator: torch.Generator) -> State:
        raise NotImplementedError

    def ask(self, state: State, fit: Fit) -> tuple[Tensor, Tensor]:
        """`[trial, point, unknown]` points, and which are wanted. A trial that wants none ends."""
        raise NotImplementedError

    def tell(self, state: State, fit: Fit, misfits: Tensor, generator: torch.Generator) -> State:
        """From `[trial, point, data]` misfits, with NaN where a run failed or was not wanted."""
        raise NotImplementedError

    def finish(self, state: State, fit: Fit) -> Fit:
        """This is also called where the budget has no room for what was asked."""
        raise NotImplementedError


class OneByOne(Step[State]):
    """A step for few trials, which take it in turn. Its state has no trial dimension."""

    def cohorts(self, fit: Fit) -> Tensor:
        return torch.arange(len(fit.flags), device=fit.flags.device)


def all_of(points: Tensor, wanted: Tensor | bool = True) -> tuple[Tensor, Tensor]:
    """These points, of which the `[trial]` wanted ones ask for all."""
    return points, (torch.ones_like(points[..., 0], dtype=torch.bool).T & wanted).T
