"""One run of one member, as it happens on a worker. Importing this does not import torch."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from torchrace.errors import InputError, described, suggest
from torchrace.models.forms import UNKNOWN, Forms
from torchrace.models.layout import NO_INPUTS, Layout

Job = tuple[NDArray[np.float64], int]
"""One member's `[n_u]` physical parameters, and its seed."""


class Outcome(NamedTuple):
    outputs: NDArray[np.float64] | None
    error: str = ""
    log: str = ""


class Runner(Protocol):
    names: Layout | None
    forms: Forms
    inputs: Layout
    starts_process: ClassVar[bool]  # Each run is a process apart already, and needs no worker.

    @property
    def time_limit(self) -> float | None:
        """The seconds after which a worker that runs it is killed."""

    @property
    def random(self) -> bool:
        """Whether it uses its seed."""

    def __call__(self, parameters: NDArray[np.float64], seed: int) -> Outcome:
        """Run `[n_u]` physical parameters."""


@dataclass
class FunctionRunner:
    """`function(parameters) -> [n_d]`, given an `[n_u]` array or a dict of named values."""

    function: Callable[..., Any]
    time_limit: float | None = None
    names: Layout | None = None
    forms: Forms = UNKNOWN
    inputs: Layout = NO_INPUTS
    starts_process: ClassVar[bool] = False

    @cached_property
    def random(self) -> bool:
        try:
            return "rng" in inspect.signature(self.function).parameters
        except ValueError:  # Functions written in C have no signature.
            return False

    def __call__(self, parameters: NDArray[np.float64], seed: int) -> Outcome:
        # The function may change its arguments.
        values, options = self.inputs.taken_off(parameters.copy())
        if self.names:
            values = self.names.given(values)
        if self.random:
            options["rng"] = np.random.default_rng(seed)
        return attempt(lambda: self.forms.flat(self.function(values, **options)))


def require_keywords(function: Callable[..., Any], names: Layout) -> None:
    """The function has to take a case's inputs by these names, after its parameters."""
    _, *arguments = inspect.signature(function).parameters.values()
    taken = [argument.name for argument in arguments]
    if not any(argument.kind == argument.VAR_KEYWORD for argument in arguments):
        for name in (name for name in names.shapes if name not in taken):
            hint = suggest(name, taken) if taken else "add it after the parameters"
            raise InputError(f"{name}: the function has no argument of this name; {hint}")


def attempt(run: Callable[[], NDArray[np.float64]]) -> Outcome:
    """Whatever a user's code does short of an interruption, only this member fails."""
    try:
        return Outcome(run())
    except InputError as error:
        return Outcome(None, str(error))
    except (Exception, SystemExit) as error:
        return Outcome(None, described(error))
