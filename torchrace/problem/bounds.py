"""Maps from Gaussian coordinates into bounded physical values."""

import math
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
    def _map(self) -> tuple[Any, ...]:
        """A single bound and the side on which the values lie; where there are one and two bounds;
        and the extremes within them. Every run is mapped, so these are only worked out once."""
        below, above, lower, upper = self._pieces
        both, inner = (
            below & above,
            (self.lower.nextafter(self.upper), self.upper.nextafter(self.lower)),
        )
        return (
            lower.where(below, upper),
            2 * below.double() - 1,
            below ^ above,
            both if both.any() else None,
            *inner,
        )

    def to_physical(self, u: Tensor) -> Tensor:
        *_, lower, upper = self._pieces
        bound, side, one_sided, two_sided, *inner = self._map
        values = (bound + side * u.clamp(max=700).exp()).where(one_sided, u)
        if two_sided is not None:
            values = (lower + (upper - lower) * u.sigmoid()).where(two_sided, values)
        if self.spacing is not None:
            start, end = self.scaled(lower), self.scaled(upper)
            # From the nearer end, and by erfc, so that neither tail loses its digits.
            tail = (end - start) * (u.where(u > 0, -u) / math.sqrt(2)).erfc() / 2
            even = torch.where(u > 0, end - tail, start + tail)
            logarithmic = self.spacing == Spacing.LOGARITHMIC
            even = even.where(logarithmic, 0).exp().where(logarithmic, even)
            values = even.where(self.spacing != Spacing.NATURAL, values)
        # Rounding can land on a bound; a model that takes a logarithm needs the open interval.
        return values.clamp(*inner)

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
