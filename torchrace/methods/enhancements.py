"""Options that any ensemble method can share: step control, acceleration and inflation."""

from collections.abc import Collection
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrace.methods.algebra import normal_like
from torchrace.methods.base import AskTellMethod, State


@dataclass(kw_only=True)
class EnhancedMethod(AskTellMethod[State]):
    """The enhancements are all off by default."""

    step_size: float = 1.0
    initial_spread: float = 1.0
    inflation: float = 0.0
    additive_inflation: float = 0.0
    misfit_controller: bool = False
    nesterov: bool = False

    def check(self, given: Collection[str]) -> None:
        for key in ("steps", "step_size"):
            if self.misfit_controller and key in given:
                raise ValueError(
                    f"{key} does not apply with misfit_controller, which chooses the steps"
                )


def misfit_step(misfits: Tensor, finite: Tensor, elapsed: Tensor) -> Tensor:
    """h = max(n_d / 2 mean Φ, √(n_d / 2 var Φ)), Φ = |r|² / 2 (Iglesias and Yang 2021); `[trial]`.

    It is capped so that all steps sum to one.
    """
    halved = misfits.square().sum(-1).where(finite, torch.nan) / 2
    mean = halved.nanmean(1)
    variance = (halved - mean[:, None]).square().nansum(1) / (finite.sum(1) - 1).clamp_min(1)
    data = misfits.shape[-1]
    return torch.maximum(data / (2 * mean), (data / (2 * variance)).sqrt()).minimum(1 - elapsed)


def nesterov(ensemble: Tensor, previous: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
    """v = u + θ' (1 / θ - 1) (u - previous), θ'² = θ² (1 - θ') (Vernon, Bach and Dunbar 2025).

    Returns the `[trial, member, unknown]` points v to run, and the `[trial]` θ'.
    """
    following = ((theta**4 + 4 * theta**2).sqrt() - theta**2) / 2
    momentum = following * (1 / theta - 1)
    return ensemble + momentum[:, None, None] * (ensemble - previous), following


def inflate(ensemble: Tensor, share: float, added: float, generator: torch.Generator) -> Tensor:
    """Widen a `[trial, member, unknown]` ensemble without moving its mean."""
    if share:
        ensemble = ensemble + share * (ensemble - ensemble.mean(1, keepdim=True))
    if added:
        noise = normal_like(ensemble, generator)
        ensemble = ensemble + added * (noise - noise.mean(1, keepdim=True))
    return ensemble
