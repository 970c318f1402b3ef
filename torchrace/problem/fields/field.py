"""A map as a block of the prior."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrace.problem.blocks import Block
from torchrace.problem.fields.cells import Listed
from torchrace.problem.fields.grid import Torus

MOST_AXES = 3


@dataclass(frozen=True, kw_only=True)
class Field(Block):
    """Its `covariance` has each cell's sd alone."""

    parameter: str
    positions: Tensor  # [cell, axis]
    lengths: Tensor  # [axis]
    # At most one of these is there. Without either, the coordinates are the standardised cells.
    torus: Torus | None = None
    listed: Listed | None = None
    realisations: Tensor | None = None  # [count, cell], in Gaussian coordinates

    @property
    def name(self) -> str:
        return self.parameter

    @property
    def _correlation(self) -> Torus | Listed | None:
        return self.torus or self.listed

    @property
    def rank(self) -> int:
        return self._correlation.rank if self._correlation else len(self.entries)

    @property
    def independent(self) -> bool:
        return False

    @property
    def scales(self) -> Tensor:
        """The `[cell]` sds, with one for a cell that is fixed."""
        return self.covariance.sd.where(self.covariance.sd > 0, 1)

    @property
    def white_positions(self) -> Tensor:
        return self._correlation.white_positions if self._correlation else self.positions

    def colour(self, white: Tensor) -> Tensor:
        return self.covariance.sd * (
            self._correlation.colour(white) if self._correlation else white
        )

    def whiten(self, departures: Tensor) -> Tensor:
        values = departures / self.scales
        return self._correlation.whiten(values) if self._correlation else values

    def correlated(self, values: Tensor) -> Tensor:
        assert self._correlation
        return self._correlation.times(values)

    def by_entry(self) -> Block:
        geometry = {
            "parameter": self.parameter,
            "positions": self.positions,
            "lengths": self.lengths,
        }
        return Field(self.entries, self.covariance, **geometry)  # type: ignore[arg-type]


def centres(shape: Tensor, spacing: Tensor) -> Tensor:
    """The `[cell, axis]` positions of a grid's cells, in the order of their values."""
    steps = torch.cartesian_prod(*map(torch.arange, shape.tolist()))
    return (steps.view(-1, len(shape)) + 0.5) * spacing
