"""Verify a posterior of functions by runs at its draws, and mend those that miss the data.

Most directions of a network stay as wide as the prior, and few models are linear across that. A
draw x is mended by x ← x - (JᵀJ + I)⁻¹ (Jᵀ e + x - x₀), where e is the linear model's error and x₀
the draw as it was. That is randomised maximum likelihood, with the Jacobian of the best fit.
A draw's Jacobian differs from that, which Anderson's acceleration learns from its last steps.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrace.calibration.evidence import DrawnRuns
from torchrace.calibration.fit import Fit, Way
from torchrace.calibration.flags import Flag
from torchrace.calibration.posterior.spread import tailed_stretch
from torchrace.calibration.steps.base import Step
from torchrace.calibration.steps.repeating import spare_runs
from torchrace.methods import algebra

CHECKED_DRAWS = 12
"""So many draws are run to see whether any need mending."""
MENDED, MENDED_IF_NOISY, FEWEST_MENDED = 48, 32, 16
"""The posterior is then made of so many, or of as few as the last number if runs are short."""
RUNS_EACH = 2
"""Mending is only begun if the budget has so many runs for each draw."""
MENDING_ROUNDS, MENDING_ROUNDS_IF_NOISY = 12, 6
"""A draw that still misses the data after so many runs is dropped."""
EARLIER_STEPS = 5
"""The acceleration uses so many earlier steps. On a noisy model they would mislead it."""
SAME_DIRECTION = 0.01
"""Earlier steps count as the same direction where they differ by less than this share."""
SOUND = 2 / 3
"""This share of the draws has to reproduce the data."""
LARGEST_ERROR = 1.0
"""The linear model may miss a draw's outputs by so many noise variances."""
LARGEST_DISTORTION = 0.5
"""A draw may be off by so many posterior variances in each direction that the data determine."""
ERROR_PER_SCATTER, DISTORTION_PER_SCATTER = 3.0, 4.0
"""Those limits grow by so many times the variance of the model's noise. Mending brings that noise
into a draw, and so it pays only well above it."""
MOST_NOISE = 1.2
"""The stated noise has to cover that of the model, so no more than this excuses a draw."""
STUCK, RETREAT = 0.7, 0.8
"""If a step leaves more than the first share of the error, no nearby point may fit. The posterior
is then narrower than the linear one, and the draw moves in to the second share of its distance."""
MOST_RETREATS = 3
"""That halves the distance. Draws from further in would make the band too narrow."""


@dataclass
class Mending:
    """Offsets are from the linear posterior's mean. Shapes have a trial dimension in front."""

    aims: Tensor  # [draw, unknown], where the linear posterior has them
    offsets: Tensor  # [draw, unknown], where they were or will be run
    errors: Tensor  # [draw], of the last run, over what is tolerated; infinite before it
    retreats: Tensor  # [draw]
    due: Tensor  # [draw]
    history: Tensor  # [draw, run, 2, unknown]: the last offsets from the aim, and their steps
    rmse: Tensor  # This is the median of the draws as they were.
    mending: Tensor
    starved: Tensor  # The budget had too few runs to mend them.
    rounds: int = 0

    @property
    def sound(self) -> Tensor:
        return self.errors <= 1

    @property
    def hold(self) -> Tensor:
        sound = self.sound.double()
        return sound.mean(1).where(self.mending, sound[:, :CHECKED_DRAWS].mean(1)) >= SOUND


class CheckDraws(Step[Mending]):
    state_type = Mending

    def applies(self, fit: Fit) -> Tensor:
        return fit.whole & fit.has(Flag.UNCHECKED) & self.setting.prior.has_functions

    def cohorts(self, fit: Fit) -> Tensor:
        return 2 * _counts(fit) + fit.scatters

    def init(self, fit: Fit, generator: torch.Generator) -> Mending:
        count, device = int(_counts(fit)[0]), fit.flags.device
        aims = algebra.exact_normal((1, count, fit.unknowns), generator, device) @ fit.linear.root
        zeros, no = 0 * aims[..., 0], torch.zeros_like(fit.measured)
        due = (torch.arange(count, device=device) < CHECKED_DRAWS).expand_as(zeros)
        runs = 1 if fit.scatters.all() else 1 + EARLIER_STEPS
        history = aims.new_full((*zeros.shape, runs, 2, fit.unknowns), math.nan)
        return Mending(aims, aims, zeros + math.inf, zeros, due, history, zeros[:, 0], no, no)

    def ask(self, state: Mending, fit: Fit) -> tuple[Tensor, Tensor]:
        return fit.linear.mean[:, None] + state.offsets, state.due

    def tell(
        self, state: Mending, fit: Fit, misfits: Tensor, generator: torch.Generator
    ) -> Mending:
        misfits, room = fit.errors.whiten(misfits), spare_runs(fit)
        state, bent = _stepped(state, fit, misfits)
        if state.rounds == 1:
            rmses = algebra.rms(misfits[:, :CHECKED_DRAWS]).nan_to_num(math.inf, math.inf)
            state.rmse, needed = rmses.median(1).values, RUNS_EACH * state.due.shape[1]
            state.starved = ~state.hold & (room < needed - CHECKED_DRAWS)
            state.mending = ~state.hold & ~state.starved
            # Curvature pushes all draws the same way on average, so the others start from there.
            state.offsets[:, CHECKED_DRAWS:] += bent[:, :CHECKED_DRAWS].median(1, True).values
        rounds = torch.where(fit.scatters, MENDING_ROUNDS_IF_NOISY, MENDING_ROUNDS)
        due = ~state.sound & (state.retreats <= MOST_RETREATS)
        hopeful = (due | state.sound).double().mean(1) >= SOUND
        due &= (state.mending & hopeful & (state.rounds < rounds))[:, None]
        starved = state.starved | (state.mending & ~state.hold & (room < 1))
        return replace(state, due=due & (due.cumsum(1) <= room[:, None]), starved=starved)

    def finish(self, state: Mending, fit: Fit) -> Fit:
        if not state.rounds:
            return fit
        found = DrawnRuns(state.rmse, state.starved)
        fit = fit.changed(drawn_runs=found, cut_short=fit.cut_short | state.starved)
        if (mended := state.mending & state.hold).any():
            linear, shares = fit.linear, (state.sound & mended[:, None]).double()
            widened = (
                linear.standardised(state.aims) @ tailed_stretch(self.setting, fit) @ linear.root
            )
            draws = linear.mean[:, None] + state.offsets + widened - state.aims
            shares = shares / shares.sum(1, True).clamp_min(1)
            fit = fit.changed(draws=draws, shares=shares, way=fit.way.where(~mended, Way.MENDED))
        return fit.flagged(Flag.UNCHECKED, False).flagged(Flag.DRAWS_MISS_DATA, ~state.hold)


def _counts(fit: Fit) -> Tensor:
    wanted = torch.where(fit.scatters, MENDED_IF_NOISY, MENDED)
    return (spare_runs(fit) / RUNS_EACH).minimum(wanted).clamp_min(FEWEST_MENDED).long()


def _stepped(state: Mending, fit: Fit, misfits: Tensor) -> tuple[Mending, Tensor]:
    """Move the draws that have just missed. It also gives their next offsets from the aims."""
    linear, aims, offsets = fit.linear, state.aims, state.offsets
    errors = misfits - linear.misfit[:, None] - linear.change(aims)
    steps = linear.correction(errors, offsets - aims)
    sizes = _sizes(fit, errors, steps).nan_to_num(math.inf, math.inf)
    missed, stuck = state.due & (sizes > 1), ~(sizes < STUCK * state.errors)
    latest = torch.stack([offsets - aims, steps], 2)[:, :, None]
    history = torch.cat([state.history[:, :, 1:], latest], 2)
    shrink = torch.where(stuck, aims.new_tensor(RETREAT), 1.0)[..., None]
    bent, history = shrink**2 * _accelerated(history), shrink[..., None, None] ** 2 * history
    return replace(
        state,
        aims=(shrink * aims).where(missed[..., None], aims),
        offsets=(shrink * aims + bent).where(missed[..., None], offsets),
        errors=sizes.where(state.due, state.errors),
        retreats=state.retreats + (stuck & missed),
        history=history.where(state.due[..., None, None, None], state.history),
        rounds=state.rounds + 1,
    ), bent


def _accelerated(history: Tensor) -> Tensor:
    """The `[trial, draw, unknown]` offsets from the aims to run next: x + s - (ΔX + ΔS) ΔS⁺ s."""
    offsets, steps = (history[:, :, :-1] - history[:, :, -1:]).nan_to_num(0.0, 0.0, 0.0).unbind(3)
    offset, step = history[:, :, -1].nan_to_num(0.0, 0.0, 0.0).unbind(2)
    shares = step[:, :, None] @ torch.linalg.pinv(steps, rtol=SAME_DIRECTION)
    return offset + step - (shares @ (offsets + steps))[:, :, 0]


def _sizes(fit: Fit, errors: Tensor, steps: Tensor) -> Tensor:
    """`[trial, draw]`: the linear model's error or its distortion over its limit, if larger.

    The distortion is the part that a step can undo, for each direction that the data determine.
    """
    variance = fit.noise.clamp(max=MOST_NOISE)[:, None] ** 2
    determined = 1 + (1 - fit.linear.widths().square()).sum(1, True)
    distortions = fit.linear.squared_length(steps) / determined
    distortions = distortions / (LARGEST_DISTORTION + DISTORTION_PER_SCATTER * variance)
    return distortions.maximum(
        errors.square().mean(2) / (LARGEST_ERROR + ERROR_PER_SCATTER * variance)
    )
