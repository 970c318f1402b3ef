"""Whether neighbouring residuals are more alike than independent errors would leave them.

The tests allow for what the fit has taken out of the residuals.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from scipy import special
from torch import Tensor

from torchrace.calibration.residuals.chance import by_scipy
from torchrace.calibration.residuals.grid import Grid, box_sums
from torchrace.methods.local import GaussNewton

INTERLEAVED = (2, 3, 4)
"""So many series may take turns in a flat list of observations."""
BOX_GROWTH = 3
"""Each size of box is so many times the last. Closer sizes would repeat the same test."""
FEWEST_FOR_PATTERN = 6
"""With fewer degrees of freedom than this, residuals cannot show a pattern."""
SHORT_SERIES = 20
"""A series with fewer degrees of freedom than this gives its correlation only to about ±0.3."""
UNLIKELY_LAYOUT = 5
"""Series that take turns are rare, so the evidence for them has to be so many times as strong."""


class Pattern(NamedTuple):
    """The clearest one of each `[trial]`."""

    found: Tensor
    excess: Tensor  # Sums of neighbours have so many times the variance of single residuals.
    series: Tensor  # So many series take turns.
    tentative: Tensor  # That layout is a guess, and the series are too short to confirm it.


class _Tests(NamedTuple):
    """Each is `[trial, test]`."""

    chance: Tensor  # Independent errors show as much with this probability; NaN if it cannot tell.
    excess: Tensor


@dataclass(frozen=True)
class Sample:
    """The residuals on a grid that are plain samples of the errors."""

    grid: Grid
    kept: Tensor  # [trial, m]
    columns: Tensor  # [trial, m, axis + 1]: the influences and then the residual; zero unless kept
    spare: Tensor  # [trial] degrees of freedom
    squares: Tensor  # [trial], the sum of the squared residuals

    @classmethod
    def of(cls, grid: Grid, kept: Tensor, linear: GaussNewton) -> Self:
        columns = torch.cat([linear.influence, linear.misfit[..., None]], -1)[:, grid.rows]
        columns, spare = columns * kept[..., None], (linear.spare[:, grid.rows] * kept).sum(1)
        return cls(grid, kept, columns, spare, columns[..., -1].square().sum(1))

    def only(self, trials: Tensor) -> Self:
        parts = self.kept, self.columns, self.spare, self.squares
        return type(self)(self.grid, *(part[trials] for part in parts))

    @property
    def variance(self) -> Tensor:
        return self.squares / self.spare.clamp_min(1)

    def clearest(self, level: Tensor | float, least_excess: Tensor | float = 1.0) -> Pattern:
        """Of the patterns with this excess, unless independent errors show one as often as `level`.
        Both are numbers, or `[trial]`."""
        shape = self.grid.shape
        flat = len(shape) == 1 and len(self.grid.rows) > FEWEST_FOR_PATTERN * max(INTERLEAVED)
        turns = INTERLEAVED if flat else ()
        pairs = [self.grid.neighbours(axis) for axis in range(len(shape))]
        near = self._of_neighbours(pairs + [self.grid.neighbours(0, series) for series in turns])
        if flat:
            # What shows between next neighbours shows further apart too, and needs no other layout.
            distinct = near.excess[:, 1:] > near.excess[:, :1].nan_to_num(0.0) ** BOX_GROWTH
            near.chance[:, 1:] = (UNLIKELY_LAYOUT * near.chance[:, 1:]).where(distinct, math.nan)
        boxes = self._of_boxes(_sides(shape))
        chance, excess = (torch.cat(both, 1) for both in zip(boxes, near, strict=True))
        strong = (least_excess < excess.T).T & chance.isfinite()
        least = chance.where(strong, math.inf).amin(1, keepdim=True)
        excess, best = excess.where(strong & (chance == least), 0).max(1)
        series = best.new_tensor([1] * (chance.shape[1] - len(turns)) + list(turns))[best]
        found = least[:, 0] * chance.isfinite().sum(1) < level
        tentative = (series > 1) & (self.spare < SHORT_SERIES * series)
        return Pattern(found & (self.spare >= FEWEST_FOR_PATTERN), excess, series, tentative)

    def across_last_axis(self) -> Tensor:
        """The `[trial]` probability that independent errors are so alike along this axis."""
        *others, last = self.grid.shape
        return self._of_boxes([(*[1] * len(others), last)]).chance[:, 0].nan_to_num(1.0)

    def _of_neighbours(self, pairs: list[Tensor]) -> _Tests:
        sums = [
            (self.columns[:, first] * self.columns[:, second]).sum(1) for first, second in pairs
        ]
        counts = torch.stack([self.kept[:, both].all(1).sum(1) for both in pairs], 1).double()
        products = torch.stack(sums, 1)
        products = products[..., -1] / self.variance[:, None] + products[..., :-1].sum(-1)
        correlation = (products / counts).where(counts >= FEWEST_FOR_PATTERN, math.nan)
        correlation = correlation.clamp(-0.99, 0.99)
        scores = correlation * (counts * (self.kept.sum(1) / self.spare)[:, None]).sqrt()
        return _Tests((scores / math.sqrt(2)).erfc() / 2, (1 + correlation) / (1 - correlation))

    def _of_boxes(self, shapes: list[tuple[int, ...]]) -> _Tests:
        """Under independence, the boxes' share of the sum of squares has a beta distribution."""
        boxed = [box_sums(*self.grid.boxes(list(s)), self.columns, self.kept) for s in shapes]
        squares = torch.stack([sums.square().sum(1) for sums, _ in boxed], 1)
        counts = torch.stack([sizes.count_nonzero(1) for _, sizes in boxed], 1)
        freedom, spare = counts - squares[..., :-1].sum(-1), self.spare[:, None]
        freedom = freedom.where((freedom >= 1) & (spare - freedom >= 1), math.nan)
        share = (squares[..., -1] / self.squares[:, None]).clamp(max=1)
        chance = by_scipy(special.betainc, (spare - freedom) / 2, freedom / 2, 1 - share)
        return _Tests(chance, share * spare / freedom)


def _sides(shape: list[int]) -> list[tuple[int, ...]]:
    """Boxes that grow along each axis alone, and along all together."""
    found, side = set(), BOX_GROWTH
    while side <= BOX_GROWTH or side < BOX_GROWTH * max(shape):
        found.add(cube := tuple(min(side, length) for length in shape))
        found |= {
            tuple(n if i == axis else 1 for i, n in enumerate(cube)) for axis in range(len(cube))
        }
        side *= BOX_GROWTH
    return sorted(found)
