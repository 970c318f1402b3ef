"""A Gaussian prior, and the map from its coordinates to physical values."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.models.layout import Layout
from torchrace.problem.bounds import Bounds
from torchrace.problem.covariance import Covariance


@dataclass(frozen=True)
class PriorMap:
    mean: Tensor  # [n_u], in Gaussian coordinates
    covariance: Covariance
    layout: Layout
    bounds: Bounds | None = None
    start: Tensor | None = None  # [rank], whitened: where a search begins, unless at the mean

    def from_white(self, white: Tensor) -> Tensor:
        """`[..., rank]` whitened coordinates -> `[..., n_u]` Gaussian coordinates."""
        return self.mean + self.covariance.colour(white)

    def to_white(self, u: Tensor) -> Tensor:
        return self.covariance.whiten(u - self.mean)

    def to_physical(self, u: Tensor) -> Tensor:
        """`[..., n_u]` Gaussian coordinates -> the values that the model sees."""
        return self.bounds.to_physical(u) if self.bounds else u

    def to_gaussian(self, values: Tensor) -> Tensor:
        return self.bounds.to_gaussian(values) if self.bounds else values

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """`[count, n_u]` draws in Gaussian coordinates."""
        return self.from_white(
            seeds.normal((count, self.covariance.rank), generator, self.mean.device)
        )
