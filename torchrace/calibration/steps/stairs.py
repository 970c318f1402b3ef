"""Linearise again across the posterior's width, where short differences have misled.

A switch time moves the outputs in steps of `dt`, and so do thresholds and grids. Short differences
then see a tread or a riser, and not the slope of the stairs. That shows as an error of the linear
model that is odd in the offset. Curvature has one too, but it falls with the offset's third power.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrace.calibration.fit import Fit
from torchrace.calibration.flags import Flag
from torchrace.calibration.steps.base import Step, all_of
from torchrace.calibration.steps.errors import MOVED, runs_to_refit
from torchrace.methods.local import NOISE_BOUND

SUSPECT = 0.25
"""An odd error of so many noise sds in all could put a width off by a fifth."""
CURVED = 2.0
"""Stairs give even errors too, but no more than so many times the odd ones."""
CLOSER = 0.25
"""The suspect pair is run again at this share of its offset."""
PERSISTS = 0.25
"""A model is rough if the error for each unit of offset keeps this share of itself there, where
curvature would keep a sixteenth."""


def _odd_errors(fit: Fit, errors: Tensor) -> Tensor:
    """`[trial, pair]`, from the linear model's `[trial, 2 pair, data]` ones at opposite offsets."""
    ahead, behind = errors.chunk(2, 1)
    rounding = NOISE_BOUND * math.sqrt(errors.shape[-1]) * fit.noise[:, None]
    return ((ahead - behind).norm(dim=-1) / 2 - rounding).nan_to_num(0.0, 0.0)


def suspect_errors(fit: Fit, errors: Tensor) -> Tensor:
    """The same, but zeros where curvature outweighs them, since no one Jacobian holds there."""
    odd, (ahead, behind) = _odd_errors(fit, errors), errors.chunk(2, 1)
    even = (ahead + behind).norm(dim=-1).nan_to_num(0.0).amax(1, True) / 2
    return odd * (even <= CURVED * odd.amax(1, True))


@dataclass
class Differences:
    """First the suspect pair is run closer in, and then a pair along each axis."""

    offsets: Tensor  # [trial, 2 pair, unknown], from the posterior's mean
    limit: Tensor  # [trial]; from this odd error of the closer pair on, the model is rough.
    rough: Tensor | None = None  # [trial]
    slopes: Tensor | None = None  # [trial, data, axis], in nominal units


class LineariseStairs(Step[Differences]):
    state_type = Differences

    def applies(self, fit: Fit) -> Tensor:
        if fit.linearity is None:
            return torch.zeros_like(fit.measured)
        suspect = fit.linearity.odd_error >= SUSPECT
        return suspect & ~fit.scatters & (fit.room >= runs_to_refit(fit.unknowns))

    def init(self, fit: Fit, generator: torch.Generator) -> Differences:
        assert fit.linearity
        closer, error = CLOSER * fit.linearity.odd_offset, fit.linearity.odd_error
        return Differences(torch.stack([closer, -closer], 1), PERSISTS * CLOSER * error)

    def ask(self, state: Differences, fit: Fit) -> tuple[Tensor, Tensor]:
        going = True if state.rough is None else state.rough & (state.slopes is None)
        return all_of(fit.linear.mean[:, None] + state.offsets, going)

    def tell(
        self, state: Differences, fit: Fit, misfits: Tensor, generator: torch.Generator
    ) -> Differences:
        linear = fit.linear
        if state.rough is None:
            errors = fit.errors.whiten(misfits) - linear.change(state.offsets)
            rough = _odd_errors(fit, errors)[:, 0] > state.limit
            return Differences(torch.cat([linear.root, -linear.root], 1), state.limit, rough)
        ahead, behind = misfits.chunk(2, 1)
        return replace(state, slopes=((ahead - behind) / (2 * linear.widths()[..., None])).mT)

    def finish(self, state: Differences, fit: Fit) -> Fit:
        if state.slopes is None:
            return fit
        # An axis with a failed run keeps its column.
        axes = fit.linear.axes
        slopes = state.slopes.where(state.slopes.isfinite(), fit.model.jacobian @ axes.mT)
        fit = fit.changed(model=replace(fit.model, jacobian=slopes @ axes))
        fit = fit.changed(moved=fit.moved | (fit.distance(fit.model.centre) > MOVED**2))
        return fit.flagged(Flag.NONLINEAR | Flag.FAILS_NEARBY, False).flagged(Flag.UNCHECKED, True)
