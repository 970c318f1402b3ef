"""Whether a Jacobian from short differences holds across the posterior, and one that does.

A switch time moves the outputs in steps of `dt`, and so do thresholds and grids. Short differences
then see a tread or a riser, and not the slope of the stairs. That shows as an error of the linear
model that is odd in the offset. Curvature has one too, but it falls with the offset's third power.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchrace.methods.local import NOISY, GaussNewton, LocalModel

SUSPECT = 0.25
"""An odd error of so many noise sds in all could put a width off by a fifth."""
CURVED = 2.0
"""Stairs give even errors too, but no more than so many times the odd ones."""
CLOSER = 0.25
"""The suspect pair is run again at this share of its offset."""
PERSISTS = 0.25
"""A model is rough if the error for each unit of offset keeps this share of itself there, where
curvature would keep a sixteenth."""
BY_CHANCE = 3
"""Rounding may explain so many of its own standard deviations."""


def _odd_errors(linear: GaussNewton, offsets: Tensor, misfits: Tensor, noise: float) -> Tensor:
    """`[pair]`, from opposite `[2 pair, unknown]` offsets and their weighted misfits."""
    ahead, behind = (misfits - linear.change(offsets)).chunk(2)
    by_chance = BY_CHANCE * noise * math.sqrt(misfits.shape[1])
    return ((ahead - behind).norm(dim=1) / 2 - by_chance).nan_to_num(0.0, 0.0)


def suspect_pair(
    linear: GaussNewton, offsets: Tensor, misfits: Tensor, noise: float
) -> tuple[Tensor, float] | None:
    """The `[2, unknown]` closer offsets to run, and the error from which on the model is rough."""
    error, pair = _odd_errors(linear, offsets, misfits, noise).max(0)
    ahead, behind = (misfits - linear.misfit).chunk(2)
    # Where curvature outweighs it, no one Jacobian holds, and the check will say so.
    curved = (ahead + behind).norm(dim=1).nan_to_num(0.0).max() / 2 > CURVED * error
    if noise > NOISY or error < SUSPECT or curved:
        return None
    closer = CLOSER * offsets[int(pair)]
    return torch.stack([closer, -closer]), PERSISTS * CLOSER * float(error)


def is_rough(
    linear: GaussNewton, offsets: Tensor, misfits: Tensor, noise: float, limit: float
) -> bool:
    return bool(_odd_errors(linear, offsets, misfits, noise) > limit)


def wide_stencil(linear: GaussNewton) -> Tensor:
    """`[2 axis, unknown]` offsets of one standard error."""
    steps = linear.widths()[:, None] * linear.axes
    return torch.cat([steps, -steps])


def remeasured(model: LocalModel, linear: GaussNewton, misfits: Tensor) -> LocalModel:
    """From the nominal misfits of `wide_stencil`. An axis with a failed run keeps its column."""
    ahead, behind = misfits.chunk(2)
    columns = ((ahead - behind) / (2 * linear.widths()[:, None])).T
    columns = columns.where(columns.isfinite(), model.jacobian @ linear.axes.T)
    return replace(model, jacobian=columns @ linear.axes)
