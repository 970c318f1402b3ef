"""Offline fits of a module to forcings: its true weights, and the paper's two neural priors."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.errors import InputError
from torchrace.methods.correlations import powered_exponential
from torchrace.models.parameterizations import ModuleForcing
from torchrace.problem.descents import Descent

Progress = Callable[[float], None]
"""It takes the share of the work that is done."""


def sine(size: int, waves: float, phase: float = 0.0) -> Tensor:
    return torch.sin(2 * math.pi * waves * torch.arange(size, dtype=torch.float64) / size + phase)


def ring_distances(size: int) -> Tensor:
    """`[size, size]` distances in grid points, the shorter way round."""
    sites = torch.arange(size, dtype=torch.float64)
    apart = (sites - sites[:, None]).abs()
    return torch.minimum(apart, size - apart)


def perturbed_sine(size: int, waves: float, seed: int) -> Tensor:
    """The informative prior's `[1, size]` target: a sine with every one of its settings off."""
    noise = seeds.normal((4,), seeds.generator("informative", seed), torch.device("cpu")).tolist()
    amplitude, level, stretch = 1 + 0.2 * noise[0], 0.02 * noise[1], 1 + 0.02 * noise[2]
    return (level + amplitude * sine(size, stretch * waves, 0.2 * noise[3]))[None]


def smooth_functions(size: int, count: int, sd: float, length: float, seed: int) -> Tensor:
    """The uninformative prior's `[count, size]` targets: a periodic Gaussian process."""
    spectrum = torch.fft.rfft(sd**2 * powered_exponential(ring_distances(size)[0] / length, 2)).real
    noise = seeds.normal((count, size), seeds.generator("smooth", seed), torch.device("cpu"))
    functions: Tensor = torch.fft.irfft(torch.fft.rfft(noise) * spectrum.clamp_min(0).sqrt(), size)
    return functions


def fit(
    forcing: ModuleForcing,
    targets: Tensor,
    descend: Descent,
    steps: int,
    seed: int,
    progress: Progress,
) -> Tensor:
    """`[count, n_u]` weights whose outputs match `[count, n_z]` targets, all in one batch."""
    initial, targets = forcing.module.initial_values(len(targets), seed).float(), targets.float()

    with torch.enable_grad():
        followed = forcing.network(initial[:1].requires_grad_()).requires_grad
    if not followed:
        raise InputError(
            "parameterization.module: autograd cannot follow it, so it cannot be fitted"
        )

    def objective(weights: Tensor) -> tuple[Tensor, Tensor]:
        weights = weights.detach().requires_grad_()
        with torch.enable_grad():
            losses = (forcing.network(weights) - targets).square().mean(1)
            return losses.detach(), torch.autograd.grad(losses.sum(), weights)[0]

    descent = descend(objective, initial)
    for step in range(steps):
        best, lowest = next(descent)
        if step % 50 == 0:
            progress(step / steps)
    if not lowest.isfinite().all():
        raise InputError(
            "parameterization.module: its outputs are not finite, so it cannot be fitted"
        )
    return best.double()
