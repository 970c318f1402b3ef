"""Draws from a smooth posterior of a few hyperparameters, for all trials at once."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.methods import algebra

Deviance = Callable[[Tensor], Tensor]
"""`[trial, point, dimension]` -> `[trial, point]`. The prior's part of it is the squared length."""

PROPOSALS, KEPT_DRAWS = 64, 32
"""So many points are weighed, and so many are drawn from them."""
PROPOSAL_WIDTH = 1.3
"""Proposals are so many times as wide as the Laplace approximation, to reach its tails."""
HESSIAN_STEP = 0.05
"""The curvature of the posterior is differenced over so many prior sds."""
MOST_BFGS_STEPS, FLAT = 60, 0.1
"""The search for the mode ends after so many steps, or where no slope is steeper than this."""
SHORTEST_REACH, LONGEST_REACH = 1e-3, 2.0
"""Its steps stay within so many prior sds. It gives up if no step of the first length helps."""


def importance_draws(deviance: Deviance, start: Tensor, generator: torch.Generator) -> Tensor:
    """`[trial, draw, dimension]`. All trials share the random numbers, which come from the CPU."""
    mode, slope = _mode(deviance, start)
    steps = HESSIAN_STEP * algebra.identity_like(mode)
    hessian = (_with_slopes(deviance, mode[:, None] + steps)[1] - slope[:, None]) / HESSIAN_STEP
    precisions, axes = torch.linalg.eigh((hessian + hessian.mT) / 4)
    # No proposal is wider than the prior.
    root = axes * (precisions / PROPOSAL_WIDTH**2).clamp_min(1).rsqrt()[:, None] @ axes.mT
    # Widths have a long tail, which random points would sample far less evenly.
    normal = seeds.even_normal(PROPOSALS, mode.shape[1], generator.initial_seed()).to(mode)
    normal = normal[normal[:, 0].argsort()]
    proposals = mode[:, None] + normal @ root
    weights = ((normal.square().sum(1) - deviance(proposals)) / 2).softmax(1).nan_to_num(1.0)
    # No single proposal may decide the answer (Ionides 2008).
    weights = weights.clamp(max=len(normal) ** -0.5).cumsum(1)
    shares = (torch.randperm(KEPT_DRAWS, generator=generator).to(mode) + 0.5) / KEPT_DRAWS
    chosen = torch.searchsorted(weights, shares * weights[:, -1:])
    return proposals.take_along_dim(chosen[..., None], 1)


def _with_slopes(deviance: Deviance, points: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        values = deviance(points := points.detach().requires_grad_())
        (slopes,) = torch.autograd.grad(values.sum(), points)
    return values.detach(), slopes.nan_to_num(0.0, 0.0, 0.0)


def _mode(deviance: Deviance, point: Tensor) -> tuple[Tensor, Tensor]:
    """The `[trial, dimension]` minima and their slopes, by BFGS within a reach that adapts.

    A step s with the change y of the slope updates the inverse Hessian as H ← VᵀH V + s sᵀ / sᵀy,
    where V = I - y sᵀ / sᵀy.
    """
    value, slope = (part[:, 0] for part in _with_slopes(deviance, point[:, None]))
    identity, reach = algebra.identity_like(point), torch.ones_like(value)
    inverse = identity.expand(len(point), -1, -1) / 2
    for _ in range(MOST_BFGS_STEPS):
        if not (going := (slope.abs().amax(1) > FLAT) & (reach > SHORTEST_REACH)).any():
            break
        step = -algebra.applied(inverse, slope)
        length = step.norm(dim=1).minimum(reach) * going
        step = torch.nn.functional.normalize(step) * length[:, None]
        ahead, there = (part[:, 0] for part in _with_slopes(deviance, (point + step)[:, None]))
        s, y = step[..., None], (there - slope)[..., None]
        turn = identity - y @ s.mT / (s.mT @ y)
        convex = (s.mT @ y > 0) & ahead.isfinite()[:, None, None]
        inverse = (turn.mT @ inverse @ turn + s @ s.mT / (s.mT @ y)).where(convex, inverse)
        better = going & (ahead < value)
        point, value = (point + step).where(better[:, None], point), ahead.where(better, value)
        slope = there.where(better[:, None], slope)
        reach = reach.maximum(2 * length).clamp(max=LONGEST_REACH).where(better, length / 3)
    return point, slope
