"""Verify by a few runs at the posterior's width that the linear model holds there.

A run's error has two parts. One can be undone by moving the point: the posterior curves by that
much. The rest changes the loss, and so the posterior's width. In a narrow valley, a slight curve
makes a large error, so doubtful points are moved back onto the valley's floor and run again.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.calibration.evidence import Linearity
from torchrace.calibration.fit import Fit
from torchrace.calibration.flags import Flag
from torchrace.calibration.steps import stairs
from torchrace.calibration.steps.base import Step
from torchrace.methods import algebra

LARGEST_SHIFT = 0.6
"""Curvature may move a parameter's mean by so many of its standard deviations."""
LARGEST_RISE = 2.5
"""The loss may rise so many times too fast or too slowly, which puts a width off by 1.6."""
OFF_THE_FLOOR = 3.0
"""Draws that miss the floor by more standard errors than this spoil what is predicted from them."""
OPEN = 0.3
"""The data leave a direction open if it keeps this share of the prior's width."""
CHECK_ROUNDS = 4
"""A point that is not on the valley's floor after so many rounds will not get there."""
HOPELESS = 3 * LARGEST_SHIFT
"""No further round could excuse such a shift."""
LARGEST_FAILED = 0.5
"""The model may fail at this share of the points."""
TOUCHED = 0.1
"""An axis is worth checking if the data give it this much precision."""
NOISY_REPEATS = 3
"""This is the fewest runs whose median outvotes an unlucky one."""
INWARD = 0.01
"""A repeated point moves in by this share, so that it is another run."""
EXCUSED = 3.5
"""The model's noise may explain so many of its standard errors, in the worst of all the points."""


@dataclass
class Pairs:
    """Opposite offsets from the posterior's mean, in two halves."""

    aims: Tensor  # [trial, point, unknown], where the linear posterior has them
    offsets: Tensor  # [trial, point, unknown], where they were run
    following: Tensor  # [trial, point, unknown], where those that are due will be
    misfits: Tensor  # [trial, point, data], whitened; NaN before a run has succeeded
    due: Tensor  # [trial, point]
    odd_errors: Tensor  # [trial, pair], of the first round
    repeats: int  # Each half has its points so many times over.
    rounds: int = 0
    corrections: Tensor | None = None  # [trial, point, unknown]; `_judged` gives these two.
    rises: Tensor | None = None  # [trial, point]


class CheckLinearity(Step[Pairs]):
    state_type = Pairs

    def applies(self, fit: Fit) -> Tensor:
        return fit.whole & fit.has(Flag.UNCHECKED) & (not self.setting.prior.has_functions)

    def cohorts(self, fit: Fit) -> Tensor:
        return fit.scatters.long()

    def init(self, fit: Fit, generator: torch.Generator) -> Pairs:
        """Points as far out as typical draws are, and along the widest axis that the data touch."""
        linear, unknowns = fit.linear, fit.unknowns
        signs = seeds.normal((1, unknowns), generator, fit.flags.device).sign().repeat(2, 1)
        signs[1, 1::2] *= -1
        pairs = math.sqrt(1 + 2 / unknowns) * signs[:unknowns] @ linear.root
        if unknowns > 2:
            widest = (linear.widths() * (linear.data_precision > TOUCHED)).argmax(1)
            pairs = torch.cat([pairs, 2 * linear.root.take_along_dim(widest[:, None, None], 1)], 1)
        repeats = NOISY_REPEATS if fit.scatters.all() else 1
        pairs = torch.cat([(1 - INWARD * repeat) * pairs for repeat in range(repeats)], 1)
        aims = torch.cat([pairs, -pairs], 1)
        misfits = aims.new_full((*aims.shape[:2], self.setting.errors.count), math.nan)
        due = torch.ones_like(aims[..., 0], dtype=torch.bool)
        return Pairs(aims, aims, aims, misfits, due, 0 * pairs[..., 0], repeats)

    def ask(self, state: Pairs, fit: Fit) -> tuple[Tensor, Tensor]:
        return fit.linear.mean[:, None] + state.following, state.due

    def tell(self, state: Pairs, fit: Fit, misfits: Tensor, generator: torch.Generator) -> Pairs:
        misfits = fit.errors.whiten(misfits)
        if state.rounds:
            misfits = misfits.where(state.due[..., None], state.misfits)
        state = replace(state, offsets=state.following, misfits=misfits, rounds=state.rounds + 1)
        errors = _errors(state, fit)
        if state.rounds == 1:
            state.odd_errors = stairs.suspect_errors(fit, errors)
        state.corrections, state.rises = corrections, rises = _judged(state, fit, errors)
        failed, suspect = (
            ~algebra.finite_rows(misfits),
            (rises > LARGEST_RISE) & (state.repeats == 1),
        )
        state.due = (suspect | (failed & (state.rounds == 1))) & (state.rounds < CHECK_ROUNDS)
        if state.due.any():
            state.due &= self._shifts(state, fit, corrections).amax(1, True) <= HOPELESS
            moved = (state.offsets + corrections).where(
                ~failed[..., None], (1 - INWARD) * state.aims
            )
            state.following = moved.where(state.due[..., None], state.offsets)
        return state

    def finish(self, state: Pairs, fit: Fit) -> Fit:
        if not state.rounds:
            return fit
        corrections, rises = state.corrections, state.rises
        if corrections is None or rises is None:  # A folder of an older format has neither.
            corrections, rises = _judged(state, fit, _errors(state, fit))
        curved = self._shifts(state, fit, corrections) > LARGEST_SHIFT
        rises = rises.unflatten(1, (2, state.repeats, -1))
        nonlinear = curved.any(1) | (_median(rises) > LARGEST_RISE).flatten(1).any(1)
        nonlinear |= self._misses(state, fit, corrections)
        failing = (~algebra.finite_rows(state.misfits)).double().mean(1) > LARGEST_FAILED
        odd_error, pair = state.odd_errors.max(1)
        offset = state.aims.take_along_dim(pair[:, None, None], 1)[:, 0]
        fit = fit.changed(linearity=Linearity(curved, odd_error, offset))
        fit = fit.flagged(Flag.NONLINEAR, nonlinear).flagged(
            Flag.FAILS_NEARBY, failing & ~nonlinear
        )
        return fit.flagged(Flag.UNCHECKED, False)

    def _misses(self, state: Pairs, fit: Fit, corrections: Tensor) -> Tensor:
        """Whether the draws miss the valley's floor, though each parameter's width may be right."""
        linear = fit.linear
        gaps = linear.squared_length(state.offsets + corrections - state.aims).nan_to_num(0.0)
        missing = (gaps.amax(1) > OFF_THE_FLOOR**2) & ~fit.scatters
        return missing & ((linear.widths().amax(1) > OPEN) | self.setting.cheap)

    def _shifts(self, state: Pairs, fit: Fit, corrections: Tensor) -> Tensor:
        """`[trial, n_u]` in each parameter's standard deviations, less what noise explains."""
        prior = self.setting.prior
        sd = fit.colour(prior, fit.linear.root).norm(dim=1, keepdim=True)
        ahead, behind = (fit.colour(prior, state.offsets + corrections - state.aims) / sd).chunk(
            2, 1
        )
        # The even part of a pair shows the curvature, and the odd part shows the skew.
        both = torch.stack([(ahead + behind) / 2, (ahead - behind) / 3], 1)
        both = _median(both.unflatten(2, (state.repeats, -1))).abs().nan_to_num(0.0)
        excused = EXCUSED / math.sqrt(state.repeats) * fit.noise[:, None]
        return (both.amax((1, 2)) - excused).relu() / (1 + 2 / fit.unknowns)


def _median(values: Tensor) -> Tensor:
    """Over the repeats, which are the third dimension."""
    return values[:, :, 0] if values.shape[2] == 1 else values.nanmedian(2).values


def _errors(state: Pairs, fit: Fit) -> Tensor:
    """`[trial, point, data]`: the runs' misfits, less those that the linear model aimed at."""
    return fit.linear.change(-state.aims).add_(state.misfits).sub_(fit.linear.misfit[:, None])


def _judged(state: Pairs, fit: Fit, errors: Tensor) -> tuple[Tensor, Tensor]:
    """The steps c that would bring the runs onto the valley's floor, and by what factor the loss's
    rise there is off.

    For the misfits m, |m + J c|² = |m|² + 2 cᵀJᵀm + |J c|². Along the axes, JᵀJ is diagonal.
    """
    linear, noise, data = fit.linear, fit.noise[:, None], state.misfits.shape[-1]
    gains, pulls = linear.singular_values[:, None].square(), errors @ linear.responses
    aims, mean = state.aims @ linear.axes.mT, linear.mean[:, None]
    steps = -(pulls + state.offsets @ linear.axes.mT - aims) / gains
    pulls = pulls + (gains - 1) * aims + linear.misfit[:, None] @ linear.responses
    corrections, least = steps @ linear.axes, linear.misfit.norm(dim=-1, keepdim=True)
    rise = state.misfits.norm(dim=-1).square() - least.square() - noise**2 * data
    rise += (steps * (2 * pulls + (gains - 1) * steps)).sum(-1)
    rise += ((mean + state.offsets + corrections).square() - mean.square()).sum(-1)
    chance = EXCUSED * noise * torch.hypot(2 * least, noise * math.sqrt(2 * data))
    expected = linear.squared_length(state.aims)
    factors = ((rise - chance) / expected).maximum(expected / (rise + chance).clamp_min(1e-9))
    return corrections, factors
