"""Remove the spurious correlations of a small ensemble, by distance or by their size."""

import math

import torch
from torch import Tensor

from torchrace.methods.correlations import matern

LARGEST_POWER = 64


def taper(positions: Tensor, radius: float) -> Tensor:
    """`[n, n]` Gaussian weights for `[n, space]` positions; they keep a covariance definite."""
    return matern(torch.cdist(positions, positions) / radius, math.inf)


def nice(covariance: Tensor, members: Tensor) -> Tensor:
    """NICE (Vishny et al. 2024) on `[trial, n, n]` covariances of `[trial, 1, 1]` members.

    Correlations r become r^γ ∘ r, as strongly as their own standard errors allow.
    """
    sd = covariance.diagonal(dim1=-2, dim2=-1).sqrt().clamp_min(1e-150)
    scales = sd[:, :, None] * sd[:, None, :]
    r = (covariance / scales).clamp(-1, 1)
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
    return (within - share * further) * scales
