"""The ensemble Kalman sampler with its finite-size correction (Garbuno-Inigo et al. 2020)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrace.methods import algebra
from torchrace.methods.base import Task
from torchrace.methods.ensemble import Anomalies, EnsembleMethod


@dataclass(kw_only=True)
class Aldi(EnsembleMethod):
    """uⱼ ← uⱼ + Xᵀ (I + h G Gᵀ)⁻¹ (h (n + 1) eⱼ / √J - h G gⱼ + √(2h + h²) ξⱼ), for J members.

    These are Langevin dynamics, preconditioned by the ensemble's covariance XᵀX.
    Steps are linearly implicit, so they are stable however tight the data are. The noise variance
    of 2h + h², not 2h, makes a large ensemble's settled covariance exact for a linear model.
    """

    colour = "#999933"
    refuses = dict.fromkeys(
        (
            "inflation",
            "additive_inflation",
            "nesterov",
            "misfit_controller",
            "localization",
            "nice",
        ),
        "it would no longer sample the posterior",
    )

    step_size: float = 0.3

    def samples_posterior(self, task: Task) -> bool:
        return task.members > task.unknowns + 1

    def trial_bytes(self, task: Task) -> int:
        return super().trial_bytes(task) + 48 * task.members**2

    def update(
        self, batch: Anomalies, time_step: Tensor | None, generator: torch.Generator
    ) -> Tensor:
        h, count = self.step_size, batch.scale**2 + 1
        shrink = batch.scale / count.sqrt()  # ALDI's covariances divide by n, not by n - 1.
        X, G = shrink * batch.X, shrink * batch.anomalies
        gram = G @ G.mT
        repulsion = (X.shape[-1] + 1) / count.sqrt() * algebra.identity_like(gram)
        drift = repulsion - G @ batch.mean.mT - count.sqrt() * gram
        weights = h * drift + math.sqrt(2 * h + h * h) * algebra.normal_like(gram, generator)
        return batch.points + algebra.solve(h * gram, weights).mT @ X
