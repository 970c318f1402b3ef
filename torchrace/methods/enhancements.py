"""Options that any ensemble method can share: step control, acceleration and inflation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrace.methods.algebra import normal_like


@dataclass(frozen=True)
class Enhancements:
    """All off by default."""

    exact_moments: bool = False
    initial_spread: float = 1.0
    inflation: float = 0.0
    additive_inflation: float = 0.0
    misfit_controller: bool = False
    nesterov: bool = False
    localization: float | None = None
    nice: bool = False


def misfit_step(misfits: Tensor, finite: Tensor, elapsed: Tensor) -> Tensor:
    """The `[trial]` step of Iglesias and Yang, capped so that all steps sum to one."""
    halved = misfits.square().sum(-1).where(finite, torch.nan) / 2
    mean = halved.nanmean(1)
    variance = (halved - mean[:, None]).square().nansum(1) / (finite.sum(1) - 1).clamp_min(1)
    data = misfits.shape[-1]
    return torch.maximum(data / (2 * mean), (data / (2 * variance)).sqrt()).minimum(1 - elapsed)


def nesterov(ensemble: Tensor, previous: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
    """The nudged `[trial, member, unknown]` points to run, and the next `[trial]` theta."""
    following = ((theta**4 + 4 * theta**2).sqrt() - theta**2) / 2
    momentum = following * (1 / theta - 1)
    return ensemble + momentum[:, None, None] * (ensemble - previous), following


def inflate(ensemble: Tensor, options: Enhancements, generator: torch.Generator) -> Tensor:
    """Widen a `[trial, member, unknown]` ensemble without moving its mean."""
    if options.inflation:
        ensemble = ensemble + options.inflation * (ensemble - ensemble.mean(1, keepdim=True))
    if options.additive_inflation:
        noise = normal_like(ensemble, generator)
        ensemble = ensemble + options.additive_inflation * (noise - noise.mean(1, keepdim=True))
    return ensemble
