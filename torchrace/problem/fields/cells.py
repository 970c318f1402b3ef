"""Correlations of listed cells, by a sparse inverse root (Vecchia 1988).

In a random order, each cell is its regression on the nearest earlier ones plus white noise. The
first cells lie far apart, and so carry the long correlations.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchrace import seeds
from torchrace.methods.correlations import matern

NEIGHBOURS = 32
"""With so many, the correlations of a rough field are right to about a hundredth."""
NUGGET = 1e-6
"""This share of white noise lets cells coincide, and a field be perfectly smooth."""
CELLS_AT_ONCE = 4096


@dataclass(frozen=True)
class Listed:
    """Rows are in the random order."""

    order: Tensor  # [cell]
    neighbours: Tensor  # [cell, neighbour], as rows
    weights: Tensor  # [cell, neighbour]; zero where a cell has fewer earlier ones
    sd: Tensor  # [cell], of what the neighbours leave open
    white_positions: Tensor  # [cell, axis]

    @classmethod
    def of(cls, positions: Tensor, lengths: Tensor, smoothness: float) -> Self:
        order = torch.randperm(len(positions), generator=seeds.generator("cells"))
        points = (positions / lengths)[order]
        neighbours, rows = _earlier_neighbours(points), torch.arange(len(points))
        weights, sd = (
            torch.empty_like(neighbours, dtype=points.dtype),
            torch.empty_like(points[:, 0]),
        )
        for some in rows.split(CELLS_AT_ONCE):
            near, real = (
                points[neighbours[some]] - points[some, None],
                neighbours[some] < some[:, None],
            )
            among = matern(
                torch.cdist(near, near, compute_mode="donot_use_mm_for_euclid_dist"), smoothness
            )
            among = among * real[:, None] * real[..., None] + (NUGGET + ~real).diag_embed()
            across = matern(near.norm(dim=2), smoothness) * real
            weights[some] = torch.linalg.solve(among, across)
            sd[some] = (1 + NUGGET - (weights[some] * across).sum(1)).clamp_min(NUGGET).sqrt()
        return cls(order, neighbours, weights, sd, positions[order])

    @property
    def rank(self) -> int:
        return len(self.order)

    @cached_property
    def _innovations(self) -> Any:
        """The lower triangular I - W."""
        from scipy import sparse  # This import is slow.

        rows = np.arange(self.rank).repeat(self.neighbours.shape[1])
        entries = self.weights.cpu().flatten(), (rows, self.neighbours.cpu().flatten())
        return sparse.csc_array(
            sparse.eye_array(self.rank) - sparse.coo_array(entries, (self.rank,) * 2)
        )

    def _solved(self, values: Tensor, transposed: bool = False) -> Tensor:
        from scipy.sparse.linalg import spsolve_triangular

        matrix = self._innovations.T if transposed else self._innovations
        columns = values.reshape(-1, self.rank).T.numpy(force=True)
        found = spsolve_triangular(matrix, columns, not transposed, unit_diagonal=True)
        return torch.from_numpy(found.T).to(values).reshape(values.shape)

    def colour(self, white: Tensor) -> Tensor:
        return self._solved(self.sd * white)[..., self.order.argsort()]

    def times(self, values: Tensor) -> Tensor:
        """`[..., cell]` values times the matrix of correlations."""
        return self.colour(self.sd * self._solved(values[..., self.order], transposed=True))

    def whiten(self, values: Tensor) -> Tensor:
        columns = values[..., self.order].reshape(-1, self.rank).T.numpy(force=True)
        return (
            torch.from_numpy((self._innovations @ columns).T).to(values).reshape(values.shape)
            / self.sd
        )


def _earlier_neighbours(points: Tensor) -> Tensor:
    """`[cell, neighbour]`. Where there are too few, a cell's own row fills the rest."""
    from scipy.spatial import KDTree

    count = len(points)
    found, start = torch.arange(count)[:, None].repeat(1, NEIGHBOURS), 1
    while start < count:
        # At least two thirds of a tree's points come earlier, so thrice as many are ample.
        end = min(count, max(start + 1, 3 * start // 2))
        nearest = list(range(1, min(end, 3 * NEIGHBOURS) + 1))
        near = torch.from_numpy(KDTree(points[:end]).query(points[start:end], nearest)[1])
        rows = torch.arange(start, end)[:, None]
        near = near.gather(1, (near >= rows).long().argsort(stable=True))[:, :NEIGHBOURS]
        found[start:end, : near.shape[1]], start = near.minimum(rows), end
    return found
