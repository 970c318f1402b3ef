"""Noise of unknown size. Misfits are then whitened by a nominal one, and weighed by their own."""

from dataclasses import dataclass

from torch import Tensor

LARGEST_WEIGHT = 1e9  # data without any noise still have their rounding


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

    def loss(self, point: Tensor, misfit: Tensor) -> Tensor:
        """Like `local.loss`, but for a constant. Differences do not depend on the weights."""
        weights = self.weights(misfit)
        return ((weights * misfit).square() - 2 * weights.log()).sum(-1) + point.square().sum(-1)
