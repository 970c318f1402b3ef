"""One run of one member, as it happens on a worker. Importing this does not import torch."""

import inspect
import pickle
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from torchrace.models.layout import Layout


class Outcome(NamedTuple):
    outputs: NDArray[np.float64] | None
    error: str = ""
    log: str = ""


class Runner(Protocol):
    names: Layout | None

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
    names: Layout | None = None

    @property
    def random(self) -> bool:
        try:
            return "rng" in inspect.signature(self.function).parameters
        except ValueError:  # functions written in C have no signature
            return False

    def __call__(self, parameters: NDArray[np.float64], seed: int) -> Outcome:
        values: Any = parameters.copy()  # the function may change its argument
        if self.names:
            values = {name: value[()] for name, value in self.names.split(values).items()}
        options = {"rng": np.random.default_rng(seed)} if self.random else {}
        try:
            return Outcome(np.array(self.function(values, **options), np.float64).ravel())
        except Exception:
            return Outcome(None, traceback.format_exc())
