"""Remove the spurious correlations of a small ensemble, by distance or by their size."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchrace.methods.correlations import FAINTEST

LARGEST_POWER = 64
ENTRIES_AT_ONCE = 2**19
"""A block of covariances has so many entries, which stay in the processor's cache."""
SAMPLED = 1000
"""Of more unknowns than fit in a matrix, so many show how strong NICE may be."""


def taper(first: Tensor, second: Tensor, radius: float) -> Tensor:
    """`[m, n]` Gaussian weights for `[m, space]` and `[n, space]` positions; NaN without one.

    They keep a covariance definite.
    """
    squares = torch.cdist(first, second).square_()
    return squares.mul_(-1 / (2 * radius**2)).clamp_min_(FAINTEST).exp_()


class Damping(NamedTuple):
    """Of NICE: correlations r become r^γ ∘ r, for an even γ, and part of the way to the next."""

    half_power: Tensor  # [trial, 1, 1]
    share: Tensor  # [trial, 1, 1]

    def __call__(self, covariance: Tensor, scales: Tensor) -> Tensor:
        squared = (covariance / scales).clamp(-1, 1).square()
        return covariance * squared**self.half_power * (1 - self.share * (1 - squared))


def _scales(covariance: Tensor) -> Tensor:
    sd = covariance.diagonal(dim1=-2, dim2=-1).sqrt().clamp_min(1e-150)
    return sd[:, :, None] * sd[:, None, :]


def nice(covariance: Tensor, members: Tensor) -> Tensor:
    """NICE (Vishny et al. 2024) on `[trial, n, n]` covariances of `[trial, 1, 1]` members."""
    return _damping(covariance, members)(covariance, _scales(covariance))


def _damping(covariance: Tensor, members: Tensor) -> Damping:
    """As strong as the correlations' own standard errors allow."""
    r = (covariance / _scales(covariance)).clamp(-1, 1)
    squared = r.square()

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((1, 2), keepdim=True)

    allowed = inner(1 - squared, 1 - squared) / members
    # Bisect for the largest even power within the allowance: the distance grows with the power.
    half_power = torch.zeros_like(allowed)
    stride = LARGEST_POWER // 4
    while stride:
        removed = r - r * squared ** (half_power + stride)
        half_power = half_power + stride * (inner(removed, removed) <= allowed)
        stride //= 2
    within = r * squared**half_power
    removed, further = r - within, within * (1 - squared)
    # The share of the way to the next power that uses up the allowance solves a quadratic.
    a, b, c = inner(further, further), inner(removed, further), inner(removed, removed) - allowed
    share = (((b * b - a * c).clamp_min(0).sqrt() - b) / a.clamp_min(1e-300)).clamp(0, 1)
    return Damping(half_power, share)


@dataclass(frozen=True)
class InBlocks:
    """An ensemble's corrected covariances, without any matrix of unknowns by unknowns."""

    misfits: Tensor  # [trial, member, data] anomalies
    unknowns: Tensor  # [trial, member, unknown] anomalies
    members: Tensor | None  # [trial, 1, 1]; it is given for NICE.
    positions: Tensor | None  # [data + unknown, space]; NaN for one that lies nowhere
    radius: float

    @cached_property
    def _damping(self) -> Damping | None:
        if self.members is None:
            return None
        step = math.ceil(self.unknowns.shape[-1] / SAMPLED)
        some = torch.cat([self.misfits, self.unknowns[..., ::step]], -1)
        return _damping(some.mT @ some, self.members)

    def _corrected(self, others: Tensor, places: slice) -> Tensor:
        """`[trial, data, k]`, for `[trial, member, k]` anomalies at these places of `positions`."""
        found = self.misfits.mT @ others
        if self._damping is not None:
            first, second = (each.norm(dim=1).clamp_min(1e-150) for each in (self.misfits, others))
            found = self._damping(found, first[:, :, None] * second[:, None])
        if self.positions is None:
            return found
        data, given = self.positions[: found.shape[1]], self.positions[places]
        weights = taper(data, given, self.radius)
        if places.start == 0:  # Only so do the data's weights stay definite.
            nowhere = data.isnan().any(1)
            return found.mul_(weights.nan_to_num_(0.0).masked_fill_(nowhere & nowhere[:, None], 1))
        return found.mul_(weights.nan_to_num_(1.0))

    @property
    def of_data(self) -> Tensor:
        """`[trial, data, data]`."""
        return self._corrected(self.misfits, slice(0, self.misfits.shape[-1]))

    def across(self) -> Iterator[tuple[slice, Tensor]]:
        """Each block of unknowns, and its `[trial, data, block]` covariances with the data."""
        trials, _, data = self.misfits.shape
        size = max(64, ENTRIES_AT_ONCE // (trials * data))
        for first in range(0, self.unknowns.shape[-1], size):
            block, places = slice(first, first + size), slice(data + first, data + first + size)
            yield block, self._corrected(self.unknowns[..., block], places)
