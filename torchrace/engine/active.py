"""The trials of a heat that are still running, as a job's policy may see them."""

from typing import Any, Generic

import torch
from torch import Tensor

from torchrace.engine.heat import Heat, R
from torchrace.methods.base import CHECK, AskTellMethod, Method, Signals
from torchrace.problem.problem import Problem


class ActiveTrials(Generic[R]):
    problem: Problem
    method: Method[Any]
    generator: torch.Generator
    heat: Heat[R]
    state: Any  # This is the method's own state.

    @property
    def signals(self) -> Signals:
        return self.method.signals(self.state)

    def everyone(self) -> Tensor:
        return torch.ones_like(self.heat.active, dtype=torch.bool)

    def wanted(self) -> Tensor:
        """Which `[active, member]` points the method wants to have run."""
        if not isinstance(self.method, AskTellMethod):  # It runs the model itself.
            return self.everyone()[:, None][:, :0]
        if (wanted := self.method.wanted(self.state)) is not None:
            return wanted
        return self.everyone()[:, None].expand(self.method.ask(self.state).shape[:2])

    def unchecked(self) -> Tensor:
        """The `[active]` trials whose estimates have not been run."""
        source = self.signals.source
        return self.everyone() if source is None else source == CHECK

    def estimates(self, trials: Tensor | None = None) -> Tensor:
        """`[row, n_u]` in Gaussian coordinates: of these `[active]` trials, or of the unchecked."""
        if self.heat.finished:
            return self.heat.record.estimate[:0]
        white = self.method.estimate(self.state).contiguous()
        if trials is not None or self.signals.source is not None:
            white = white[self.unchecked() if trials is None else trials]
        return self.problem.prior.from_white(white) if len(white) else self.heat.record.estimate[:0]

    def next_runs(self, otherwise: int) -> Tensor:
        """What the next batch costs each `[active]` trial, if the method can say."""
        if isinstance(self.method, AskTellMethod):
            return self.wanted().sum(1).double()
        return otherwise * self.everyone().double()
