"""The iterative ensemble Kalman filter with statistical linearisation (Chada et al. 2021)."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchrace.methods import algebra
from torchrace.methods.base import Task
from torchrace.methods.ensemble import Anomalies, EnsembleMethod
from torchrace.methods.localization import InBlocks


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
        noise, blocks = math.sqrt(2 / self.step_size), self.in_blocks(batch)
        d = batch.points + noise * algebra.normal_like(batch.points, generator)
        r = batch.mean[..., :data] + batch.scale * F + noise * algebra.normal_like(F, generator)
        if blocks:
            return batch.points + self.step_size * (_gain_in_blocks(blocks, d, r) - d)
        if self.corrects_covariance:
            covariance = self.corrected_covariance(batch)[:, data:]
            spread = covariance[..., data:]
            cutoff = 1e-10 * spread.diagonal(dim1=1, dim2=2).amax(1, keepdim=True)
            basis = algebra.identity_like(spread).expand_as(spread)
            responses = algebra.solve(spread, covariance[..., :data], cutoff)
        else:
            basis, responses = algebra.regress(batch.X, F)
        innovations = d @ basis.mT @ responses - r
        step = algebra.kalman_step(basis, responses, innovations) - d
        return batch.points + self.step_size * step


def _gain_in_blocks(blocks: InBlocks, d: Tensor, r: Tensor) -> Tensor:
    """K (J d - r), where each column of J is the regression on that unknown alone."""

    def columns() -> Iterator[tuple[slice, Tensor]]:
        for block, covariances in blocks.across():
            variances = blocks.unknowns[..., block].square().sum(1, True)
            yield block, covariances / variances.clamp_min(1e-300)

    gram, innovations = r.new_zeros(len(r), r.shape[2], r.shape[2]), -r
    for block, jacobian in columns():
        gram += jacobian @ jacobian.mT
        innovations += d[..., block] @ jacobian.mT
    duals = algebra.solve(gram, innovations.mT).mT
    return torch.cat([duals @ jacobian for _, jacobian in columns()], -1)
