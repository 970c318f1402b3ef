"""Where a group's fitted observations lie along its axes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchrace.datafiles.labelled import Axis
from torchrace.methods import algebra
from torchrace.models.forms import Form


@dataclass(frozen=True)
class Grid:
    rows: Tensor  # [m] places in the misfit
    steps: Tensor  # [axis, m]; these count along each axis, in the order of its coordinates.
    coordinates: list[Tensor]  # Each axis has one for every step.

    @classmethod
    def of(cls, form: Form, rows: Tensor, places: Tensor) -> Self:
        """`places` are those of the `[m]` rows among the group's observations."""
        shape, axes = form.shape, form.axes or (Axis(),) * len(form.shape)
        if form.complex:
            shape, axes = (2, *shape), (Axis(), *axes)
        ordered = [_coordinates(*pair).sort(stable=True) for pair in zip(axes, shape, strict=True)]
        indices = map(torch.from_numpy, np.unravel_index(places.numpy(), shape))
        steps = [axis.indices.argsort()[at] for axis, at in zip(ordered, indices, strict=True)]
        return cls(rows, torch.stack(steps), [axis.values for axis in ordered])

    @classmethod
    def stacked(cls, grids: list[Self]) -> Self:
        """Groups of one shape, along a new last axis."""
        which = torch.cat([torch.full_like(grid.rows, index) for index, grid in enumerate(grids)])
        steps = torch.cat([torch.cat([grid.steps for grid in grids], 1), which[None]])
        coordinates = [
            *grids[0].coordinates,
            torch.arange(len(grids), device=which.device).double(),
        ]
        return cls(torch.cat([grid.rows for grid in grids]), steps, coordinates)

    @cached_property
    def shape(self) -> list[int]:
        return [len(axis) for axis in self.coordinates]

    @property
    def longest(self) -> int:
        return self.shape.index(max(self.shape))

    def interleaved(self, series: int) -> Self:
        """A flat list, read as so many series that take turns."""
        if series == 1:
            return self
        steps = torch.cat([self.steps // series, self.steps % series])
        turns = torch.arange(series, device=steps.device).double()
        return replace(self, steps=steps, coordinates=[self.coordinates[0][::series], turns])

    def boxes(self, sides: list[int]) -> tuple[Tensor, int]:
        """Which box of these side lengths each of the `[m]` rows lies in, and their number."""
        counts = [math.ceil(length / side) for length, side in zip(self.shape, sides, strict=True)]
        index = self.steps[0] // sides[0]
        for axis in range(1, len(sides)):
            index = index * counts[axis] + self.steps[axis] // sides[axis]
        return index, math.prod(counts)

    @cached_property
    def _numbers(self) -> Tensor:
        """The index among the rows at each place of the grid, or -1."""
        numbers = self.rows.new_full(self.shape, -1)
        numbers[tuple(self.steps)] = torch.arange(len(self.rows), device=self.rows.device)
        return numbers

    def spread(self, values: Tensor, fill: float) -> Tensor:
        """`[..., m]` values of the rows -> `[..., place]` on the whole grid, with its gaps."""
        numbers = self._numbers.flatten()
        return values[..., numbers].where(numbers >= 0, fill)

    def neighbours(self, axis: int, apart: int = 1) -> Tensor:
        """The `[2, pair]` indices of rows that are so many steps apart along this axis."""
        numbers = self._numbers.movedim(axis, 0)
        pairs = torch.stack([numbers[:-apart].flatten(), numbers[apart:].flatten()])
        return pairs[:, (pairs >= 0).all(0)]


def _coordinates(axis: Axis, length: int) -> Tensor:
    """Numbers and dates are distances. Other labels only give an order."""
    if axis.labels is not None and axis.labels.dtype.kind in "fM":
        values = torch.from_numpy(axis.labels.astype(np.float64))
        if values.isfinite().all() and values.max() > values.min():
            return values - values.min()
    return torch.arange(length).double()


def box_sums(boxes: Tensor, count: int, values: Tensor, kept: Tensor) -> tuple[Tensor, Tensor]:
    """`[trial, m, k]` -> `[trial, box, k]`, and the `[trial, box]` numbers of rows that are `kept`.

    Each sum is over the root of that number, so white noise stays so. Other rows must be zero.
    """
    sizes = algebra.sums_by(boxes, kept.double(), count)
    return algebra.sums_by(boxes, values, count) * sizes.clamp_min(1).rsqrt()[..., None], sizes
