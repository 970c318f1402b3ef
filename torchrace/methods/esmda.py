"""The ensemble smoother with multiple data assimilation (Emerick and Reynolds 2013)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrace.methods.base import State, Task
from torchrace.methods.ensemble import Batch
from torchrace.methods.teki import Eki


@dataclass
class Esmda(Eki):
    """EKI in `steps` equal steps that together use the data exactly once."""

    steps: int = 4

    def samples_posterior(self, task: Task) -> bool:
        unbiased = self.options.initial_spread == 1 and not self.options.nesterov
        inflated = self.options.inflation or self.options.additive_inflation
        return unbiased and not inflated

    def update(self, batch: Batch, time_step: Tensor | None, generator: torch.Generator) -> Tensor:
        if time_step is None:
            time_step = torch.full_like(batch.scale, 1 / self.steps)
        return super().update(batch, time_step, generator)

    def tell(self, state: State, misfits: Tensor, generator: torch.Generator) -> State:
        following = super().tell(state, misfits, generator)
        if not self.options.misfit_controller:
            following["elapsed"] = state["elapsed"] + 1 / self.steps
            following["completed"] = following["elapsed"] >= 1 - 0.5 / self.steps
        return following
