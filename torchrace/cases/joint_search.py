"""Gauss-Newton steps for cases that have unknowns in common.

One run of all cases moves one unknown in each, so a Jacobian costs no more among many. Each case
has a trust radius to itself, so that one which is hard to fit does not hold the others back.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrace.cases.block import Block, Runs
from torchrace.cases.descent import (
    LONGEST_STEP,
    POOR_GAIN,
    SHORTER,
    TRIES,
    normal_equations,
    within,
)
from torchrace.cases.population import updated_sds
from torchrace.cases.schur import Elimination, Point, Quadratic
from torchrace.methods import algebra
from torchrace.methods.local import SETTLED, LocalModel

MOST_STEPS, SIZE_TURNS = 100, 10
"""The search takes at most so many steps. Before each, noise and sds get at most so many turns."""
SIZES_SETTLED = 0.005
"""They have settled once a turn changes none by more than this share."""
STRAGGLERS = 0.02
"""This share of the cases may be left to settle by themselves, after the common unknowns have."""
RUNS_TO_VERIFY = 16
"""So many runs of the budget are kept for the checks, besides those of a Jacobian."""


@dataclass(frozen=True)
class Joint:
    """The linear fit at a point of the search."""

    model: LocalModel  # It is in nominal units, and has all of the prior's coordinates.
    levels: Tensor | None  # [case, n_d]
    spare: Tensor  # [case, n_d]
    data: Quadratic
    fit: Elimination
    converged: bool = False


def case_losses(block: Block, point: Point, misfit: Tensor, levels: Tensor | None) -> Tensor:
    losses = block.errors.loss(misfit, levels) + point.standard.square().sum(1)
    return losses.nan_to_num(math.inf, math.inf)


def run_at(block: Block, point: Point) -> Runs[Tensor]:
    return (yield from block.misfits(point.white[:, None]))[:, 0]


def searched(block: Block, point: Point, misfit: Tensor) -> Runs[Joint]:
    """From a point at which every case has this finite `[case, n_d]` misfit."""
    radii, radius = torch.full_like(misfit[:, 0], LONGEST_STEP), misfit.new_tensor(LONGEST_STEP)
    joint = None
    for _ in range(MOST_STEPS):
        model = yield from block.linearised(point.white, misfit)
        model.jacobian.nan_to_num_(0.0, 0.0, 0.0)
        joint, change = _with_sizes(block, point, model, joint)
        common, local = joint.fit.decrements
        unsettled = ((local > SETTLED) & (radii > 0)).double().mean()
        if common < SETTLED and unsettled <= STRAGGLERS and change < SIZES_SETTLED:
            return replace(joint, converged=True)
        if block.room.min() < 2 * (block.prior.rank + TRIES) + RUNS_TO_VERIFY:
            break
        if (moved := (yield from _stepped(block, joint, radii, radius))) is None:
            return replace(joint, converged=bool(common < SETTLED))
        point, misfit, radii, radius = moved
    assert joint
    return joint


def _with_sizes(
    block: Block, point: Point, model: LocalModel, earlier: Joint | None
) -> tuple[Joint, float]:
    """With the noise and the sds that suit the model, and the share by which they still change."""
    errors, shared = block.errors, point.sharing.noise
    levels, spare = (earlier.levels, earlier.spare) if earlier else (None, errors.seen)
    levels = errors.levels(model.misfit, levels, spare, shared)
    for _ in range(SIZE_TURNS):
        weighted, weights = errors.weighted(model.misfit, levels)
        data = Quadratic(*normal_equations(model, weighted, weights))
        fit = Elimination.of(data, point)
        spare = 1 - fit.leverages(model.jacobian * (1 if weights is None else weights[..., None]))
        joint, sds = Joint(model, levels, spare, data, fit), updated_sds(fit)
        changes = [sds / point.sds, torch.ones_like(weighted[0, :1])]
        if (following := errors.levels(model.misfit, levels, spare, shared)) is not None:
            changes.append((following / levels).flatten())  # type: ignore[operator]
        point, levels = replace(point, sds=sds), following
        if (change := float(torch.cat(changes).log().abs().max())) < SIZES_SETTLED:
            break
    return joint, change


def _stepped(
    block: Block, joint: Joint, radii: Tensor, radius: Tensor
) -> Runs[tuple[Point, Tensor, Tensor, Tensor] | None]:
    """A better point with its misfit, and the radii of the cases and of the common unknowns."""
    fit, point, levels = joint.fit, joint.fit.point, joint.levels
    before, longest = case_losses(block, point, joint.model.misfit, levels), LONGEST_STEP
    longest /= min([1.0, *point.sds.tolist()])
    for _ in range(TRIES):
        step = within(fit.schur[None], fit.common_gradient[None], radius[None])[0]
        alone, following = within(fit.hessian, fit.gradient, radii), fit.response @ step
        new = point.moved(step, alone + following)
        misfit = yield from run_at(block, new)
        losses = case_losses(block, new, misfit, levels)
        # A case that has lost most of what its own step promised is tried without that step too.
        promised = -(alone * (2 * fit.gradient + algebra.applied(fit.hessian, alone))).sum(1)
        expected = case_losses(
            block, new, joint.model.moved(new.white - point.white).misfit, levels
        )
        poor = (losses - expected > (1 - POOR_GAIN) * promised) & (promised > SETTLED)
        if len(rows := poor.nonzero()[:, 0]):
            plain = point.moved(step, following)
            plain = replace(plain, local=plain.local[rows])
            there = yield from run_at(part := block.select(rows), plain)
            lower = case_losses(part, plain, there, None if levels is None else levels[rows])
            better = lower < losses[rows]
            taken = rows[better]
            new = replace(new, local=new.local.index_copy(0, taken, plain.local[better]))
            misfit[taken], losses[taken] = there[better], lower[better]
        lengths = alone.norm(dim=1)
        radii = (SHORTER * lengths).where(poor, (2 * lengths).maximum(radii).clamp(max=longest))
        if (losses - before).sum() + new.common.square().sum() < point.common.square().sum():
            return new, misfit, radii, (2 * step.norm()).maximum(radius).clamp(max=LONGEST_STEP)
        radius, radii = SHORTER * step.norm(), (SHORTER * lengths).minimum(radii)
    return None
