"""Gradient descents on a batch of independent problems.

Each yields the best `[batch, n]` points and their losses after every evaluation, without end.
"""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.linalg import vecdot

LEARNING_RATE = 0.01
REMEMBERED_STEPS = 10
ARMIJO = 1e-4
"""A step must bring this share of its predicted gain."""
SHORTEST = 1e-6
"""A search gives up a direction below this share of a full step."""
CURVATURE = 1e-10
"""A step is remembered only if its cosine with the change of gradient exceeds this."""

Objective = Callable[[Tensor], tuple[Tensor, Tensor]]
"""It maps `[batch, n]` points to their losses and gradients."""
Descent = Callable[[Objective, Tensor], Iterator[tuple[Tensor, Tensor]]]


def adam(objective: Objective, points: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    optimiser = torch.optim.Adam([points], LEARNING_RATE)
    # Adam's loss spikes now and then, so keep each problem's best point rather than its last.
    best, lowest = points.clone(), points.new_full((len(points),), math.inf)
    while True:
        losses, points.grad = objective(points)
        better = losses < lowest
        best, lowest = points.where(better[:, None], best), losses.where(better, lowest)
        optimiser.step()
        yield best, lowest


def lbfgs(objective: Objective, points: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """torch's and SciPy's take one problem at a time.

    Here none waits for another's line search: one whose step fails tries a shorter one next.
    """
    losses, gradients = objective(points)
    moves, changes = points.new_zeros(
        (2, REMEMBERED_STEPS, *points.shape)
    )  # The latest come first.
    lengths = 1 / gradients.norm(dim=1).clamp_min(1)
    while True:
        move = -lengths[:, None] * _newton_step(gradients, moves, changes)
        new_losses, new_gradients = objective(points + move)
        change = new_gradients - gradients
        taken = new_losses <= losses + ARMIJO * vecdot(gradients, move).clamp_max(0)
        taken &= new_gradients.isfinite().all(1)
        curved = vecdot(move, change) > CURVATURE * move.norm(dim=1) * change.norm(dim=1)
        kept = (taken & curved)[:, None]
        moves = torch.cat([move[None], moves[:-1]]).where(kept, moves)
        changes = torch.cat([change[None], changes[:-1]]).where(kept, changes)
        points = (points + move).where(taken[:, None], points)
        gradients = new_gradients.where(taken[:, None], gradients)
        losses = new_losses.where(taken, losses)
        # Where the loss curves downwards, nothing was learnt but that a longer step will do.
        lengths = torch.where(taken, torch.where(curved, 1, 2 * lengths), lengths / 2)
        stuck = lengths < SHORTEST  # That happens at a kink, where the memory misleads.
        moves[:, stuck], changes[:, stuck], lengths[stuck] = 0, 0, 1
        yield points, losses


def _newton_step(gradients: Tensor, moves: Tensor, changes: Tensor) -> Tensor:
    """The two-loop recursion over `[step, batch, n]` pairs, of which the unused ones are zero."""
    inverses = (1 / vecdot(moves, changes)).nan_to_num(0, 0, 0)
    step, shares = gradients, []
    for move, change, inverse in zip(moves, changes, inverses, strict=True):
        shares.append(inverse * vecdot(move, step))
        step = step.addcmul(shares[-1][:, None], change, value=-1)
    scale = vecdot(moves[0], changes[0]) / vecdot(changes[0], changes[0])
    step = step * scale.nan_to_num(1, 1, 1)[:, None]
    for index in reversed(range(REMEMBERED_STEPS)):
        share = shares[index] - inverses[index] * vecdot(changes[index], step)
        step = step.addcmul(share[:, None], moves[index])
    return step
