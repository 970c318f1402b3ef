"""Offline fits of a module to forcings: its true weights, and the paper's two neural priors."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.errors import InputError
from torchrace.models.parameterizations import ModuleForcing

LEARNING_RATE = 0.01
Progress = Callable[[float], None]  # takes the share that is done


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
    spectrum = torch.fft.rfft(sd**2 * torch.exp(-((ring_distances(size)[0] / length) ** 2))).real
    noise = seeds.normal((count, size), seeds.generator("smooth", seed), torch.device("cpu"))
    functions: Tensor = torch.fft.irfft(torch.fft.rfft(noise) * spectrum.clamp_min(0).sqrt(), size)
    return functions


def fit(
    forcing: ModuleForcing, targets: Tensor, steps: int, seed: int, progress: Progress
) -> Tensor:
    """`[count, n_u]` weights whose outputs match `[count, n_z]` targets, all in one Adam batch."""
    initial = forcing.module.initial_values(len(targets), seed)
    weights, targets = initial.float().requires_grad_(), targets.float()
    optimiser = torch.optim.Adam([weights], LEARNING_RATE)
    # Adam's loss spikes now and then, so keep each fit's best weights rather than its last.
    best, lowest = weights.detach().clone(), targets.new_full((len(targets),), math.inf)
    for step in range(steps):
        with torch.enable_grad():
            losses = (forcing.network(weights) - targets).square().mean(1)
            (weights.grad,) = torch.autograd.grad(losses.sum(), weights)
        better = losses.detach() < lowest
        best, lowest = (
            weights.detach().where(better[:, None], best),
            losses.detach().where(better, lowest),
        )
        optimiser.step()
        if step % 50 == 0:
            progress(step / steps)
    if not lowest.isfinite().all():
        raise InputError(
            "parameterization.module: its outputs are not finite, so it cannot be fitted"
        )
    return best.double()
