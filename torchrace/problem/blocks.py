"""The parts of a prior, which are independent of each other."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrace.noise.covariance import Covariance

TOLERATED_SPREAD = 1.5
"""A prior whose draws spread so many times too far, or too little, is not as stated."""
LONGER = (2.0, 3.5, 6.0)
"""A default length is short, to leave room for surprises. The data may favour these multiples."""


@dataclass(frozen=True)
class Block:
    """Plain parameters, with a diagonal or a dense covariance. Other kinds extend this one.

    A block's whitened coordinates are the directions that are worth searching. Whatever else it
    leaves open is its tail, which is only drawn.
    """

    entries: Tensor  # These are its places among the unknowns.
    covariance: Covariance

    @property
    def name(self) -> str:
        """A block with a name is shown as a whole, and not entry by entry."""
        return ""

    @property
    def rank(self) -> int:
        return self.covariance.rank

    @property
    def independent(self) -> bool:
        """Whether each whitened coordinate moves one unknown alone."""
        return self.covariance.independent

    @property
    def white_positions(self) -> Tensor | None:
        """Where its `[rank, axis]` whitened coordinates lie, if anywhere."""
        return None

    def by_entry(self) -> "Block":
        """In the coordinates that members work in. A map's are its standardised cells."""
        return self

    def correlated(self, values: Tensor) -> Tensor:
        """Such `[..., coordinate]` values times their covariance."""
        return values

    def colour(self, white: Tensor) -> Tensor:
        """`[..., rank]` -> the `[..., entry]` departures from the mean."""
        return self.covariance.colour(white)

    def whiten(self, departures: Tensor) -> Tensor:
        return self.covariance.whiten(departures)

    def completed(self, u: Tensor) -> Tensor:
        """`[..., n_u]` values, with any entries that follow from the others."""
        return u

    @property
    def tail_size(self) -> int:
        """Its tail has so many whitened coordinates."""
        return 0

    def with_tail(self, u: Tensor, white: Tensor) -> Tensor:
        """To each of the `[count, n_u]` values, the change for `[count, tail_size]` coordinates."""
        return u

    @property
    def searched_share(self) -> float:
        """Its searched directions hold this share of its variance, and the tail has the rest."""
        return 1.0

    @property
    def spread_ratio(self) -> float:
        """Its draws spread so many times as far as was stated."""
        return 1.0

    @property
    def is_as_stated(self) -> bool:
        return 1 / TOLERATED_SPREAD < self.spread_ratio < TOLERATED_SPREAD

    @property
    def lacking(self) -> Tensor | None:
        """`[rank + 1]`. With these factors on their variances, its directions and then its tail
        stand in for the part of the stated prior that its entries cannot represent."""
        return None

    @property
    def smoother_priors(self) -> Tensor | None:
        """The `[length, rank, rank]` covariances of its directions under the `LONGER` ones."""
        return None


def whole(covariance: Covariance) -> Block:
    """The one block of a prior that has no other."""
    return Block(torch.arange(len(covariance.sd), device=covariance.sd.device), covariance)
