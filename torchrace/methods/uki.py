"""Unscented Kalman inversion (Huang, Schneider and Stuart 2022)."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrace.methods import algebra, enhancements
from torchrace.methods.base import Task
from torchrace.methods.enhancements import EnhancedMethod


@dataclass
class UkiState:
    mean: Tensor  # [trial, 1, unknown]
    factor: Tensor  # [trial, unknown, unknown], the covariance's Cholesky factor
    elapsed: Tensor  # [trial], the sum of the steps
    completed: Tensor | None = None  # [trial]
    nudged: Tensor | None = None  # [trial, 1, unknown], with Nesterov's momentum
    theta: Tensor | None = None  # [trial], its counter

    @property
    def centre(self) -> Tensor:
        return self.mean if self.nudged is None else self.nudged


@dataclass(kw_only=True)
class Uki(EnhancedMethod[UkiState]):
    """m ← m - h Xᵀ T G g(m) and C ← Xᵀ T X, with T = (I + h G Gᵀ)⁻¹.

    The rows of X and G are the departures of u and g = (r, u) from the centre m, over a √(2 n), at
    the sigma points m ± a √n (column of C^½). The step size h divides the noise covariance.
    """

    colour, state_type = "#CC79A7", UkiState
    refuses = {
        "ensemble_sizes": "its size is always twice the unknowns plus one",
        "exact_moments": "its sigma points have them already",
        **dict.fromkeys(("localization", "nice"), "its covariances have no sampling error"),
    }

    a: float = 1.0
    # This takes the outputs' mean, as the paper's text does, in place of the centre's output.
    about_mean: bool = False

    def members(self, unknowns: int, data: int) -> int:
        return 2 * unknowns + 1

    def init(self, task: Task, generator: torch.Generator) -> UkiState:
        mean = task.origin().repeat(task.trials, 1, 1)
        factor = self.initial_spread * task.breadth().diag().repeat(task.trials, 1, 1)
        state = UkiState(mean, factor, mean.new_zeros(task.trials))
        if self.nesterov:
            state.nudged, state.theta = mean, mean.new_ones(task.trials)
        return state

    def _offsets(self, state: UkiState) -> Tensor:
        """`[trial, 2 n + 1, unknown]`: the centre, then the points on either side of it."""
        offsets = self.a * math.sqrt(state.factor.shape[-1]) * state.factor.mT
        return torch.cat([torch.zeros_like(state.mean), offsets, -offsets], 1)

    def ensemble(self, state: UkiState) -> Tensor:
        return state.mean + self._offsets(state)

    def ask(self, state: UkiState) -> Tensor:
        return state.centre + self._offsets(state)

    def estimate(self, state: UkiState) -> Tensor:
        return state.mean[:, 0]

    def retreat(self, state: UkiState, anchor: Tensor, generator: torch.Generator) -> UkiState:
        """Its points are fixed, so they have to come closer too."""
        mean = (state.mean + anchor[:, None]) / 2
        nudged = mean if self.nesterov else None
        return replace(state, mean=mean, factor=state.factor / 2, nudged=nudged)

    def tell(self, state: UkiState, misfits: Tensor, generator: torch.Generator) -> UkiState:
        finite = algebra.finite_rows(misfits)
        following, time_step = replace(state), torch.ones_like(state.elapsed)
        if self.misfit_controller:
            time_step = enhancements.misfit_step(misfits, finite, state.elapsed)
            following.completed = state.elapsed + time_step >= 1 - 1e-12
        following.elapsed = state.elapsed + time_step
        weight = (self.step_size * time_step).sqrt()[:, None, None]

        centre, differences = _about_centre(misfits, finite)
        if self.about_mean:
            shift = differences.sum(1, keepdim=True) / misfits.shape[1]
            centre, differences = centre + shift, differences - shift
        mean = state.centre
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
        covariance = (1 + self.inflation) ** 2 * (root.mT @ root)
        following.factor = algebra.cholesky(covariance, self.additive_inflation**2)
        following.mean = mean - weight * step
        if state.theta is not None:
            following.nudged, following.theta = enhancements.nesterov(
                following.mean, state.mean, state.theta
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
