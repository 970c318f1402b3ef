"""Where a group's fitted observations lie along its axes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchrace.datafiles.labelled import Axis
from torchrace.models.forms import Form


@dataclass(frozen=True)
class Grid:
    rows: Tensor  # [m] places in the misfit
    steps: Tensor  # [axis, m]; these count along each axis, in the order of its coordinates.
    coordinates: tuple[Tensor, ...]  # Each axis has one for every step.

    @classmethod
    def of(cls, form: Form, rows: Tensor, places: Tensor) -> Self:
        """`places` are those of the `[m]` rows among the group's observations."""
        shape = (2,) * form.complex + form.shape
        axes = (Axis(),) * form.complex + (form.axes or (Axis(),) * len(form.shape))
        ordered = [_coordinates(*pair).sort(stable=True) for pair in zip(axes, shape, strict=True)]
        indices = map(torch.from_numpy, np.unravel_index(places.numpy(), shape))
        steps = [own.indices.argsort()[index] for own, index in zip(ordered, indices, strict=True)]
        return cls(rows, torch.stack(steps), tuple(own.values for own in ordered))

    @classmethod
    def stacked(cls, grids: list[Self]) -> Self:
        """Groups of one shape, along a new last axis."""
        which = torch.cat([torch.full_like(own.rows, index) for index, own in enumerate(grids)])
        steps = torch.cat([torch.cat([own.steps for own in grids], 1), which[None]])
        coordinates = (*grids[0].coordinates, torch.arange(len(grids)).double())
        return cls(torch.cat([own.rows for own in grids]), steps, coordinates)

    @property
    def shape(self) -> list[int]:
        return [len(own) for own in self.coordinates]

    @property
    def longest(self) -> int:
        return self.shape.index(max(self.shape))

    def only(self, chosen: Tensor) -> Self:
        return replace(self, rows=self.rows[chosen], steps=self.steps[:, chosen])

    def interleaved(self, series: int) -> Self:
        """A flat list, read as so many series that take turns."""
        steps = torch.cat([self.steps // series, self.steps % series])
        coordinates = self.coordinates[0][::series], torch.arange(series).double()
        return replace(self, steps=steps, coordinates=coordinates)

    def boxes(self, sides: list[int]) -> Tensor:
        """`[m]`: which box of these side lengths each row lies in. None of the boxes is empty."""
        index = torch.zeros_like(self.rows)
        for steps, side, length in zip(self.steps, sides, self.shape, strict=True):
            index = index * math.ceil(length / side) + steps // side
        return ((index.bincount() > 0).cumsum(0) - 1)[index]

    @cached_property
    def _numbers(self) -> Tensor:
        """The index among the rows at each place of the grid, or -1."""
        numbers = torch.full(self.shape, -1)
        numbers[tuple(self.steps)] = torch.arange(len(self.rows))
        return numbers

    def neighbours(self, axis: int) -> Tensor:
        """The `[2, pair]` indices of rows that follow each other along this axis."""
        numbers = self._numbers.movedim(axis, 0)
        pairs = torch.stack([numbers[:-1].flatten(), numbers[1:].flatten()])
        return pairs[:, (pairs >= 0).all(0)]


def _coordinates(axis: Axis, length: int) -> Tensor:
    """Numbers and dates are distances. Other labels only give an order."""
    if axis.labels is not None and axis.labels.dtype.kind in "fM":
        values = torch.from_numpy(axis.labels.astype(np.float64))
        if values.isfinite().all() and values.max() > values.min():
            return values - values.min()
    return torch.arange(length).double()


def box_sums(boxes: Tensor, values: Tensor) -> Tensor:
    """`[m, ...]` -> `[box, ...]`, each over the root of its count, so that white noise stays so."""
    counts = boxes.bincount().to(values)
    sums = values.new_zeros(len(counts), *values.shape[1:]).index_add_(0, boxes, values)
    return sums / counts.sqrt().view(-1, *[1] * (values.ndim - 1))
