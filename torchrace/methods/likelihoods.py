"""Errors that are not Gaussian, as misfits r whose squares are -2 log(likelihood) + constant.

So every method that minimises a sum of squares finds the most probable parameters.
"""

import math
from dataclasses import dataclass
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
LEAST_INFORMATION = 1e-12
"""A limit that is met by far says nothing, but its weight has to stay positive."""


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


class Expansion(NamedTuple):
    """Least squares that has a likelihood's gradient at some misfits. All are `[..., data]`."""

    information: Tensor  # An observation is worth so many Gaussian ones of the same scale.
    offsets: Tensor  # These are added to the misfits.
    squares: Tensor  # These are the errors' expected squares, from which the scale is estimated.


@dataclass(frozen=True)
class Likelihood:
    """Heavy tails and limits, for `[..., data]` misfits whose noise has some `scales`."""

    heavy: Tensor | None = None  # [data]; these errors follow Student's t.
    # [2, data]; where only limits are known, the misfit plus noise lies between these. NaN else.
    limits: Tensor | None = None

    @property
    def gaussian(self) -> bool:
        return self.heavy is None and self.limits is None

    def deviances(self, misfit: Tensor, scales: Tensor) -> Tensor:
        """-2 log(likelihood), but for a constant.

        For a departure of z scales that is z², or under Student's t, (ν + 1) log(1 + z² / ν).
        """
        squares = (misfit / scales).square()
        if self.heavy is not None:
            tailed = (STUDENT_FREEDOM + 1) * (squares / STUDENT_FREEDOM).log1p()
            squares = tailed.where(self.heavy, squares)
        deviances = squares + 2 * scales.log()
        if self.limits is None:
            return deviances
        limited, low, high = self._ends()
        within = _log_probability((low - misfit) / scales, (high - misfit) / scales)
        return (-2 * within).where(limited, deviances)

    def bent(self, misfit: Tensor) -> Tensor:
        """At a scale of one, the signed root of the deviance's excess over its least value."""
        ones = misfit.new_ones(misfit.shape[-1])
        bends, least, middle = self.heavy, 0 * ones, 0 * ones
        if self.limits is not None:
            limited, low, high = self._ends()
            bends = limited if bends is None else bends | limited
            middle = ((low + high) / 2).where(limited, 0)
            least = self.deviances(middle.nan_to_num(0, 0, 0), ones).where(middle.isfinite(), 0)
        if bends is None:
            return misfit
        roots = (self.deviances(misfit, ones) - least).clamp_min(1e-300).sqrt()
        bent = roots * (misfit - middle).sign()
        if self.heavy is not None:  # At zero, autograd would miss the slope of this root.
            slope = math.sqrt(1 + 1 / STUDENT_FREEDOM)
            straight = self.heavy & (misfit == 0) & (True if self.limits is None else ~limited)
            bent = (slope * misfit).where(straight, bent)
        return bent.where(bends & misfit.isfinite(), misfit)

    def _ends(self) -> tuple[Tensor, Tensor, Tensor]:
        """Where there are limits; and these, with stand-ins that keep NaN out of autograd."""
        assert self.limits is not None
        limited = ~self.limits[0].isnan()
        return limited, self.limits[0].where(limited, -1.0), self.limits[1].where(limited, 1.0)

    def beyond_limits(self, misfit: Tensor) -> Tensor:
        if self.limits is None:
            return misfit
        limited, low, high = self._ends()
        return misfit - misfit.clamp(low, high).where(limited, 0)

    def tail_weights(self, squares: Tensor) -> Tensor:
        """(ν + 1) / (ν + z²), with which least squares has the gradient of Student's t."""
        if self.heavy is None:
            return torch.ones_like(squares)
        return ((STUDENT_FREEDOM + 1) / (STUDENT_FREEDOM + squares)).where(self.heavy, 1)

    def expanded(self, misfit: Tensor, scales: Tensor) -> Expansion:
        """For a limit this is Newton's method on -log P, whose curvature is 1 - var(z | limits)."""
        shares = self.tail_weights((misfit / scales).square())
        if self.limits is None:
            return Expansion(shares, torch.zeros_like(misfit), shares * misfit.square())
        limited, low, high = self._ends()
        mean, mean_square = _truncated((low - misfit) / scales, (high - misfit) / scales)
        information = (1 - mean_square + mean.square()).clamp(LEAST_INFORMATION, 1)
        return Expansion(
            information.where(limited, shares),
            (-mean * scales / information - misfit).where(limited, 0),
            (mean_square * scales.square()).where(limited, shares * misfit.square()),
        )


def _log_probability(low: Tensor, high: Tensor) -> Tensor:
    """Of a standard normal value between these. One end may be infinite."""
    flipped = low + high > 0  # The lower tail keeps its digits.
    near, far = (-low).where(flipped, high), (-high).where(flipped, low)
    inner: Tensor = torch.special.log_ndtr(near)
    outer: Tensor = torch.special.log_ndtr(far.where(far.isfinite(), near.clamp(max=0) - 40))
    return inner + (-(outer - inner).exp()).log1p()


def _truncated(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the mean square of a standard normal value that lies between these."""
    scale = _log_probability(low, high) + math.log(2 * math.pi) / 2
    at_low, at_high = ((-end.square() / 2 - scale).exp() for end in (low, high))
    edges = (low * at_low).nan_to_num(0.0) - (high * at_high).nan_to_num(0.0)
    return at_low - at_high, 1 + edges
