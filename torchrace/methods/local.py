"""The local model of the misfit, and the Gauss-Newton step on it."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchrace.methods import algebra

SETTLED = 0.01  # the decrement that is left a tenth of a standard error from the best fit
NOISY = 0.03  # the model's own noise, over the data's, from which single runs cannot settle a fit
TWIN = 1e-6  # the share of a cloud's offset that shows the noise and nothing else
MOST_UNKNOWNS, MOST_SLOPES = 1000, 5e7  # a larger Jacobian takes seconds to factor
DAMPING_ITERATIONS = 8  # of Newton's method, which has converged by then


def affordable(unknowns: int, data: int) -> bool:
    """Whether a whole Jacobian can be measured, kept and factored at every step."""
    return unknowns <= MOST_UNKNOWNS and unknowns * data <= MOST_SLOPES


@dataclass
class LocalModel:
    """r(u + s) ≈ r + J s, for the `misfit` r at the `centre` u. The loss is |r|² + |u|².

    So a step of one standard error from the best fit raises the loss by one.
    """

    centre: Tensor  # [trial, unknown]
    misfit: Tensor  # [trial, data]
    jacobian: Tensor  # [trial, data, unknown]

    @classmethod
    def flat(cls, centre: Tensor, data: int) -> Self:
        trials, unknowns = centre.shape
        return cls(centre, centre.new_zeros(trials, data), centre.new_zeros(trials, data, unknowns))

    @classmethod
    def regressed(cls, points: Tensor, misfits: Tensor) -> Self:
        """At the mean of `[trial, member, ...]` runs, without those that failed."""
        weights = algebra.finite_rows(misfits)[..., None].double()
        share, misfits = (weights / weights.sum(1, keepdim=True)).mT, misfits.nan_to_num(0.0)
        centre, misfit = share @ points, share @ misfits
        inverse = torch.linalg.pinv(((points - centre) * weights).nan_to_num(0.0))
        return cls(centre[:, 0], misfit[:, 0], (inverse @ ((misfits - misfit) * weights)).mT)

    @property
    def loss(self) -> Tensor:
        return loss(self.centre, self.misfit)

    def change(self, step: Tensor) -> Tensor:
        """`[trial, unknown]` -> the `[trial, data]` change of the misfit."""
        return (self.jacobian @ step[..., None])[..., 0]

    def length(self, step: Tensor) -> Tensor:
        """In standard errors: `[trial, unknown]` -> `[trial]`."""
        return loss(step, self.change(step)).sqrt()

    def gain(self, step: Tensor) -> Tensor:
        """The `[trial]` fall of the loss that this model expects of a step."""
        change = self.change(step)
        slope = (self.misfit * change).sum(-1) + (self.centre * step).sum(-1)
        return -2 * slope - loss(step, change)

    def scaled(self, factor: Tensor) -> Self:
        """With each `[trial, data]` misfit in other units."""
        return type(self)(self.centre, factor * self.misfit, factor[..., None] * self.jacobian)

    def extended(self, rows: Tensor, offset: Tensor) -> Self:
        """With `[trial, row, unknown]` further rows, whose misfits are zero `offset` ago."""
        misfit = torch.cat([self.misfit, (rows @ offset[..., None])[..., 0]], 1)
        return type(self)(self.centre, misfit, torch.cat([self.jacobian, rows], 1))

    def stacked(self) -> Tensor:
        """The `[trial, data + unknown, unknown]` Jacobian of the data's and the prior's terms."""
        identity = algebra.identity_like(self.jacobian).expand(len(self.centre), -1, -1)
        return torch.cat([self.jacobian.nan_to_num(0.0, 0.0, 0.0), identity], 1)

    def gauss_newton(self) -> "GaussNewton":
        # The normal equations would square a condition number that can be 1e13.
        left, values, axes = torch.linalg.svd(self.stacked(), full_matrices=False)
        residual = torch.cat([self.misfit, self.centre], -1)[:, None]
        return GaussNewton(axes, values.clamp_min(1), (residual @ left)[:, 0])


class GaussNewton(NamedTuple):
    """Levenberg-Marquardt steps from the SVD [J; I] = U Σ Vᵀ (Moré 1978).

    s(λ) = -V (Σ² + λ)⁻¹ Σ b, where b = Uᵀ [r; u].
    """

    axes: Tensor  # [trial, axis, unknown], Vᵀ
    singular_values: Tensor  # [trial, axis], Σ: one over the standard errors
    residual: Tensor  # [trial, axis], b: the distance from the minimum in standard errors

    @property
    def decrement(self) -> Tensor:
        """|b|², the `[trial]` fall of the loss under the undamped step."""
        return self.residual.square().sum(-1)

    def damping(self, radius: Tensor) -> Tensor:
        """The least `[trial, 1]` λ with |s(λ)| ≤ `radius`, by Newton's method on 1 / |s(λ)|."""
        damping, radius = torch.zeros_like(radius[:, None]), radius[:, None]
        gradient, hessian = self.singular_values * self.residual, self.singular_values.square()
        for _ in range(DAMPING_ITERATIONS):
            squares = (gradient / (hessian + damping)).square()
            total = squares.sum(-1, keepdim=True)
            scale = total / (squares / (hessian + damping)).sum(-1, keepdim=True)
            damping = damping + (scale * (total.sqrt() / radius - 1)).nan_to_num(0.0).clamp_min(0)
        return damping

    def step(self, damping: Tensor | float = 0.0) -> Tensor:
        """s(λ), `[trial, unknown]`."""
        along = -self.singular_values * self.residual / (self.singular_values.square() + damping)
        return (along[:, None] @ self.axes)[:, 0]

    def solve(self, gradient: Tensor, damping: Tensor) -> Tensor:
        """-V (Σ² + λ)⁻¹ Vᵀ g, for another `[trial, unknown]` gradient g."""
        along = (self.axes @ gradient[..., None])[..., 0] / (self.singular_values**2 + damping)
        return -(along[:, None] @ self.axes)[:, 0]


def loss(point: Tensor, misfit: Tensor) -> Tensor:
    return misfit.square().sum(-1) + point.square().sum(-1)
