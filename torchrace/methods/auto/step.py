"""The step: damped Gauss-Newton within a radius, corrected for the curvature that is known."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrace.methods.auto.curvature import Bend
from torchrace.methods.local import LocalModel

LARGEST_CURVE = 0.5  # as a share of the step; beyond it, second order is not enough either


class Step(NamedTuple):
    offset: Tensor  # [trial, unknown]
    gain: Tensor  # [trial], the expected fall of the loss
    depth: Tensor  # [trial], the same without a radius
    plain_depth: Tensor  # [trial], and without the curvature


def best_step(model: LocalModel, bend: Bend, radius: Tensor) -> Step:
    """For a `[trial]` radius in prior standard deviations."""
    plain = model.bowl()
    rows = bend.stiffening(model.misfit + model.change(plain.step()))
    stiffened = model.extended(rows, torch.zeros_like(model.centre))
    bowl = stiffened.bowl()
    damping = bowl.damping(radius)
    step = bowl.step(damping)
    # In a curved valley, a second step undoes what the bend does to the first.
    curve = bowl.solve((bend.change(step)[:, None] @ model.jacobian)[:, 0], damping)
    small = curve.norm(dim=-1) < LARGEST_CURVE * step.norm(dim=-1)
    return Step(
        step + curve.where(small[:, None], 0), stiffened.gain(step), bowl.depth, plain.depth
    )
