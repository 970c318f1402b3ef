"""The Laplace approximation N(u - C (Jᵀ r + u), C), C = (JᵀJ + I)⁻¹, in whitened coordinates."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchrace.methods import algebra
from torchrace.methods.noise import NoiseGroups

NOISE_ITERATIONS = 4  # each changes the estimate far less than the last
LEAST_FREEDOM = 0.5  # keeps the estimate finite; so few are unreliable anyway


@dataclass
class Slopes:
    """A model's slopes at one point. With many unknowns, they are known in a subspace only."""

    centre: Tensor  # [unknown]
    misfit: Tensor  # [data]
    jacobian: Tensor  # [data, rank]
    basis: Tensor | None = None  # [rank, unknown], orthonormal; None if it is all unknowns
    slope_covariance: Tensor | None = (
        None  # [rank, rank], the covariance that noise leaves in each row
    )


@dataclass(frozen=True)
class Linearisation:
    """Across `axes` the posterior is the prior, so nothing here is n × n unless the slopes are."""

    mean: Tensor  # [unknown]
    axes: Tensor  # [axis, unknown], orthonormal
    data_precision: Tensor  # [axis], the data's precision; the prior adds one
    weights: Tensor  # [data], one over the estimated noise; one where it is known
    misfit: Tensor  # [data], weighted, at the mean
    responses: Tensor  # [data, axis], its slopes along the axes
    freedom: float  # the degrees of freedom of the estimated noise; infinite if it is known

    @classmethod
    def of(cls, slopes: Slopes, groups: NoiseGroups | None) -> Self:
        if groups is None:
            return cls.weighted(slopes, torch.ones_like(slopes.misfit), math.inf)
        groups = NoiseGroups(groups.members.to(slopes.misfit.device))
        found = cls.weighted(slopes, groups.weights(slopes.misfit), math.inf)
        # The noise, and the degrees of freedom that the fit uses up, in turn.
        for _ in range(NOISE_ITERATIONS):
            freedom = (groups.counts - groups.members @ found.leverage).clamp_min(LEAST_FREEDOM)
            unbiased = groups.spread((freedom / groups.counts).sqrt())
            weights = groups.weights(found.misfit / found.weights) * unbiased
            found = cls.weighted(slopes, weights, float(freedom.min()))
        return found

    @classmethod
    def weighted(cls, slopes: Slopes, weights: Tensor, freedom: float) -> Self:
        jacobian, misfit = weights[:, None] * slopes.jacobian, weights * slopes.misfit
        stacked = torch.cat([jacobian, algebra.identity_like(jacobian)])
        turned = torch.linalg.svd(stacked, full_matrices=False).Vh
        responses = jacobian @ turned.T
        axes = turned if slopes.basis is None else turned @ slopes.basis
        data_precision, along = responses.square().sum(0), axes @ slopes.centre
        step = -(misfit @ responses + along) / (1 + data_precision)
        # Where the slopes are unknown, so is the best fit; the centre stays as it is there.
        mean = slopes.centre + step @ axes
        if slopes.slope_covariance is not None:  # noise in the slopes looks like information
            spurious = (turned @ slopes.slope_covariance * turned).sum(1) * weights.square().sum()
            data_precision = (data_precision - spurious).clamp_min(0)
        return cls(
            mean, axes, data_precision, weights, misfit + responses @ step, responses, freedom
        )

    @property
    def whole(self) -> bool:
        return len(self.axes) == len(self.mean)

    @property
    def leverage(self) -> Tensor:
        """`[data]`: the share of each observation's noise that the fit absorbs."""
        return self.responses.square() @ (1 / (1 + self.responses.square().sum(0)))

    def widths(self, variance: Tensor | float = 1.0) -> Tensor:
        """`[..., axis]` standard deviations, if the noise had so many times its variance."""
        return (1 + self.data_precision / variance).rsqrt()

    def offsets(self, normal: Tensor, variance: Tensor | float = 1.0) -> Tensor:
        """`[..., unknown]` standard normal values -> the posterior's departures from its mean."""
        if self.whole:
            return (normal * self.widths(variance)) @ self.axes
        return normal + (normal @ self.axes.T * (self.widths(variance) - 1)) @ self.axes

    def variances(
        self, loadings: Tensor, prior: Tensor | float, variance: Tensor | float = 1.0
    ) -> Tensor:
        """Of linear forms with `[axis, form]` loadings and these prior variances: `[..., form]`."""
        widths = self.widths(variance).square()
        if self.whole:
            return widths @ loadings.square()
        return (prior - (1 - widths) @ loadings.square()).maximum(widths @ loadings.square())

    def change(self, offsets: Tensor) -> Tensor:
        """`[..., unknown]` -> the weighted `[..., data]` change of the misfit."""
        return offsets @ self.axes.T @ self.responses.T

    def squared_length(self, offsets: Tensor) -> Tensor:
        """`[..., unknown]` -> `[...]`, in standard deviations."""
        return offsets.square().sum(-1) + (offsets @ self.axes.T).square() @ self.data_precision

    def correction(self, errors: Tensor, offsets: Tensor) -> Tensor:
        """The step that best undoes `[..., data]` errors and `[..., unknown]` offsets."""
        pull = errors @ self.responses + offsets @ self.axes.T
        return -(pull / (1 + self.responses.square().sum(0))) @ self.axes
