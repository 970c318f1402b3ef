"""Plain Levenberg-Marquardt steps for all cases at once, where runs are cheap and exact.

The step is s = -(JᵀJ + I + λ I)⁻¹ (Jᵀr + u), with the least λ that keeps it within a trust radius.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.cases.block import Block, Runs
from torchrace.methods import algebra
from torchrace.methods.local import SETTLED, LocalModel

MOST_STEPS = 40
"""A case that has not settled after so many Jacobians is left to `auto`."""
LONGEST_STEP = 1.5
"""In prior sds. Far out, a bounded parameter no longer moves the outputs, and could not return."""
TRIES, SHORTER = 5, 0.3
"""A step is tried so often, each time at this share of the last length."""
POOR_GAIN, GOOD_GAIN = 0.25, 0.75
"""The next step is shorter if the loss fell by less than the first share of what was expected,
and may be longer if it fell by more than the second."""


@dataclass
class Found:
    """Where each row's search has ended. A field without a shape is `[row]`."""

    model: LocalModel  # It is in nominal units, and its misfit is NaN if no run has succeeded.
    converged: Tensor
    measured: Tensor  # The Jacobian is good enough for error bars.
    scatter: Tensor  # This is the RMS of the model's own noise.
    noisy: Tensor

    @classmethod
    def exact(cls, model: LocalModel, converged: Tensor) -> "Found":
        return cls(model, converged, converged, 0 * model.centre.sum(1), converged & False)


def normal_equations(
    model: LocalModel, misfit: Tensor, weights: Tensor | None
) -> tuple[Tensor, ...]:
    """JᵀJ and Jᵀr, for these weighted `[row, data]` misfits and their weights."""
    slopes = model.jacobian.mT if weights is None else model.jacobian.mT * weights[:, None]
    return slopes @ slopes.mT, algebra.applied(slopes, misfit)


def descended(block: Block, start: Tensor) -> Runs[Found]:
    """From `[row, unknown]` points."""
    misfit = (yield from block.misfits(start[:, None]))[:, 0]
    unknowns, rows = start.shape[1], torch.arange(len(start), device=start.device)
    slopes = start.new_zeros(*start.shape, misfit.shape[1])
    ended = Found.exact(LocalModel(start.clone(), misfit.clone(), slopes.mT), rows < 0)
    point, levels, radius = start, None, torch.full_like(misfit[:, 0], LONGEST_STEP)
    going = algebra.finite_rows(misfit)
    # Restarts of one case share its budget.
    sharers = block.cases.bincount()[block.cases]
    for _ in range(MOST_STEPS):
        going &= block.room >= sharers * (unknowns + TRIES)
        if not going.any():
            break
        block = block.only(going)
        kept: list[Any] = trialwise.only([rows, point, misfit, levels, radius, sharers], going)
        rows, point, misfit, levels, radius, sharers = kept
        model = yield from block.linearised(point, misfit)
        counts = block.errors.seen.sum(1, True)
        levels = block.errors.levels(misfit, levels, (1 - unknowns / counts).clamp_min(1 / counts))
        gram, gradient = normal_equations(model, *block.errors.weighted(misfit, levels))
        hessian, gradient = gram + algebra.identity_like(gram), gradient + point
        step = _solved(hessian, gradient, 0 * radius)
        decrement = -(step * gradient).sum(1)
        going = decrement >= SETTLED
        if len(places := (decrement < SETTLED).nonzero()[:, 0]):
            ended.converged[rows[places]] = True
            slopes.index_copy_(0, rows[places], model.jacobian.mT.index_select(0, places))
        plane = _Plane(point, misfit, levels, hessian, gradient, step)
        point, misfit, radius, going = yield from _stepped(block, plane, radius, going)
        ended.model.centre.index_copy_(0, rows, point)
        ended.model.misfit.index_copy_(0, rows, misfit)
    return ended


@dataclass
class _Plane:
    """The loss near each row's point."""

    point: Tensor
    misfit: Tensor
    levels: Tensor | None
    hessian: Tensor
    gradient: Tensor
    undamped: Tensor  # This is the Gauss-Newton step.


def _solved(hessian: Tensor, gradient: Tensor, damping: Tensor) -> Tensor:
    damped = hessian + damping[:, None, None] * algebra.identity_like(hessian)
    step: Tensor = -torch.linalg.solve_ex(damped, gradient).result
    return step


def within(hessian: Tensor, gradient: Tensor, radius: Tensor) -> Tensor:
    """The damped step within the radius, by two of Newton's steps on 1 / |s(λ)| (Moré 1978)."""
    step = _solved(hessian, gradient, damping := 0 * radius)
    for _ in range(2):
        length, curvature = step.norm(dim=1), -(step * _solved(hessian, step, damping)).sum(1)
        damping = damping + ((length / radius - 1).relu() * length**2 / curvature).nan_to_num(
            0.0, 0.0
        )
        step = _solved(hessian, gradient, damping)
    return step * (radius / step.norm(dim=1)).nan_to_num(1.0).clamp(max=1)[:, None]


def _stepped(block: Block, whole: _Plane, radius: Tensor, going: Tensor) -> Runs[list[Tensor]]:
    """The next points, their misfits and radii, and which rows have found a better point."""
    point, misfit, radius = whole.point.clone(), whole.misfit.clone(), radius.clone()
    trying = going.clone()
    for _ in range(TRIES):
        if not len(rows := trying.nonzero()[:, 0]):
            break
        part, plane, reach = block.only(trying), trialwise.only(whole, trying), radius[rows]
        step = plane.undamped.clone()
        if len(long := (step.norm(dim=1) > reach).nonzero()[:, 0]):
            step[long] = within(plane.hessian[long], plane.gradient[long], reach[long])
        there = (yield from part.misfits((plane.point + step)[:, None]))[:, 0]
        fall = part.errors.loss(plane.misfit, plane.levels) - part.errors.loss(there, plane.levels)
        fall -= (step * (2 * plane.point + step)).sum(1)
        expected = -(step * (2 * plane.gradient + algebra.applied(plane.hessian, step))).sum(1)
        gain, length = (fall / expected).nan_to_num(-math.inf), step.norm(dim=1)
        longer = (2 * length).maximum(reach).clamp(max=LONGEST_STEP).where(gain > GOOD_GAIN, reach)
        radius[rows] = longer.where(gain > POOR_GAIN, SHORTER * length)
        better = rows[(places := (gain > 0).nonzero()[:, 0])]
        point.index_copy_(0, better, (plane.point + step).index_select(0, places))
        misfit.index_copy_(0, better, there.index_select(0, places))
        trying[better] = False
    return [point, misfit, radius, going & ~trying]
