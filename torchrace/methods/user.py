"""A user's own method, held to the interface with clear errors."""

from typing import Any

import torch
from torch import Tensor

from torchrace.errors import InputError
from torchrace.methods.base import AskTellMethod, Signals, Task

State = dict[str, Tensor]


class UserMethod(AskTellMethod[State]):
    state_type = dict

    def __init__(self, method: Any) -> None:
        self.method, self.title = method, type(method).__name__
        for name in ("init", "ask", "tell"):
            if not callable(getattr(method, name, None)):
                raise InputError(f"{self.title} has no `{name}`; a method needs init, ask and tell")

    def init(self, task: Task, generator: torch.Generator) -> State:
        state = self._checked("init", self.method.init(task, generator), task.trials)
        shape = list(self.ask(state).shape)
        if len(shape) != 3 or shape[::2] != [task.trials, task.unknowns]:
            raise InputError(
                f"expected {self.title}.ask to return [{task.trials} trials, members, "
                f"{task.unknowns} unknowns], got {shape}"
            )
        return state

    def ensemble(self, state: State) -> Tensor:
        return torch.as_tensor(self.method.ask(state), dtype=torch.float64)

    def estimate(self, state: State) -> Tensor:
        if hasattr(self.method, "estimate"):
            return torch.as_tensor(self.method.estimate(state), dtype=torch.float64)
        return super().estimate(state)

    def signals(self, state: State) -> Signals:
        return Signals(*map(state.get, ("stalled", "completed", "diverged", "jacobian_norm")))

    def tell(self, state: State, misfits: Tensor, generator: torch.Generator) -> State:
        return self._checked("tell", self.method.tell(state, misfits, generator), len(misfits))

    def _checked(self, step: str, state: Any, trials: int) -> State:
        expected = (
            f"expected {self.title}.{step} to return a dict of [{trials} trials, ...] tensors"
        )
        if not isinstance(state, dict):
            raise InputError(f"{expected}, got {type(state).__name__}")
        for key, value in state.items():
            if not isinstance(value, Tensor) or value.shape[:1] != (trials,):
                raise InputError(f"{expected}; {key!r} is not one")
        return state
