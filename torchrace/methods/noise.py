"""Noise of unknown size. Misfits are whitened by a nominal one, and weighed by their scatter."""

import math
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from torchrace import trialwise
from torchrace.methods.likelihoods import LEAST_INFORMATION, Likelihood

LARGEST_WEIGHT = 1e9
"""Data without any noise still have their rounding, so no weight is larger than this."""
EM_ITERATIONS = 30
"""Heavy tails and limits are estimated by expectation-maximisation, which takes so many."""


@dataclass(frozen=True)
class NoiseGroups:
    """Which noise is unknown. With Jeffreys' prior, a group's loss is count × log(squares)."""

    members: Tensor  # [group, data]: 1 where an observation's noise is that group's unknown one
    floors: Tensor | None = None  # [group]; it is 1 where model error adds to noise that is given.
    spreads: Tensor | None = None  # [group]; this is the spread of the data, 1 unless it is given.
    likelihood: Likelihood = Likelihood()  # This covers the members alone.

    @property
    def noise_is_given(self) -> bool:
        """Whether only model error is estimated, so that a nominal RMSE has a meaning."""
        return self.floors is not None and bool(self.floors.all())

    @property
    def observed(self) -> Tensor:
        """The `[group]` numbers of values, without those of which only limits are known."""
        limits = self.likelihood.limits
        return self.members.sum(1) if limits is None else self.members @ limits[0].isnan().double()

    def _on(self, like: Tensor) -> Self:
        same = self.members.device == like.device
        return self if same else trialwise.moved(self, like.device)

    def variances(self, misfit: Tensor) -> Tensor:
        """`[..., data]` -> the `[..., group]` squared scales, as a search takes them."""
        groups = self._on(misfit)
        likelihood, counts = groups.likelihood, groups.observed
        squares = likelihood.beyond_limits(misfit).square()
        variances = groups.floored(squares @ groups.members.mT / counts)
        for _ in range(0 if likelihood.heavy is None else EM_ITERATIONS):
            shares = likelihood.tail_weights(squares / groups.spread(variances))
            variances = groups.floored((shares * squares) @ groups.members.mT / counts)
        return variances

    def floored(self, variances: Tensor) -> Tensor:
        variances = variances.clamp(LARGEST_WEIGHT**-2, LARGEST_WEIGHT**2)
        return variances if self.floors is None else variances.maximum(self.floors)

    def spread(self, values: Tensor) -> Tensor:
        """`[..., group]` -> `[..., data]`, with one where the noise is known."""
        members = self.members.to(values.device)
        return values @ members + (1 - members.sum(0))

    def weights(self, misfit: Tensor) -> Tensor:
        """The `[..., data]` factors that give each group a mean square of one.

        A limit counts less and less, the further within it the model is.
        """
        groups = self._on(misfit)
        weights = groups.spread(groups.variances(misfit).rsqrt().nan_to_num(1.0))
        if (likelihood := groups.likelihood).gaussian:
            return weights
        beyond = likelihood.beyond_limits(misfit)
        counted = (1 + (weights * beyond).abs()) / (1 + (weights * misfit).abs())
        fading = counted.where(beyond != 0, counted**3).clamp_min(math.sqrt(LEAST_INFORMATION))
        shares = fading * likelihood.tail_weights((weights * beyond) ** 2)
        return weights * shares.sqrt().nan_to_num(1)

    def loss(self, point: Tensor, misfit: Tensor) -> Tensor:
        """Like `local.loss`, but for a constant. Differences do not depend on the weights."""
        groups = self._on(misfit)
        variances = groups.variances(misfit).nan_to_num(1.0)
        if groups.likelihood.gaussian:  # Sums over groups spare a logarithm for each observation.
            squares, known = misfit.square(), 1 - groups.members.sum(0)
            each = squares @ groups.members.mT / variances + groups.observed * variances.log()
            return each.sum(-1) + squares @ known + point.square().sum(-1)
        scales = groups.spread(variances.sqrt())
        return groups.likelihood.deviances(misfit, scales).sum(-1) + point.square().sum(-1)
