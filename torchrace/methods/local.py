"""The local model of the misfit, the two ways to measure it, and the Gauss-Newton step on it.

Every shape here may have a trial dimension in front.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrace import trialwise
from torchrace.methods import algebra

SETTLED = 0.01
"""With so little of the loss left to gain, a fit is a tenth of a standard error from the best."""
NOISY = 0.03
"""Once a model's own noise is this share of the data's, single runs cannot settle a fit."""
NOISE_BOUND = 3
"""Noise may explain so many of its standard deviations."""
TWIN = 1e-6
"""A run at this share of a cloud's offset differs from its centre by the model's noise alone."""
MOST_UNKNOWNS, MOST_ENTRIES = 1000, 5e7
"""A Jacobian with more columns, or more entries, takes seconds to factor."""
MANY_TRIALS, WORST_CONDITION = 200, 1e8
"""From so many trials on, the normal equations are the quicker way to factor. They lose at most
eight digits up to this condition number."""
DAMPING_ITERATIONS = 8
"""Newton's method has found the damping after so many iterations."""


def affordable(unknowns: int, data: int) -> bool:
    """Whether a whole Jacobian can be measured, kept and factored at every step."""
    return unknowns <= MOST_UNKNOWNS and unknowns * data <= MOST_ENTRIES


def loss(point: Tensor, misfit: Tensor) -> Tensor:
    return misfit.square().sum(-1) + point.square().sum(-1)


def differenced(offsets: Tensor, changes: Tensor) -> Tensor:
    """The `[data, unknown]` J with J dᵢ = r(u + dᵢ) - r(u), for lower triangular rows dᵢ."""
    transposed: Tensor = torch.linalg.solve_triangular(offsets, changes, upper=False)
    return transposed.mT


@dataclass
class LocalModel:
    """r(u + s) ≈ r + J s, for the `misfit` r at the `centre` u. The loss is |r|² + |u|².

    So a step of one standard error from the best fit raises the loss by one. With very many
    unknowns, J is known only along the orthonormal rows of a `basis`, and has a column for each.
    """

    centre: Tensor  # [unknown]
    misfit: Tensor  # [data]
    jacobian: Tensor  # [data, unknown]
    basis: Tensor | None = None  # [direction, unknown]
    jacobian_noise: Tensor | None = None  # [unknown, unknown]; this sums the rows' covariances.

    @classmethod
    def flat(cls, centre: Tensor, data: int) -> Self:
        *trials, unknowns = centre.shape
        misfit = centre.new_zeros(*trials, data)
        return cls(centre, misfit, centre.new_zeros(*trials, data, unknowns))

    @classmethod
    def regressed(cls, points: Tensor, misfits: Tensor, weights: Tensor) -> Self:
        """At the mean of `[member, ...]` runs. A failed one needs a `[member]` weight of zero."""
        mean, anomalies = algebra.weighted_anomalies(torch.cat([misfits, points], -1), weights)
        data = misfits.shape[-1]
        basis, coefficients = algebra.regress(anomalies[..., data:], anomalies[..., :data])
        parts = mean[..., 0, data:], mean[..., 0, :data], coefficients.mT @ basis
        return cls(*(part.nan_to_num() for part in parts))

    @property
    def loss(self) -> Tensor:
        return loss(self.centre, self.misfit)

    def change(self, step: Tensor) -> Tensor:
        """`[unknown]` -> the `[data]` change of the misfit."""
        return algebra.applied(self.jacobian, step)

    def moved(self, step: Tensor) -> Self:
        """The same plane, about a centre that is `step` further on."""
        return replace(self, centre=self.centre + step, misfit=self.misfit + self.change(step))

    def length(self, step: Tensor) -> Tensor:
        """The length of a step in standard errors."""
        return loss(step, self.change(step)).sqrt()

    def gain(self, step: Tensor) -> Tensor:
        """The fall of the loss that this model expects of a step."""
        change = self.change(step)
        derivative = (self.misfit * change).sum(-1) + (self.centre * step).sum(-1)
        return -2 * derivative - loss(step, change)

    def scaled(self, factor: Tensor) -> Self:
        """With each `[data]` misfit in other units."""
        misfit, jacobian = factor * self.misfit, factor[..., None] * self.jacobian
        noise = self.jacobian_noise
        if noise is not None:
            noise = noise * factor.square().mean(-1)[..., None, None]
        return type(self)(self.centre, misfit, jacobian, self.basis, noise)

    def extended(self, rows: Tensor, offset: Tensor) -> Self:
        """With `[row, unknown]` further rows, whose misfits were zero `offset` ago."""
        misfit = torch.cat([self.misfit, algebra.applied(rows, offset)], -1)
        return type(self)(self.centre, misfit, torch.cat([self.jacobian, rows], -2))

    def widened(self, columns: Tensor, variances: Tensor) -> Self:
        """With further unknowns at zero, whose `[data, column]` Jacobian has `[column]` noise."""
        noise, (old, count) = self.jacobian_noise, (self.centre.shape[-1], columns.shape[-1])
        if noise is not None:
            noise = pad(noise, (0, count, 0, count)) + pad(variances, (old, 0)).diag_embed()
        jacobian = torch.cat([self.jacobian, columns], -1)
        return type(self)(pad(self.centre, (0, count)), self.misfit, jacobian, None, noise)

    def stacked(self) -> Tensor:
        """[J; I], the Jacobian of the data's and the prior's terms together."""
        identity = algebra.identity_like(self.jacobian).expand(*self.centre.shape[:-1], -1, -1)
        return torch.cat([self.jacobian.nan_to_num(0.0, 0.0, 0.0), identity], -2)

    def damped_step(self, damping: Tensor) -> Tensor:
        """`GaussNewton.step` for one `[trial, 1]` damping √λ, which on a GPU needs no SVD.

        With d² = 1 + λ, the step has the least |[J; d I] s + [r; u / d]|.
        """
        if not self.centre.is_cuda:
            return self.gauss_newton().step(damping)
        matrix, diagonal = self.stacked(), torch.hypot(damping, torch.ones_like(damping))
        matrix[:, self.misfit.shape[-1] :] *= diagonal[..., None]
        return -algebra.least_squares(matrix, torch.cat([self.misfit, self.centre / diagonal], -1))

    def gauss_newton(self) -> "GaussNewton":
        if self.basis is not None or self.centre.ndim == 1 or len(self.centre) < MANY_TRIALS:
            return self._by_svd()
        gram = self.jacobian.mT @ self.jacobian
        values, vectors = algebra.eigh(gram)
        values = (1 + values.relu()).sqrt()
        gradient = algebra.applied(self.jacobian.mT, self.misfit) + self.centre
        parts = [vectors.mT, values, algebra.applied(vectors.mT, gradient) / values]
        if (
            poor := ~(
                gram.diagonal(0, 1, 2).sum(1) < WORST_CONDITION * values[:, :1].square().sum(1)
            )
        ).any():
            exact = trialwise.only(self, poor)._by_svd()
            for part, rows in zip(
                parts, (exact.turned, exact.singular_values, exact.residual), strict=True
            ):
                part[poor] = rows
        return GaussNewton(self, *parts)

    def _by_svd(self) -> "GaussNewton":
        # The normal equations would square a condition number that can be 1e13.
        left, values, turned = torch.linalg.svd(self.stacked(), full_matrices=False)
        centre = self.centre if self.basis is None else algebra.applied(self.basis, self.centre)
        residual = torch.cat([self.misfit, centre], -1)[..., None, :] @ left
        return GaussNewton(self, turned, values.clamp_min(1), residual[..., 0, :])


class Gaussian:
    """A posterior of whitened unknowns: the prior N(0, I), moved and narrowed along some axes."""

    mean: Tensor  # [unknown]
    axes: Tensor  # [axis, unknown], orthonormal
    data_precision: Tensor  # [axis]; the prior adds one to it.

    @property
    def whole(self) -> bool:
        """Whether the axes span every direction."""
        return self.axes.shape[-2] == self.axes.shape[-1]

    def widths(self, variance: Tensor | float = 1.0) -> Tensor:
        """`[axis]` standard deviations, if the noise had so many times its variance."""
        return (1 + self.data_precision / variance).rsqrt()

    @property
    def root(self) -> Tensor:
        """`[axis, unknown]` steps of one standard deviation."""
        return self.widths()[..., None] * self.axes

    def standardised(self, offsets: Tensor) -> Tensor:
        """`[point, unknown]` -> `[point, axis]` in standard deviations; the inverse of `root`."""
        return offsets @ self.axes.mT / self.widths()[..., None, :]

    def squared_length(self, offsets: Tensor) -> Tensor:
        """`[point, unknown]` -> `[point]`, in standard deviations."""
        informed = algebra.applied((offsets @ self.axes.mT).square(), self.data_precision)
        return offsets.square().sum(-1) + informed


@dataclass(frozen=True)
class GaussNewton(Gaussian):
    """The loss of a local model along its principal axes, from the SVD [J; I] = U Σ Vᵀ.

    Levenberg-Marquardt steps are s(λ) = -V (Σ² + λ)⁻¹ Σ b, where b = Uᵀ [r; u] (Moré 1978).
    The Laplace approximation of the posterior is N(u + s(0), V Σ⁻² Vᵀ). Across the model's basis,
    if it has one, the posterior is the prior.
    """

    model: LocalModel
    turned: Tensor  # [axis, column of J]; this is Vᵀ.
    singular_values: Tensor  # [axis]; Σ is one over the standard errors.
    residual: Tensor  # [axis]; b is the distance from the minimum in standard errors.

    @cached_property
    def axes(self) -> Tensor:  # type: ignore[override]
        return self.turned if self.model.basis is None else self.turned @ self.model.basis

    @cached_property
    def decrement(self) -> Tensor:
        """|b|², the fall of the loss under the undamped step."""
        return self.residual.square().sum(-1)

    def damping(self, trust_radius: Tensor) -> Tensor:
        """The least √λ, `[1]`, with |s(λ)| ≤ the radius, by Newton's method on 1 / |s(λ)|."""
        damping, radius = torch.zeros_like(trust_radius[..., None]), trust_radius[..., None]
        if ((self.residual / self.singular_values).norm(dim=-1) <= trust_radius).all():
            return damping
        gradient, hessian = self.singular_values * self.residual, self.singular_values.square()
        for _ in range(DAMPING_ITERATIONS):
            squares = (gradient / (hessian + damping)).square()
            total = squares.sum(-1, keepdim=True)
            scale = total / (squares / (hessian + damping)).sum(-1, keepdim=True)
            damping = damping + (scale * (total.sqrt() / radius - 1)).nan_to_num(0.0).clamp_min(0)
        return damping.sqrt()

    def step(self, damping: Tensor | None = None) -> Tensor:
        """s(λ) for the `damping` √λ. Nothing is squared, since a chaotic J's square overflows."""
        values = self.singular_values
        damped = values if damping is None else torch.hypot(values, damping)
        return self._from_axes(-values / damped * self.residual / damped)

    def solve(self, gradient: Tensor, damping: Tensor | float = 0.0) -> Tensor:
        """-V (Σ² + λ)⁻¹ Vᵀ g, for another `[unknown]` gradient g."""
        along = algebra.applied(self.axes, gradient)
        return self._from_axes(-along / (self.singular_values**2 + damping**2))

    def _from_axes(self, along: Tensor) -> Tensor:
        return (along[..., None, :] @ self.axes)[..., 0, :]

    @cached_property
    def mean(self) -> Tensor:  # type: ignore[override]
        return self.model.centre + self.step()

    @property
    def deviance(self) -> Tensor:
        """-2 log of the evidence for the prior and the noise, but for the noise's own volume."""
        return self.model.loss - self.decrement + 2 * self.singular_values.log().sum(-1)

    @cached_property
    def responses(self) -> Tensor:
        """`[data, axis]`, the Jacobian along the axes."""
        # With the data next to each other in memory, sums over a few axes are quicker.
        return (self.turned @ self.model.jacobian.mT).mT

    @cached_property
    def misfit(self) -> Tensor:
        """`[data]`, at the mean."""
        along = -self.residual / self.singular_values
        return self.model.misfit + algebra.applied(self.responses, along)

    @cached_property
    def data_precision(self) -> Tensor:  # type: ignore[override]
        """Noise in the Jacobian looks like information, so its share is taken out."""
        precision, noise = self.singular_values.square() - 1, self.model.jacobian_noise
        if noise is None:
            return precision
        return (precision - (self.turned @ noise * self.turned).sum(-1)).clamp_min(0)

    @cached_property
    def influence(self) -> Tensor:
        """`[data, axis]`; times its transpose it is the hat matrix, which maps noise to the fit."""
        return self.responses / self.singular_values[..., None, :]

    @cached_property
    def spare(self) -> Tensor:
        """The `[data]` share of each error's variance that the fit leaves in its residual."""
        return 1 - self.influence.square().sum(-1)

    def change(self, offsets: Tensor) -> Tensor:
        """`[point, unknown]` -> the `[point, data]` change of the misfit."""
        return offsets @ self.axes.mT @ self.responses.mT

    def correction(self, errors: Tensor, offsets: Tensor) -> Tensor:
        """The steps that best undo `[point, data]` errors and `[point, unknown]` offsets."""
        along = errors @ self.responses + offsets @ self.axes.mT
        return -(along / self.singular_values[..., None, :] ** 2) @ self.axes
