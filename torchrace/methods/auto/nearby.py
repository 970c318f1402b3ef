"""A cloud's Jacobian where each observation feels only the unknowns near it.

Each row is then a ridge regression on a few unknowns, which a few dozen runs determine however
many unknowns there are. Generalised cross-validation says how far that reaches, and if it holds.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchrace.methods import algebra

FEWEST_UNKNOWNS, RANK = 200, 100
"""From the first number of unknowns on, a cloud is only as large as it would be for the second."""
NEAREST, REACHES = 20, (1.5, 4.0, 10.0)
"""A row has so many unknowns. Their prior variance falls by e over one of these counts of them."""
UNEXPLAINED = 0.5
"""The ridge takes this share of an output's variance for noise."""
WORTHWHILE = 0.15
"""The observations are local if the regression predicts this share of their variance."""


@dataclass(frozen=True)
class Nearby:
    unknowns: Tensor  # [data, near], the nearest first

    @classmethod
    def of(cls, positions: Tensor, data: int) -> Self:
        """From `[data + unknown, space]` positions."""
        distances = torch.cdist(positions[:data], positions[data:])
        return cls(distances.topk(NEAREST, largest=False).indices)

    def jacobian(self, X: Tensor, F: Tensor, runs: Tensor) -> tuple[Tensor, Tensor]:
        """`[trial, data, unknown]`, and the `[trial]` ones for which it holds.

        From `[trial, run, ...]` anomalies of points and misfits, which are worth so many `runs`.
        """
        near = self.unknowns.to(X.device).expand(len(X), -1, -1)
        gram = (X.mT @ X)[:, near[0, :, :, None], near[0, :, None]]
        across, total, runs = (F.mT @ X).gather(2, near), F.square().sum(1), runs[:, None]
        least, best = (1 - WORTHWHILE) * total.sum(1), torch.zeros_like(across)
        for reach in REACHES:
            shares = (-torch.arange(NEAREST).to(X) / reach).softmax(0)
            ridge = UNEXPLAINED / runs[..., None] * gram.diagonal(0, 2, 3) / shares
            inverse = torch.linalg.inv_ex(gram + ridge.diag_embed()).inverse
            slopes = algebra.applied(inverse, across)
            left = total - (slopes * (across + ridge * slopes)).sum(2)
            used = NEAREST - (ridge * inverse.diagonal(0, 2, 3)).sum(2)
            error = (left / (1 - used / runs).square()).sum(1)
            best, least = slopes.where((error < least)[:, None, None], best), least.fmin(error)
        jacobian = X.new_zeros(*near.shape[:2], X.shape[2]).scatter_(2, near, best)
        return jacobian, best.flatten(1).any(1)
