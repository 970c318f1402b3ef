"""Ensemble transform Kalman inversion (Huang, Huang, Reich and Stuart 2022)."""

import torch
from torch import Tensor

from torchrace.methods import algebra
from torchrace.methods.ensemble import Anomalies, EnsembleMethod


class Etki(EnsembleMethod):
    """ū ← ū - h Xᵀ T G ḡ and X ← T^½ X, with T = (I + h G Gᵀ)⁻¹.

    X and G are the anomalies of u and g = (r, u). The step size h divides the noise covariance.
    """

    colour = "#E69F00"
    refuses = dict.fromkeys(
        ("localization", "nice"), "it works in ensemble space and forms no covariance"
    )

    def update(
        self, batch: Anomalies, time_step: Tensor | None, generator: torch.Generator
    ) -> Tensor:
        G, g_mean = batch.anomalies, batch.mean
        if time_step is not None or self.step_size != 1:
            weight = (self.step_size * (1.0 if time_step is None else time_step)) ** 0.5
            G, g_mean = weight * G, weight * g_mean
        step, X = algebra.transform(batch.X, G, g_mean)
        return torch.addcmul(batch.mean[..., batch.data :] + step, batch.scale, X, out=X)
