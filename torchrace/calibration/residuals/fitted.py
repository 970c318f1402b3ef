"""The errors that a fit has found: a map from nominal misfits to independent ones of unit size."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchrace.methods.local import LocalModel


@dataclass(frozen=True)
class FittedErrors:
    """A misfit r becomes M w (r + offsets). Every shape may have a trial dimension in front.

    M undoes correlations. It gathers rows in cells, whitens the cells' sums by a symmetric root,
    and scales the differences within cells. So it is symmetric, and each misfit keeps its place.
    """

    weights: Tensor  # [data]; this is w.
    offsets: Tensor  # [data]; these stand in for the values of which only limits are known.
    # These are `[data]` sizes over the nominal noise.
    levels: Tensor  # This is the one size that each group's noise has on average.
    scales: Tensor  # This lets it differ between observations.
    sd: Tensor  # This includes the smooth part.
    # The levels, and then all of it, are known with so many degrees of freedom.
    level_freedom: Tensor
    freedom: Tensor
    inferred: Tensor  # The residuals have shown more than the search allowed for.
    unrepresented: Tensor  # This much error, over the noise, is detail that the prior lacks.
    # [group]; the first two are NaN where no smooth part was looked for.
    smooth_share: Tensor
    exponent: Tensor
    size_ratio: Tensor  # The largest noise is so many times the least.
    # [unknown, unknown]: R, where RᵀR is the posterior's covariance over all that is open in M
    posterior_root: Tensor | None = None
    # These describe M - I, so zeros leave a trial or a row as it is.
    roots: Tensor | None = None  # [block, cell, cell]
    cells: Tensor | None = None  # [2, data]: each row's block, and its cell there
    shares: Tensor | None = None  # [data]: one over the root of the number of rows in that cell
    within: Tensor | None = None  # [data]

    @classmethod
    def of_levels(cls, levels: Tensor, groups: int) -> Self:
        """Independent Gaussian errors of these known `[trial, data]` sizes."""
        zeros, ones = torch.zeros_like(levels[:, 0]), levels.new_ones(len(levels), groups)
        sizes, freedoms = (levels, levels, levels), (zeros + math.inf, zeros + math.inf)
        found = zeros != 0, zeros, math.nan * ones, math.nan * ones, ones
        return cls(1 / levels, torch.zeros_like(levels), *sizes, *freedoms, *found)

    def times(self, factors: Tensor, freedom: Tensor) -> Self:
        """For noise that is smaller by these `[data]` factors, known with that freedom."""
        weights, scales = self.weights * factors, self.scales / factors
        freedom = self.freedom.minimum(freedom)
        return replace(self, weights=weights, scales=scales, sd=scales, freedom=freedom)

    @property
    def correlated(self) -> Tensor:
        return self.smooth_share.isfinite().any(-1)

    @property
    def reweighs(self) -> Tensor:
        """Whether the errors are more than of one size for each group."""
        return self.correlated | (self.size_ratio > 1).any(-1)

    def whiten(self, misfits: Tensor) -> Tensor:
        """`[run, data]` nominal misfits -> ones whose errors are independent and of unit size."""
        return self.mixed((misfits + self.offsets[..., None, :]).mul_(self.weights[..., None, :]))

    def colour(self, white: Tensor) -> Tensor:
        """`[run, data]` standard normal values -> draws of the errors, in nominal units."""
        return self._unmixing.mixed(white) * self.scales[..., None, :]

    def mixed(self, values: Tensor) -> Tensor:
        """M times `[run, data]` values."""
        if self.roots is None or self.cells is None or self.shares is None or self.within is None:
            return values
        blocks, side = self.roots.shape[-3:-1]
        places = (side * self.cells[..., :1, :] + self.cells[..., 1:, :]).expand_as(values)
        shares, within = self.shares[..., None, :], self.within[..., None, :]
        sums = values.new_zeros(*values.shape[:-1], blocks * side)
        sums.scatter_add_(-1, places, values * shares)
        changes = torch.einsum(
            "...rbc,...bcd->...rbd", sums.unflatten(-1, (blocks, side)), self.roots
        )
        means, changes = (shares * each.gather(-1, places) for each in (sums, changes.flatten(-2)))
        return values + within * (values - means) + changes

    @property
    def _unmixing(self) -> Self:
        """With the inverse of M."""
        if self.roots is None or self.within is None:
            return self
        identity = torch.eye(self.roots.shape[-1], device=self.roots.device)
        roots = torch.linalg.inv_ex(self.roots + identity).inverse - identity
        return replace(self, roots=roots, within=1 / (1 + self.within) - 1)

    def applied(self, model: LocalModel) -> LocalModel:
        """The model of the whitened misfits."""
        if self.offsets.any() or (self.weights != 1).any():  # A Jacobian may be too large to copy.
            model = replace(model, misfit=model.misfit + self.offsets).scaled(self.weights)
        return self._mixed_model(model)

    def undone(self, model: LocalModel) -> LocalModel:
        """The inverse of `applied`."""
        model = self._unmixing._mixed_model(model).scaled(1 / self.weights)
        return replace(model, misfit=model.misfit - self.offsets)

    def _mixed_model(self, model: LocalModel) -> LocalModel:
        if self.roots is None or self.cells is None or self.shares is None or self.within is None:
            return model
        if (noise := model.jacobian_noise) is not None:
            # The model's noise is taken to be white, so its variance follows the diagonal of M².
            columns = (self.roots.square().sum(-1) + 2 * self.roots.diagonal(0, -2, -1)).flatten(-2)
            places = self.roots.shape[-1] * self.cells[..., 0, :] + self.cells[..., 1, :]
            gains = ((1 + self.within) ** 2 - 1).lerp(columns.gather(-1, places), self.shares**2)
            noise = noise * (1 + gains.mean(-1))[..., None, None]
        misfit = self.mixed(model.misfit[..., None, :])[..., 0, :]
        return LocalModel(
            model.centre, misfit, self.mixed(model.jacobian.mT).mT, model.basis, noise
        )
