"""A Gaussian prior, and the map from its coordinates to physical values."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.models.layout import Layout
from torchrace.noise.covariance import Covariance
from torchrace.problem.bounds import Bounds
from torchrace.problem.networks.directions import Tail
from torchrace.problem.networks.prior import NetworkPrior

ON_BOUND = 1e-4
"""A run on a bound is taken to lie this share of the range within it."""
OFF_SPAN = 1e-5
"""The directions give a run's weights if they miss none by this share, as float32 might."""


@dataclass(frozen=True)
class PriorMap:
    mean: Tensor  # [n_u], in Gaussian coordinates
    covariance: Covariance
    layout: Layout
    bounds: Bounds | None = None
    start: Tensor | None = None  # [rank], whitened: where a search begins, unless at the mean
    networks: dict[str, NetworkPrior] = field(default_factory=dict)

    @cached_property
    def own(self) -> list[int]:
        """The unknowns that are worth showing singly: all but the weights of `networks`."""
        weights = {
            index for network in self.networks.values() for index in network.entries.tolist()
        }
        return [index for index in range(len(self.mean)) if index not in weights]

    @property
    def origin(self) -> Tensor:
        """`[n_u]` in Gaussian coordinates: where a search begins."""
        return self.mean if self.start is None else self.from_white(self.start)

    def labels(self) -> list[str]:
        """One for each unknown; a weight goes by its network's name."""
        labels = self.layout.labels()
        for name, network in self.networks.items():
            for index in network.entries.tolist():
                labels[index] = name
        return labels

    @property
    def tails(self) -> list[Tail]:
        return [tail for network in self.networks.values() for tail in network.tails.values()]

    def with_tails(self, u: Tensor, generator: torch.Generator) -> Tensor:
        """`[count, n_u]` values, with draws of what no search moves in the networks."""
        for tail in self.tails:
            u = tail.added(u, seeds.normal((len(u), tail.size), generator, u.device))
        return u

    def extended(self, rows: Tensor) -> Self:
        """With `[direction, n_u]` further whitened coordinates, which stand in for the tails."""
        if not len(rows):
            return self
        root = self.covariance.colour(torch.eye(self.covariance.rank).to(self.mean))
        added = len(root) + torch.arange(len(rows), device=root.device)
        networks = {
            name: replace(own, coordinates=torch.cat([own.coordinates, added]), tails={})
            for name, own in self.networks.items()
        }
        covariance = Covariance.of_root(torch.cat([root, rows.to(root)]))
        return replace(self, covariance=covariance, start=None, networks=networks)

    def from_white(self, white: Tensor) -> Tensor:
        """`[..., rank]` whitened coordinates -> `[..., n_u]` Gaussian coordinates."""
        return self.mean + self.covariance.colour(white)

    def to_white(self, u: Tensor) -> Tensor:
        return self.covariance.whiten(u - self.mean)

    def to_physical(self, u: Tensor) -> Tensor:
        """`[..., n_u]` Gaussian coordinates -> the values that the model sees."""
        for norms in (own for network in self.networks.values() for own in network.norms.values()):
            u = norms.followed(u)
        return self.bounds.to_physical(u) if self.bounds else u

    def to_gaussian(self, values: Tensor) -> Tensor:
        return self.bounds.to_gaussian(values) if self.bounds else values

    def whitened(self, values: Tensor) -> Tensor:
        """`[run, n_u]` physical values -> `[run, rank]`; NaN for a run that the prior cannot give.

        A value that rounding or a design has put on a bound counts as just within it.
        """
        inside, within = values, torch.ones_like(values, dtype=torch.bool)
        if bounds := self.bounds:
            lower, upper = bounds.lower, bounds.upper
            within = (values >= lower) & (values <= upper)
            margin = (ON_BOUND * (upper - lower)).nan_to_num(0.0, 0.0)
            low, high = (lower + margin).nextafter(upper), (upper - margin).nextafter(lower)
            inside = values.where((values > lower) & (values < upper), values.clamp(low, high))
        fixed = torch.isclose(values, self.to_physical(self.mean)) | (self.covariance.sd > 0)
        white = self.to_white(self.to_gaussian(inside))
        if self.networks:  # Their weights may have moved along directions that this prior lacks.
            gaps = (self.to_physical(self.from_white(white)) - inside).abs()
            fixed = gaps <= OFF_SPAN * (self.covariance.sd + inside.abs())
        return white.where((within & fixed).all(1, keepdim=True), torch.nan)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """`[count, n_u]` draws in Gaussian coordinates."""
        return self.from_white(
            seeds.normal((count, self.covariance.rank), generator, self.mean.device)
        )
