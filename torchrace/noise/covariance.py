"""Covariances as changes of coordinates. A diagonal one is never made dense."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchrace import limits
from torchrace.errors import InputError


class Expectation(NamedTuple):
    """Of `[n]` values of whitened noise. With a covariance that is exact: 1, ∞ and ∞."""

    mean_square: Tensor
    level_freedom: Tensor  # Their mean square scatters at least as a χ² of this freedom does.
    freedom: Tensor  # The covariance was estimated with so many degrees of freedom.

    @classmethod
    def filled(cls, like: Tensor, *values: float) -> Self:
        return cls(*like.new_tensor(values)[:, None].expand(-1, len(like)))


@dataclass(frozen=True)
class Covariance:
    """`diag(sd) @ correlation @ diag(sd)`.

    Whitening uses the symmetric root of the correlation matrix. It does not depend on units or
    order, and it keeps each whitened variable near its own place, which localization relies on.
    """

    sd: Tensor  # [n]; zero for a variable that is fixed
    root: Tensor | None = None  # [rank, free], None if the variables are independent
    inverse_root: Tensor | None = None  # [free, rank]

    @cached_property
    def free(self) -> Tensor | None:
        """The variables that are not fixed, unless that is all of them."""
        return None if self.sd.all() else self.sd.nonzero()[:, 0]

    @cached_property
    def rank(self) -> int:
        """The number of whitened coordinates."""
        return int(self.sd.count_nonzero()) if self.root is None else len(self.root)

    @property
    def independent(self) -> bool:
        return self.root is None

    @classmethod
    def diagonal(cls, sd: Tensor) -> Self:
        _require_positive(sd, "standard deviation")
        return cls(sd)

    @classmethod
    def semidefinite(cls, matrix: Tensor) -> Self:
        """Directions without variance get no whitened coordinate, and so cost no runs."""
        free = matrix.diagonal() != 0
        if not free.any() or matrix[~free].any():
            raise InputError("the covariance is not positive definite, nor semidefinite")
        part = cls.dense(matrix[free][:, free], singular=True)
        return cls(
            torch.zeros_like(matrix[0]).masked_scatter(free, part.sd), part.root, part.inverse_root
        )

    @classmethod
    def of_root(cls, root: Tensor) -> Self:
        """RᵀR, whose whitened coordinates are the rows of the `[rank, n]` root R."""
        sd = root.norm(dim=0)
        scaled = (root / sd)[:, sd > 0]
        return cls(sd, scaled, torch.linalg.pinv(scaled))

    @classmethod
    def dense(cls, matrix: Tensor, singular: bool = False) -> Self:
        _require_positive(matrix.diagonal(), "variance", "not positive definite: ")
        sd = matrix.diagonal().sqrt()
        if matrix.count_nonzero() == len(sd):
            return cls(sd)
        correlation = matrix / sd / sd[:, None]
        if not correlation.isfinite().all():
            raise InputError("the covariance has entries that are not finite")
        if (correlation - correlation.T).abs().max() > 1e-5:
            raise InputError("the covariance is not symmetric")
        values, vectors = torch.linalg.eigh((correlation + correlation.T) / 2)
        if values[0] <= 1e-15 * len(sd) * values[-1]:
            # Rounding to printed digits can explain an eigenvalue that is so slightly negative.
            if singular and values[0] > -1e-5 * values[-1]:
                kept = values > max(1e-12 * values[-1], -2 * values[0])
                scales, vectors = values[kept].sqrt(), vectors[:, kept]
                return cls(sd, (vectors * scales).T.contiguous(), vectors / scales)
            raise InputError(
                "the covariance is not positive definite: the smallest eigenvalue of its "
                f"correlation matrix is {values[0]:.3g}"
            )
        scales = values.sqrt()
        return cls(sd, (vectors * scales) @ vectors.T, (vectors / scales) @ vectors.T)

    def whiten(self, values: Tensor) -> Tensor:
        """`[..., n]` with this covariance -> unit covariance."""
        scaled = values / self.sd
        scaled = scaled if self.free is None else scaled[..., self.free]
        return scaled if self.inverse_root is None else scaled @ self.inverse_root

    def colour(self, white: Tensor) -> Tensor:
        """The inverse of `whiten`."""
        values = white if self.root is None else white @ self.root
        if self.free is not None:
            values = values.new_zeros(*values.shape[:-1], len(self.sd)).index_add(
                -1, self.free, values
            )
        return values * self.sd

    def scatter(self, loadings: Tensor) -> Tensor:
        return loadings @ loadings.mT

    def expectation(self) -> Expectation:
        return Expectation.filled(self.sd, 1.0, math.inf, math.inf)


def _require_positive(values: Tensor, noun: str, prefix: str = "") -> None:
    bad = ~(values.isfinite() & (values > 0))
    if bad.any():
        index = int(bad.nonzero()[0])
        raise InputError(
            f"{prefix}expected every {noun} to be positive and finite, "
            f"got {values[index]:g} at entry {index + 1}"
        )


def estimate(samples: Tensor, shrinkage: float | None = None) -> tuple[Covariance, float]:
    """The covariance of `[count, n]` samples, and the share by which its correlations shrank.

    With fewer than ten samples a variable, the share defaults to the Schäfer-Strimmer estimate:
    the sampling variance of the correlations over their sum of squares.
    """
    count, size = samples.shape
    if count < 3:
        raise InputError(f"expected at least 3 samples, one in each row, got {count}")
    sd = samples.std(0)
    _require_positive(sd, "sample standard deviation")
    if shrinkage == 1 or size == 1:
        return Covariance(sd), shrinkage or 0.0
    limits.require_dense(size, "a covariance from samples, unless shrinkage = 1,")
    standard = (samples - samples.mean(0)) / sd
    correlation = standard.T @ standard / (count - 1)
    if shrinkage is None and count < 10 * size:
        scatter = (
            standard.square().T @ standard.square() - correlation**2 * (count - 1) ** 2 / count
        )
        variance = scatter * count / (count - 1) ** 3
        share = variance.triu(1).sum() / correlation.triu(1).square().sum()
        shrinkage = float(share.nan_to_num(1.0).clamp(1e-3, 1))
    shrinkage = shrinkage or 0.0
    shrunk = (correlation * (1 - shrinkage)).fill_diagonal_(1)
    return Covariance.dense(shrunk * sd * sd[:, None]), shrinkage
