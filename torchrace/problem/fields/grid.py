"""Stationary correlations on a grid, by FFTs on a torus that holds it (Dietrich and Newsam 1997).

The whitened coordinates are white noise on the whole torus, and a field is the grid's part of their
convolution with the symmetric root.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torchrace.methods.correlations import matern

REACH = 7.0
"""Beyond so many lengths, every correlation is below a thousandth."""
NEGATIVE = 1e-3
"""The torus grows until no more than this share of its spectrum is negative, and has to be cut."""
LARGEST_TORUS, GROWTH = 2**23, 1.5
"""It grows by the second factor, up to the first number of points."""
POINTS_AT_ONCE = 2**22
"""So many points are transformed together, to bound the memory."""
NUGGET, SOLVED, MOST_STEPS = 1e-8, 1e-7, 200
"""A smooth field is whitened with this share of white noise, until the residual has fallen by the
second factor or so many steps are taken."""


@dataclass(frozen=True)
class Torus:
    shape: Tensor  # [axis], of the grid
    sides: Tensor  # [axis], of the torus
    spacing: Tensor  # [axis]
    spectrum: Tensor  # Its last axis is halved, as that of a real transform is.

    @classmethod
    def of(cls, shape: Tensor, spacing: Tensor, lengths: Tensor, smoothness: float) -> Self:
        wanted = shape + shape.minimum(REACH * lengths / spacing).ceil() * (shape > 1)
        while True:
            sides = torch.tensor([next_fast_len(int(side), real=True) for side in wanted])
            squares = lengths.new_zeros(())
            for side, step in zip(sides.tolist(), (spacing / lengths).tolist(), strict=True):
                lags = torch.fft.fftfreq(side, 1 / side, dtype=torch.float64)
                squares = squares[..., None] + (step * lags).square()
            spectrum = torch.fft.rfftn(matern(squares.sqrt(), smoothness)).real
            wanted = (GROWTH * sides).where(
                (sides < 2 * REACH * lengths / spacing) & (shape > 1), sides
            )
            fine = -spectrum.clamp(max=0).sum() < NEGATIVE * spectrum.sum()
            if fine or wanted.prod() > LARGEST_TORUS or (wanted == sides).all():
                spectrum = spectrum.relu()
                variance = torch.fft.irfftn(spectrum, sides.tolist()).flatten()[0]
                return cls(shape, sides, spacing, spectrum / variance)

    @cached_property
    def rank(self) -> int:
        return math.prod(self.sides.tolist())

    @property
    def white_positions(self) -> Tensor:
        """`[rank, axis]`. The far half of the padding lies before the grid's start."""
        steps = torch.cartesian_prod(*map(torch.arange, self.sides.tolist())).view(self.rank, -1)
        steps = steps - self.sides * (2 * steps >= self.shape + self.sides)
        return (steps + 0.5) * self.spacing

    def _convolved(self, values: Tensor, factors: Tensor, given: Tensor, kept: Tensor) -> Tensor:
        """`[..., given]` -> `[..., kept]`, for the shapes of the grid or of the torus."""
        axes, sides, parts = list(range(1, len(self.sides) + 1)), self.sides.tolist(), []
        rows = values.reshape(-1, *given.tolist())
        for part in rows.split(max(1, POINTS_AT_ONCE // self.rank)):
            found = torch.fft.irfftn(torch.fft.rfftn(part, sides, axes) * factors, sides, axes)
            for axis, side in zip(axes, kept.tolist(), strict=True):
                found = found.narrow(axis, 0, side)
            parts.append(found.contiguous())
        return torch.cat(parts).view(*values.shape[:-1], math.prod(kept.tolist()))

    def colour(self, white: Tensor) -> Tensor:
        return self._convolved(white, self.spectrum.sqrt(), self.sides, self.shape)

    def times(self, values: Tensor) -> Tensor:
        """`[..., cell]` values times the matrix of correlations."""
        return self._convolved(values, self.spectrum, self.shape, self.shape)

    def whiten(self, values: Tensor) -> Tensor:
        """The shortest white noise that gives them. Conjugate gradients find it, with the inverse
        on the whole torus as their preconditioner."""

        def dot(first: Tensor, second: Tensor) -> Tensor:
            return (first * second).sum(-1, keepdim=True)

        inverse = 1 / (self.spectrum + NUGGET)
        solution, residual, direction = torch.zeros_like(values), values, torch.zeros_like(values)
        before = torch.ones_like(values[..., :1])
        for _ in range(MOST_STEPS):
            if not (dot(residual, residual) > SOLVED**2 * dot(values, values)).any():
                break
            guess = self._convolved(residual, inverse, self.shape, self.shape)
            size = dot(residual, guess)
            direction, before = guess + (size / before).nan_to_num(0.0) * direction, size
            change = self.times(direction) + NUGGET * direction
            length = (size / dot(direction, change)).nan_to_num(0.0)
            solution, residual = solution + length * direction, residual - length * change
        return self._convolved(solution, self.spectrum.sqrt(), self.shape, self.sides)
