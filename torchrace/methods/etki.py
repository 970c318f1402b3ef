"""Ensemble transform Kalman inversion (Huang, Huang, Reich and Stuart 2022)."""

import torch
from torch import Tensor

from torchrace.methods import algebra
from torchrace.methods.ensemble import Batch, EnsembleMethod


class Etki(EnsembleMethod):
    """A deterministic square-root update. The step size divides the noise covariance."""

    colour = "#E69F00"
    refuses = dict.fromkeys(
        ("localization", "nice"), "it works in ensemble space and forms no covariance"
    )

    def update(self, batch: Batch, time_step: Tensor | None, generator: torch.Generator) -> Tensor:
        G, mean = batch.anomalies, batch.mean
        if time_step is not None or self.step_size != 1:
            weight = (self.step_size * (1.0 if time_step is None else time_step)) ** 0.5
            G, mean = weight * G, weight * mean
        step, anomalies = algebra.transform(batch.X, G, mean)
        return batch.mean[..., batch.data :] + step + batch.scale * anomalies
