"""One run of one member, as it happens on a worker. Importing this does not import torch."""

import inspect
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from torchrace.errors import InputError, described
from torchrace.models.apart import call_apart
from torchrace.models.forms import UNKNOWN, Forms
from torchrace.models.layout import Layout


class Outcome(NamedTuple):
    outputs: NDArray[np.float64] | None
    error: str = ""
    log: str = ""


class Runner(Protocol):
    names: Layout | None
    forms: Forms

    @property
    def timeout(self) -> float | None: ...

    @property
    def random(self) -> bool:
        """Whether it uses its seed."""

    def __call__(self, parameters: NDArray[np.float64], seed: int) -> Outcome:
        """Run `[n_u]` physical parameters."""


def run_packed(runner: bytes, parameters: NDArray[np.float64], seed: int) -> Outcome:
    outcome: Outcome = pickle.loads(runner)(parameters, seed)
    return outcome


@dataclass
class FunctionRunner:
    """`function(parameters) -> [n_d]`, given an `[n_u]` array or a dict of named values."""

    function: Callable[..., Any]
    timeout: float | None = None
    names: Layout | None = None
    forms: Forms = UNKNOWN

    @property
    def random(self) -> bool:
        try:
            return "rng" in inspect.signature(self.function).parameters
        except ValueError:  # functions written in C have no signature
            return False

    def __call__(self, parameters: NDArray[np.float64], seed: int) -> Outcome:
        if self.timeout is None:
            return self._run(parameters, seed)
        outcome = call_apart(partial(self._run, parameters, seed), self.timeout)
        return Outcome(None, outcome) if isinstance(outcome, str) else outcome

    def _run(self, parameters: NDArray[np.float64], seed: int) -> Outcome:
        values: Any = parameters.copy()  # the function may change its argument
        if self.names:
            values = self.names.given(values)
        options = {"rng": np.random.default_rng(seed)} if self.random else {}
        return attempt(lambda: self.forms.flat(self.function(values, **options)))


def attempt(run: Callable[[], NDArray[np.float64]]) -> Outcome:
    """Whatever a user's code does short of an interruption, only this member fails."""
    try:
        return Outcome(run())
    except InputError as error:
        return Outcome(None, str(error))
    except (Exception, SystemExit) as error:
        return Outcome(None, described(error))
