"""Errors that are not Gaussian, as misfits r whose squares are -2 log(likelihood) + constant.

So every method that minimises a sum of squares finds the most probable parameters.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

STUDENT_FREEDOM = 4
"""This Student's t ignores gross errors, yet loses little on Gaussian ones (Lange et al. 1989)."""
STUDENT_INFORMATION = (STUDENT_FREEDOM + 1) / (STUDENT_FREEDOM + 3)
"""One such observation is worth so many Gaussian ones of the same scale."""
LOG_FLOOR = 1e-6
"""Below this share of an observation the logarithm is continued, so that no output is illegal."""
SMALL = 1e-4
"""Below this, a series takes the place of a ratio that rounding would spoil."""


def logarithm(values: Tensor, observed: Tensor) -> Tensor:
    """log(values / observed). Towards zero and beyond it goes on falling, smoothly and slowly."""
    ratio = values / observed
    below = (ratio.clamp(max=LOG_FLOOR) / LOG_FLOOR - 1).asinh()
    return ratio.clamp_min(LOG_FLOOR).log() + below


def poisson(means: Tensor, counts: Tensor) -> Tensor:
    """The signed root of the deviance, 2 (m - y - y log(m / y))."""
    safe = counts.where(counts > 0, 1.0)
    excess = means / safe - 1
    near = excess.abs() < SMALL
    far = excess.where(~near, 1.0)
    # A negative mean keeps the deviance that the continued logarithm gives it.
    ratio = 2 * (far.clamp_min(-1) - logarithm(1 + far, torch.ones_like(far))) / far.square()
    root = excess * (safe * ratio.where(~near, 1 - 2 * excess / 3)).sqrt()
    # For a count of zero it is √(2m), rounded off where its derivative would be infinite.
    return root.where(counts > 0, math.sqrt(2) * means / (means.square() + SMALL).pow(1 / 4))


def student(scaled: Tensor) -> Tensor:
    """r² = (ν + 1) log(1 + z² / ν), for a departure of z scales."""
    squares = (scaled.square() / STUDENT_FREEDOM).clamp_min(1e-100)
    return scaled * ((STUDENT_FREEDOM + 1) / STUDENT_FREEDOM * squares.log1p() / squares).sqrt()


def log_probability(low: Tensor, high: Tensor) -> Tensor:
    """Of a standard normal value between these. One end may be infinite."""
    flipped = low + high > 0  # The lower tail keeps its digits.
    near, far = (-low).where(flipped, high), (-high).where(flipped, low)
    inner: Tensor = torch.special.log_ndtr(near)
    outer: Tensor = torch.special.log_ndtr(far.where(far.isfinite(), near - 40))
    return inner + (-(outer - inner).exp()).log1p()


def censored(scaled: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """r² = -2 log(P / P_max), for the probability P that z plus noise lies between the limits."""
    half = (high - low) / 2
    bounded = half.isfinite()
    best = log_probability(-half.where(bounded, 1.0), half.where(bounded, 1.0)) * bounded
    squares = 2 * (best - log_probability(low - scaled, high - scaled))
    return squares.clamp_min(1e-300).sqrt() * (scaled - (low + high) / 2).sign()


class Truncated(NamedTuple):
    """The moments of a standard normal value that is known to lie between two limits."""

    mean: Tensor
    mean_square: Tensor


def truncated(low: Tensor, high: Tensor) -> Truncated:
    scale = log_probability(low, high) + math.log(2 * math.pi) / 2
    at_low, at_high = ((-end.square() / 2 - scale).exp() for end in (low, high))
    edges = (low * at_low).nan_to_num(0.0) - (high * at_high).nan_to_num(0.0)
    return Truncated(at_low - at_high, 1 + edges)
