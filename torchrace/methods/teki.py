"""Tikhonov-regularised ensemble Kalman inversion (Chada, Stuart and Tong 2020), and plain EKI."""

from typing import ClassVar

import torch
from torch import Tensor

from torchrace.methods import algebra
from torchrace.methods.ensemble import Anomalies, EnsembleMethod
from torchrace.methods.localization import InBlocks


class Teki(EnsembleMethod):
    """uⱼ ← uⱼ - h Xᵀ G (GᵀG + I)⁻¹ (gⱼ + ηⱼ), with ηⱼ ~ N(0, I) and the step size h.

    X and G are the anomalies of u and g. As g = (r, u), the prior's mean is further data.
    """

    colour = "#0072B2"
    regularised: ClassVar[bool] = True

    def update(
        self, batch: Anomalies, time_step: Tensor | None, generator: torch.Generator
    ) -> Tensor:
        fitted = slice(None) if self.regularised else slice(batch.data)
        G, g_mean = batch.anomalies[..., fitted], batch.mean[..., fitted]
        weight: Tensor | float = 1.0
        if time_step is not None:
            weight = time_step.sqrt()
            G, g_mean = weight * G, weight * g_mean
        if blocks := self.in_blocks(batch):
            step = self._step_in_blocks(batch, blocks, weight, generator)
        elif self.corrects_covariance:
            covariance = self.corrected_covariance(batch)[:, fitted]
            cross = weight * covariance[..., batch.data :]
            gain = algebra.solve(weight**2 * covariance[..., fitted], cross)
            step = -(g_mean + batch.scale * G + algebra.normal_like(G, generator)) @ gain
        else:
            step = algebra.perturbed_step(batch.X, G, g_mean, batch.scale, generator)
        return torch.add(batch.points, step, alpha=self.step_size, out=step)

    def _step_in_blocks(
        self, batch: Anomalies, blocks: InBlocks, weight: Tensor | float, generator: torch.Generator
    ) -> Tensor:
        """The data come first. The prior's mean then draws each unknown toward it by itself."""
        misfits = weight * (batch.mean[..., : batch.data] + batch.scale * blocks.misfits)
        noisy = misfits + algebra.normal_like(misfits, generator)
        duals = -weight * algebra.solve(weight**2 * blocks.of_data, noisy.mT).mT
        step = algebra.empty(duals, *batch.points.shape)
        for block, covariances in blocks.across():
            step[..., block] = duals @ covariances
            if self.regularised:
                moved = weight * (batch.points[..., block] + step[..., block])
                variances, noise = moved.var(1, keepdim=True), algebra.normal_like(moved, generator)
                step[..., block] -= variances / (1 + variances) * (moved + noise) / weight
        return step


class Eki(Teki):
    """The same with g = r, without the prior term (Iglesias, Law and Stuart 2013)."""

    colour = "#56B4E9"
    regularised = False
