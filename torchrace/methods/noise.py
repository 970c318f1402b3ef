"""Noise of unknown size. Misfits are then whitened by a nominal one, and weighed by their own."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchrace.methods.local import LocalModel

LARGEST_WEIGHT = 1e9
"""Data without any noise still have their rounding, so no weight is larger than this."""
NOISE_ITERATIONS = 4
"""The noise and the fit are estimated in turn, and each turn changes far less than the last."""
LEAST_FREEDOM = 0.5
"""This keeps the estimate finite. With so few degrees of freedom it is unreliable anyway."""


class Weighting(NamedTuple):
    weights: Tensor  # [data]; each is the nominal noise over the estimated one.
    freedom: (
        float  # The estimate has so many degrees of freedom, which is infinite for given noise.
    )

    @classmethod
    def given(cls, model: LocalModel) -> Self:
        return cls(torch.ones_like(model.misfit), math.inf)


@dataclass(frozen=True)
class NoiseGroups:
    """Each group's sd has Jeffreys' prior, so its share of the loss is count × log(squares)."""

    members: Tensor  # [group, data]: 1 where an observation's noise is that group's unknown one

    @property
    def counts(self) -> Tensor:
        return self.members.sum(1)

    def variances(self, misfit: Tensor) -> Tensor:
        """`[..., data]` -> the `[..., group]` mean squares."""
        return misfit.square() @ self.members.mT.to(misfit.device) / self.counts.to(misfit.device)

    def spread(self, values: Tensor) -> Tensor:
        """`[..., group]` -> `[..., data]`, with one where the noise is known."""
        members = self.members.to(values.device)
        return values @ members + (1 - members.sum(0))

    def weights(self, misfit: Tensor) -> Tensor:
        """The `[..., data]` factors that give each group a mean square of one."""
        weights = self.variances(misfit).rsqrt().nan_to_num(1.0)
        return self.spread(weights.clamp(1 / LARGEST_WEIGHT, LARGEST_WEIGHT))

    def estimated(self, model: LocalModel) -> Weighting:
        """From the residuals of one trial's best fit, and the degrees of freedom that it leaves."""
        members, weights = self.members.to(model.misfit), self.weights(model.misfit)
        for _ in range(NOISE_ITERATIONS):
            fit = model.scaled(weights).gauss_newton()
            freedom = (members @ (1 - fit.influence.square().sum(1))).clamp_min(LEAST_FREEDOM)
            unbiased = self.spread((freedom / members.sum(1)).sqrt())
            weights = self.weights(fit.misfit / weights) * unbiased
        return Weighting(weights, float(freedom.min()))

    def loss(self, point: Tensor, misfit: Tensor) -> Tensor:
        """Like `local.loss`, but for a constant. Differences do not depend on the weights."""
        weights = self.weights(misfit)
        return ((weights * misfit).square() - 2 * weights.log()).sum(-1) + point.square().sum(-1)
