"""How errors grow with the signal and persist along the axes, at any length and beyond the data.

All shapes have a trial dimension in front, and `n` counts the places of one group.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import Self

import torch
from torch import Tensor

from torchrace.calibration.residuals.sizes import FEWEST_FOR_SIZES, FLOORS, GROWS
from torchrace.methods import algebra

POWERS = (0.25, 0.5, 0.75, 1.0, 1.25)
"""The sd may grow with these powers of the signal."""
ALIKE = 2.5
"""Neighbours count as correlated from so many standard errors of their correlation."""
LONGEST_WINDOW = 1 / 6
"""Correlations fade out where they first reach zero, or at this share of the axis if that is
sooner. Further ones would be mostly chance."""


@dataclass(frozen=True)
class Growth:
    """sd = size × (floor + max(0, signal - lowest))^power. Each field is `[trial, 1]`."""

    size: Tensor
    floor: Tensor
    lowest: Tensor
    power: Tensor

    @classmethod
    def of(cls, signal: Tensor, squares: Tensor, worth: Tensor | float) -> Self:
        """The likeliest one for `[n]` squared errors, which are NaN where there is none.

        Each says as much as `worth` independent ones. The power is zero unless they rule that out.
        """
        seen = squares.isfinite() & signal.isfinite()
        lowest = signal.where(seen, math.inf).amin(1, True)
        above, squares = (signal - lowest).where(seen, 0), squares.where(seen, 0)
        count, span = seen.sum(1, True), above.amax(1, True)
        variance = squares.sum(1, True) / count
        best = torch.stack([variance.sqrt(), 1 + 0 * span, 0 * span])
        least = (count * variance.log() - GROWS / worth).where(count >= FEWEST_FOR_SIZES, -math.inf)
        for share, power in product(FLOORS, POWERS):
            logs = 2 * power * (share * span + above).log()
            variance = (squares * (-logs).exp()).sum(1, True) / count
            deviance = count * variance.log() + (logs * seen).sum(1, True)
            law = torch.stack([variance.sqrt(), share * span, power + 0 * span])
            best, least = law.where(deviance < least, best), least.fmin(deviance)
        return cls(best[0], best[1], lowest, best[2])

    def __call__(self, signal: Tensor) -> Tensor:
        """The `[..., trial, n]` sds."""
        return self.size * (self.floor + (signal - self.lowest).relu()) ** self.power


def neighbours_alike(residuals: Tensor, shape: list[int]) -> Tensor:
    """The `[axis]` correlations of neighbours among `[n]` residuals with NaN in the gaps.

    They are zero where chance may explain them.
    """
    values, found = residuals.unflatten(1, shape), []
    for axis, length in enumerate(shape, 1):
        products = values.narrow(axis, 1, length - 1) * values.narrow(axis, 0, length - 1)
        correlation = products.flatten(1).nanmean(1) / residuals.square().nanmean(1)
        clear = correlation * products.flatten(1).isfinite().sum(1).sqrt() > ALIKE
        found.append(correlation.where(clear, 0))
    return torch.stack(found, 1)


@dataclass(frozen=True)
class Memory:
    """Stationary correlations, by their spectrum on a grid twice as long, so that none wraps."""

    shape: list[int]
    spectrum: Tensor  # [...]; its mean is one.

    @classmethod
    def of(cls, residuals: Tensor, shape: list[int]) -> Self:
        """From the lagged products of `[n]` residuals of one size (Blackman and Tukey 1958)."""
        alike, blank = neighbours_alike(residuals, shape) > 0, cls(shape, residuals)
        both = torch.stack([residuals.nan_to_num(0.0), residuals.isfinite().double()])
        sums, pairs = blank._inverse(blank._transform(both).abs().square()).real
        covariances = sums / pairs.clamp_min(1)
        for axis, (length, side) in enumerate(zip(shape, blank._sides, strict=True)):
            along = covariances.movedim(1 + axis, -1).reshape(len(alike), -1, side)[:, 0]
            widths = (along > 0).cumprod(1).sum(1).clamp(max=LONGEST_WINDOW * length)
            lags = torch.fft.fftfreq(side, 1 / side).to(sums) / (widths * alike[:, axis])[:, None]
            window = (-lags.nan_to_num(0.0).square() / 2).exp()
            covariances *= window.view(-1, *(side if a == axis else 1 for a in range(len(shape))))
        spectrum = torch.fft.fftn(covariances, dim=blank._axes).real.relu()
        return cls(shape, (spectrum / spectrum.mean(blank._axes, True)).nan_to_num(1.0))

    @property
    def span(self) -> Tensor:
        """So many neighbours are worth one independent value."""
        return self.spectrum.flatten(1)[:, 0].clamp_min(1)

    @property
    def _sides(self) -> list[int]:
        return [2 * length for length in self.shape]

    @property
    def _axes(self) -> list[int]:
        return list(range(-len(self.shape), 0))

    def _transform(self, values: Tensor) -> Tensor:
        found: Tensor = torch.fft.fftn(values.unflatten(-1, self.shape), self._sides, self._axes)
        return found

    def _inverse(self, waves: Tensor) -> Tensor:
        found: Tensor = torch.fft.ifftn(waves, dim=self._axes)
        return found

    def draws(self, count: int, generator: torch.Generator) -> Tensor:
        """`[count, trial, n]` standard normal values with these correlations."""
        found, root = [], self.spectrum.sqrt()
        for _ in range(count):  # One at a time, the doubled grid takes little memory.
            waves = torch.fft.fftn(algebra.normal_like(root, generator), dim=self._axes) * root
            field = self._inverse(waves).real
            for axis, length in enumerate(self.shape, 1):
                field = field.narrow(axis, 0, length)
            found.append(field.flatten(1).clone())
        return torch.stack(found)

    def scatter(self, loadings: Tensor) -> Tensor:
        """The `[k, k]` covariance of sums of such values with these `[k, n]` weights."""
        waves = (self._transform(loadings) * self.spectrum[:, None].sqrt()).flatten(2)
        return (waves @ waves.mH).real / waves.shape[-1]


def laws_of(residuals: Tensor, signal: Tensor, shape: list[int]) -> tuple[Growth, Memory]:
    """Of `[n]` residuals with NaN in the gaps, and the size of the outputs there."""
    alike = neighbours_alike(residuals.sign(), shape).amax(1, True)
    squared = (math.pi / 2 * alike).sin().square()
    growth = Growth.of(signal, residuals.square(), (1 - squared) / (1 + squared))
    return growth, Memory.of(residuals / growth(signal), shape)
