"""Draws from a cheap density, by sequential Monte Carlo (Del Moral et al. 2006)."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchrace.calibration.posterior.sampler import Mixture

PARTICLES, FEW_PARTICLES = 1000, 200
"""The first number gives a mean to about 0.05 of its standard deviation. The second only shows
where the density lies."""
FINAL_STAGES = 4
"""So many stages follow with the density at its full power."""
MOST_STAGES = 60
"""By then the density has been narrowed 2⁶⁰ times, so something else is wrong."""
JUMP_EVERY = 3
"""In the final stages, one in so many moves is a fresh draw from a mixture that fits the particles.
Short moves alone would leave too many of them in some stretches of a thin valley."""


def tempered(
    log_density: Callable[[Tensor], Tensor],
    mean: Tensor,
    root: Tensor,
    moves: int,
    generator: torch.Generator,
    count: int = PARTICLES,
) -> Tensor:
    """`[particle, n]`, by way of densities between it and the Gaussian `mean + normal @ root`.

    Each stage makes so many Metropolis `moves`.
    """

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=torch.float64)

    def levels(normal: Tensor) -> Tensor:
        """`[2, particle]`: the logarithms of the Gaussian, and of the density over it."""
        base = -normal.square().sum(1) / 2
        return torch.stack([base, log_density(mean + normal @ root).nan_to_num(-1e300) - base])

    points = torch.randn(count, len(mean), generator=generator, dtype=torch.float64)
    now, power, rests = levels(points), 0.0, 0
    for stage in range(MOST_STAGES + FINAL_STAGES):
        step = 1 - power
        while stage < MOST_STAGES and (step * now[1]).softmax(0).square().sum() > 2 / count:
            step /= 1.5
        shares = (step * now[1]).softmax(0).cumsum(0)
        kept = torch.searchsorted(shares, (torch.arange(count) + uniform(1)) / count)
        kept = kept.clamp(max=count - 1)
        points, now, power = points[kept], now[:, kept], power + step
        mixture = Mixture.fitted(points, points[:, 0] ** 0 / count, generator) if rests else None
        for move in range(moves):
            if mixture and move % JUMP_EVERY == JUMP_EVERY - 1:
                moved = mixture.draw(count, generator)
                before, after = (mixture.log_densities(at).logsumexp(0) for at in (points, moved))
                odds = before - after
            else:
                # Differences of particles have the shape of the density itself (ter Braak 2006).
                # Short ones follow a curved valley.
                first, second = (torch.randperm(count, generator=generator) for _ in range(2))
                length = 2.4 / math.sqrt(2 * len(mean)) * 10 ** (-uniform(count, 1).square())
                moved, odds = points + length * (points[first] - points[second]), 0 * now[0]
            then = levels(moved)
            taken = uniform(count).log() < odds + (then - now)[0] + power * (then - now)[1]
            points, now = moved.where(taken[:, None], points), then.where(taken, now)
        if (rests := rests + (power >= 1 - 1e-12)) > FINAL_STAGES:
            break
    return mean + points @ root
