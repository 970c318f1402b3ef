"""The ensemble smoother with multiple data assimilation (Emerick and Reynolds 2013)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrace.methods.base import Task
from torchrace.methods.ensemble import Anomalies, EnsembleState
from torchrace.methods.teki import Eki


@dataclass(kw_only=True)
class Esmda(Eki):
    """uⱼ ← uⱼ - Xᵀ G (GᵀG + α I)⁻¹ (rⱼ + √α ηⱼ), α = `steps` times, which uses the data once."""

    colour = "#332288"
    refuses = dict.fromkeys(
        ("step_size", "nesterov"), "its steps have to use the data exactly once"
    )

    steps: int = 4

    def samples_posterior(self, task: Task) -> bool:
        return self.initial_spread == 1 and not self.widened

    def update(
        self, batch: Anomalies, time_step: Tensor | None, generator: torch.Generator
    ) -> Tensor:
        if time_step is None:
            time_step = torch.full_like(batch.scale, 1 / self.steps)
        return super().update(batch, time_step, generator)

    def tell(
        self, state: EnsembleState, misfits: Tensor, generator: torch.Generator
    ) -> EnsembleState:
        following = super().tell(state, misfits, generator)
        if not self.misfit_controller:
            following.elapsed = state.elapsed + 1 / self.steps
            following.completed = following.elapsed >= 1 - 0.5 / self.steps
        return following
