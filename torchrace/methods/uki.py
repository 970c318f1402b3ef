"""Unscented Kalman inversion (Huang, Schneider and Stuart 2022)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrace.methods import algebra, enhancements
from torchrace.methods.base import AskTellMethod, State, Task
from torchrace.methods.enhancements import Enhancements


@dataclass
class Uki(AskTellMethod):
    """A Kalman update on 2 n + 1 sigma points. The step size divides the noise covariance."""

    step_size: float = 1.0
    a: float = 1.0
    options: Enhancements = Enhancements()
    about_mean: bool = False  # take the outputs' mean, as the paper's text does, not the centre's

    def members(self, unknowns: int, data: int) -> int:
        return 2 * unknowns + 1

    def init(self, task: Task, generator: torch.Generator) -> State:
        mean = torch.zeros(task.trials, 1, task.unknowns, dtype=torch.float64, device=task.device)
        factor = self.options.initial_spread * algebra.identity_like(mean).repeat(task.trials, 1, 1)
        state = {"mean": mean, "factor": factor, "elapsed": mean.new_zeros(task.trials)}
        if self.options.nesterov:
            state |= {"nudged": mean, "theta": mean.new_ones(task.trials)}
        return state

    def _offsets(self, state: State) -> Tensor:
        """`[trial, 2 n + 1, unknown]`: the centre, then the points on either side of it."""
        reach = self.a * math.sqrt(state["factor"].shape[-1]) * state["factor"].mT
        return torch.cat([torch.zeros_like(state["mean"]), reach, -reach], 1)

    def ensemble(self, state: State) -> Tensor:
        return state["mean"] + self._offsets(state)

    def ask(self, state: State) -> Tensor:
        return state.get("nudged", state["mean"]) + self._offsets(state)

    def estimate(self, state: State) -> Tensor:
        return state["mean"][:, 0]

    def tell(self, state: State, misfits: Tensor, generator: torch.Generator) -> State:
        options, finite = self.options, algebra.finite_rows(misfits)
        following, time_step = {}, torch.ones_like(state["elapsed"])
        if options.misfit_controller:
            time_step = enhancements.misfit_step(misfits, finite, state["elapsed"])
            following["completed"] = state["elapsed"] + time_step >= 1 - 1e-12
        following["elapsed"] = state["elapsed"] + time_step
        weight = (self.step_size * time_step).sqrt()[:, None, None]

        centre, differences = _about_centre(misfits, finite)
        if self.about_mean:
            shift = differences.sum(1, keepdim=True) / misfits.shape[1]
            centre, differences = centre + shift, differences - shift
        mean = state.get("nudged", state["mean"])
        normaliser = self.a * math.sqrt(2 * mean.shape[-1])
        X = self._offsets(state)[:, 1:] / normaliser
        G = weight * torch.cat([differences / normaliser, X], -1)
        # As a sum of squares, the new covariance stays definite; a difference would not.
        if algebra.in_ensemble_space(G):
            factor = algebra.cholesky(G @ G.mT, 1.0)
            root = algebra.forward_solve(factor, X)
            weights = algebra.forward_solve(factor, G @ torch.cat([centre, mean], -1).mT)
            step = weights.mT @ root
        else:
            gain = algebra.solve(G.mT @ G, G.mT @ X)
            root, step = torch.cat([X - G @ gain, gain], 1), torch.cat([centre, mean], -1) @ gain
        covariance = (1 + options.inflation) ** 2 * (root.mT @ root)
        following["factor"] = algebra.cholesky(covariance, options.additive_inflation**2)
        following["mean"] = mean - weight * step
        if options.nesterov:
            following["nudged"], following["theta"] = enhancements.nesterov(
                following["mean"], state["mean"], state["theta"]
            )
        return following


def _about_centre(misfits: Tensor, finite: Tensor) -> tuple[Tensor, Tensor]:
    """The centre's misfit, and the outer points' differences from it.

    Sigma points cannot be redrawn. A failed one mirrors its opposite, or else counts as no change,
    and a failed centre is the mean of the others.
    """
    misfits = misfits.where(finite[..., None], torch.nan)
    centre = misfits[:, :1].where(finite[:, :1, None], misfits.nanmean(1, keepdim=True))
    differences = misfits[:, 1:] - centre
    mirrored = -differences.roll(differences.shape[1] // 2, 1)
    return centre, differences.where(finite[:, 1:, None], mirrored).nan_to_num(0.0)
