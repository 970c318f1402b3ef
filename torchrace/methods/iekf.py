"""The iterative ensemble Kalman filter with statistical linearisation (Chada et al. 2021)."""

import math

import torch
from torch import Tensor

from torchrace.methods import algebra
from torchrace.methods.base import Task
from torchrace.methods.ensemble import Anomalies, EnsembleMethod


class Iekf(EnsembleMethod):
    """uⱼ ← uⱼ + h (K (J dⱼ - rⱼ - ηⱼ) - dⱼ), with dⱼ = uⱼ + ξⱼ and K = Jᵀ (J Jᵀ + I)⁻¹.

    Jᵀ = X⁺ F regresses the misfits' anomalies F on those of u. The noises ξⱼ and ηⱼ are
    N(0, 2 I / h), which keeps the ensemble open.
    """

    colour = "#009E73"
    refuses = {"misfit_controller": "its steps do not add up to one use of the data"}

    def samples_posterior(self, task: Task) -> bool:
        # The settled covariance is the posterior's times 2 / (2 - step_size).
        return self.step_size <= 0.25 and task.members > task.unknowns and not self.widened

    def update(
        self, batch: Anomalies, time_step: Tensor | None, generator: torch.Generator
    ) -> Tensor:
        F, data = batch.anomalies[..., : batch.data], batch.data
        if self.corrects_covariance:
            covariance = self.corrected_covariance(batch)[:, data:]
            spread = covariance[..., data:]
            cutoff = 1e-10 * spread.diagonal(dim1=1, dim2=2).amax(1, keepdim=True)
            basis = algebra.identity_like(spread).expand_as(spread)
            responses = algebra.solve(spread, covariance[..., :data], cutoff)
        else:
            basis, responses = algebra.regress(batch.X, F)
        noise = math.sqrt(2 / self.step_size)
        d = batch.points + noise * algebra.normal_like(batch.points, generator)
        r = batch.mean[..., :data] + batch.scale * F + noise * algebra.normal_like(F, generator)
        innovations = d @ basis.mT @ responses - r
        step = algebra.kalman_step(basis, responses, innovations) - d
        return batch.points + self.step_size * step
