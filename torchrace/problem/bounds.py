"""Maps from Gaussian coordinates into bounded physical values."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrace.errors import InputError

_NODES = np.linspace(-9, 9, 721)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
LARGEST_EXPONENT = 700
"""A larger one would overflow."""


class Spacing(IntEnum):
    """How a standard normal coordinate fills a range. Run folders store these numbers."""

    NATURAL = 0  # The map is an exponential or a sigmoid.
    EVEN = 1
    LOGARITHMIC = 2


@dataclass(frozen=True)
class Bounds:
    """No bound is the identity, one is an exponential, and two are a scaled sigmoid."""

    lower: Tensor  # [n], -inf where there is none
    upper: Tensor  # [n], +inf where there is none
    spacing: Tensor | None = None  # [n] of `Spacing`, unless all are natural

    @cached_property
    def _pieces(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Which bounds exist, and finite stand-ins for the rest, which keep NaN out of autograd."""
        below, above = self.lower.isfinite(), self.upper.isfinite()
        return below, above, self.lower.where(below, 0), self.upper.where(above, 0)

    @cached_property
    def _kinds(self) -> list[tuple[Callable[..., Tensor], Tensor, list[Tensor]]]:
        """Each map that occurs, with its places and their `[k, 1]` bounds and inner extremes.

        Every run is mapped, so these are only worked out once.
        """
        below, above = self.lower.isfinite(), self.upper.isfinite()
        spacing = torch.zeros_like(self.lower) if self.spacing is None else self.spacing
        chosen = {
            _above: below & ~above,
            _below: above & ~below,
            _sigmoid: below & above & (spacing == Spacing.NATURAL),
            _even: spacing == Spacing.EVEN,
            _logarithmic: spacing == Spacing.LOGARITHMIC,
        }
        ends = (
            self.lower,
            self.upper,
            self.lower.nextafter(self.upper),
            self.upper.nextafter(self.lower),
        )
        return [
            (function, places, [end[places, None] for end in ends])
            for function, mask in chosen.items()
            if len(places := mask.nonzero()[:, 0])
        ]

    def to_physical(self, u: Tensor) -> Tensor:
        # With the runs last, each operation goes through many of them at a time.
        values = columns = u.reshape(math.prod(u.shape[:-1]), u.shape[-1]).T
        for function, places, (lower, upper, *inner) in self._kinds:
            # Rounding can land on a bound; a model that takes a logarithm needs the open interval.
            mapped = function(columns[places].contiguous(), lower, upper).clamp(*inner)
            values = (
                mapped
                if len(places) == len(columns)
                else values.index_copy(0, places, mapped.to(u))
            )
        return values.T.contiguous().view(u.shape)

    def to_gaussian(self, values: Tensor) -> Tensor:
        if ((values <= self.lower) | (values >= self.upper)).any():
            raise InputError("expected values strictly within the prior's bounds")
        below, above, lower, upper = self._pieces
        rise, fall = (values - lower).log(), (upper - values).log()
        one_sided = torch.where(below, rise, torch.where(above, fall, values))
        natural = torch.where(below & above, rise - fall, one_sided)
        if self.spacing is None:
            return natural
        start, end, scaled = self.scaled(lower), self.scaled(upper), self.scaled(values)
        share = (torch.minimum(scaled - start, end - scaled) / (end - start)).clamp_min(1e-300)
        even = torch.special.ndtri(share) * (start + end - 2 * scaled).sign()
        return natural.where(self.spacing == Spacing.NATURAL, even)

    def scaled(self, values: Tensor) -> Tensor:
        """`[..., n]` physical values, or their logarithms where the spacing is logarithmic."""
        if self.spacing is None:
            return values
        return values.log().where(self.spacing == Spacing.LOGARITHMIC, values)

    def gaussian_moments(self, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
        """The Gaussian `[n]` means and sds whose physical values have this mean and sd."""
        if (self.lower >= self.upper).any():
            raise InputError("expected lower < upper")
        if ((mean <= self.lower) | (mean >= self.upper)).any():
            raise InputError("expected the mean strictly between the bounds")
        below, above, lower, upper = self._pieces
        gap = torch.where(below, mean - lower, upper - mean)
        variance = (sd / gap).square().log1p()
        centre = torch.where(below | above, gap.log() - variance / 2, mean)
        spread = torch.where(below | above, variance.sqrt(), sd)
        if (both := below & above).any():
            scaled = torch.stack([gap, sd])[:, both] / (upper - lower)[both]
            distinct, inverse = scaled.unique(dim=1, return_inverse=True)
            fitted = torch.from_numpy(_fit_sigmoid(*distinct.numpy()))
            centre[both], spread[both] = fitted[:, inverse]
        return centre, spread


def _above(u: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return lower + u.clamp(max=LARGEST_EXPONENT).exp()


def _below(u: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return upper - u.clamp(max=LARGEST_EXPONENT).exp()


def _sigmoid(u: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return lower + (upper - lower) * u.sigmoid()


def _even(u: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """From the nearer end, and by erfc, so that neither tail loses its digits."""
    side = u.new_ones(()).copysign(u.detach())
    tail = (upper - lower) * (u * side / math.sqrt(2)).erfc() / 2
    return lower.lerp(upper, (side + 1) / 2) - side * tail


def _logarithmic(u: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return _even(u, lower.log(), upper.log()).exp()


def _fit_sigmoid(mean: NDArray[Any], sd: NDArray[Any]) -> NDArray[Any]:
    """`[2, n]` Gaussian means and sds whose sigmoid has the given moments on (0, 1)."""
    from scipy.optimize.elementwise import find_root
    from scipy.special import expit, logit

    def values(centre: NDArray[Any], spread: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(expit(centre[..., None] + spread[..., None] * _NODES))

    def centre_for(spread: NDArray[Any], mean: NDArray[Any]) -> Any:
        bracket = logit(mean) - 10 * spread - 1, logit(mean) + 10 * spread + 1
        return find_root(
            lambda c, s, m: values(c, s) @ _WEIGHTS - m, bracket, args=(spread, mean)
        ).x

    def excess_sd(log_spread: NDArray[Any], mean: NDArray[Any], sd: NDArray[Any]) -> Any:
        spread = np.exp(log_spread)
        deviations = values(centre_for(spread, mean), spread) - mean[..., None]
        return np.sqrt(deviations**2 @ _WEIGHTS) - sd

    found = find_root(excess_sd, (-30.0, np.log(30)), args=(mean, sd), tolerances={"xatol": 1e-9})
    if not found.success.all():
        raise InputError(
            "the sd is too large for the bounds: it must stay clearly below "
            "sqrt((mean - lower) * (upper - mean))"
        )
    spread = np.exp(found.x)
    return np.stack([centre_for(spread, mean), spread])
