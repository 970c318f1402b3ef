"""The local model of the misfit, and the Gauss-Newton step on it."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchrace.methods import algebra

SETTLED = 0.01  # the gain that is left a tenth of a standard error from the best fit
NOISY = 0.03  # the model's own noise, over the data's, from which single runs cannot settle a fit
TWIN = 1e-6  # the share of a cloud's offset that shows the noise and nothing else


def affordable(unknowns: int, data: int) -> bool:
    """Whether a whole Jacobian can be measured, kept and factored at every step."""
    return unknowns <= 1000 and unknowns * data <= 5e7


@dataclass
class LocalModel:
    """`misfit + jacobian @ (point - centre)`. A loss here is |misfit|² + |point|², not halved.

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

    def bowl(self) -> "Bowl":
        # The normal equations would square a condition number that can be 1e13.
        left, values, axes = torch.linalg.svd(self.stacked(), full_matrices=False)
        residual = torch.cat([self.misfit, self.centre], -1)[:, None]
        return Bowl(axes, values.clamp_min(1), (residual @ left)[:, 0])


class Bowl(NamedTuple):
    """A local model's loss along its principal axes."""

    axes: Tensor  # [trial, axis, unknown], orthonormal
    stiffness: Tensor  # [trial, axis], one over the standard error
    height: Tensor  # [trial, axis], the centre's distance from the bottom in standard errors

    @property
    def depth(self) -> Tensor:
        """The `[trial]` gain of the full Gauss-Newton step."""
        return self.height.square().sum(-1)

    def damping(self, radius: Tensor) -> Tensor:
        """The `[trial, 1]` Levenberg-Marquardt damping whose step is as long as `radius`."""
        damping, radius = torch.zeros_like(radius[:, None]), radius[:, None]
        slope, curvature = self.stiffness * self.height, self.stiffness.square()
        for _ in range(8):  # Newton's iteration on 1 / length, which rises to its root
            squares = (slope / (curvature + damping)).square()
            total = squares.sum(-1, keepdim=True)
            scale = total / (squares / (curvature + damping)).sum(-1, keepdim=True)
            damping = damping + (scale * (total.sqrt() / radius - 1)).nan_to_num(0.0).clamp_min(0)
        return damping

    def step(self, damping: Tensor | float = 0.0) -> Tensor:
        """`[trial, unknown]`."""
        along = -self.stiffness * self.height / (self.stiffness.square() + damping)
        return (along[:, None] @ self.axes)[:, 0]

    def solve(self, gradient: Tensor, damping: Tensor) -> Tensor:
        """The damped step against another `[trial, unknown]` gradient."""
        along = (self.axes @ gradient[..., None])[..., 0] / (self.stiffness.square() + damping)
        return -(along[:, None] @ self.axes)[:, 0]


def loss(point: Tensor, misfit: Tensor) -> Tensor:
    return misfit.square().sum(-1) + point.square().sum(-1)
