"""Noise that is known from samples, however few they are and however long each one is.

Misfits are weighed by C = λ D + E + (1 - λ) S, for the samples' covariance S, its diagonal D and
any stated variances E. That is a diagonal plus a low rank, so it is never made dense. C is only an
estimate, so what the noise does to a fit is measured on each sample with C made from the others.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchrace import limits
from torchrace.errors import InputError
from torchrace.noise.covariance import Expectation
from torchrace.noise.variances import moderated

SHRINKAGES = (0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1.0)
"""λ is the one of these that best predicts samples that were left out. It is never zero, since the
directions of least noise would then magnify the slightest fault of the model."""
LEAST_SHRINKAGE = 1e-10
"""A `shrinkage` of zero is taken as this, which keeps the diagonal part positive."""
COLUMNS_AT_ONCE = 2**16
"""Working through so many outputs at a time avoids further copies of the samples."""
POOLING = 4
"""So many samples for each direction of a fit are trusted as much as the directions' average."""


def contrasts(samples: Tensor) -> Tensor:
    """`[count, n]` samples about an unknown mean -> `[count - 1, n]` about zero, in their place.

    A reflection turns the mean into the first row, so the other rows stay independent.
    """
    if (count := len(samples)) < 3:
        raise InputError(f"expected at least 3 samples, one in each row, got {count}")
    samples -= samples.mean(0)
    return samples[1:].sub_(samples[0] / (1 + math.sqrt(count)))


class _Spectrum(NamedTuple):
    """The SVD of the samples in units of a diagonal, without its long right factor."""

    left: Tensor  # [sample, rank]
    values: Tensor  # [rank]

    @classmethod
    def of(cls, samples: Tensor, base: Tensor) -> Self:
        if len(samples) > samples.shape[1]:
            left, values, _ = torch.linalg.svd(samples / base, full_matrices=False)
        else:
            pieces = zip(
                samples.split(COLUMNS_AT_ONCE, 1), base.split(COLUMNS_AT_ONCE), strict=True
            )
            gram = torch.stack([(piece := part / unit) @ piece.T for part, unit in pieces]).sum(0)
            squares, left = torch.linalg.eigh(gram)
            values = squares.clamp_min(0).sqrt()
        kept = values > 1e-7 * values.max()  # Smaller ones are the rounding of the Gram matrix.
        return cls(left[:, kept], values[kept])

    def left_out(self, weight: float) -> tuple[Tensor, Tensor]:
        """Each `[sample]`'s eᵀC⁻¹e with C from the others, and 1 - h for its leverage h.

        C is the identity plus `weight` times the sum of e eᵀ, and Sherman-Morrison takes one out.
        """
        shares, stretches = self.left.square(), 1 + weight * self.values.square()
        spare = shares @ (1 / stretches) + (1 - shares.sum(1)).clamp_min(0)
        return shares @ (self.values.square() / stretches) / spare, spare


@dataclass(frozen=True)
class Sampled:
    """C = B (I + Qᵀ (s² - 1) Q) B, for the diagonal `base` B, `axes` Q and `stretches` s."""

    base: Tensor  # [n]
    axes: Tensor  # [rank, n], orthonormal
    stretches: Tensor  # [rank]
    left_out: Tensor  # [sample, rank]; each acts on a fit as it would if C did not know it.
    gains: Tensor  # [sample]; without it, a fit's precision grows by this times its effect squared.
    stated: Tensor  # [n]; this is √E over the base.
    level: float  # Fresh noise has this mean square, once it is whitened.
    level_freedom: float  # That mean square scatters like a χ² of so many degrees of freedom.

    independent = False

    @classmethod
    def of(cls, samples: Tensor, stated: Tensor, sizes: list[int], shrinkage: float | None) -> Self:
        """From `[count, n]` samples about zero, and `[n]` further variances.

        The outputs come in groups of these `sizes`, within which they may have like variances.
        """
        count, size = samples.shape
        limits.require_dense(min(count, size), "a covariance from samples")
        variances = torch.linalg.vector_norm(samples, dim=0).square() / count
        if len(still := (variances + stated == 0).nonzero()):
            raise InputError(
                "expected every sample standard deviation to be positive and finite, "
                f"got 0 at entry {int(still[0]) + 1}"
            )
        varying, freedom = variances > 0, float(count)
        if shrinkage is None:
            parts = [moderated(part, part.new_tensor(count)) for part in variances.split(sizes)]
            variances, freedom = torch.cat([p[0] for p in parts]), float(min(p[1] for p in parts))
            shrinkage = min(SHRINKAGES, key=lambda s: _deviance(samples, variances, stated, s))
        elif not shrinkage and count < (stated == 0).sum():
            raise InputError("the covariance is not positive definite; leave `shrinkage` out")
        base = (max(shrinkage, LEAST_SHRINKAGE) * variances + stated).sqrt()
        spectrum, weight = _Spectrum.of(samples, base), (1 - shrinkage) / count
        axes = ((spectrum.left / spectrum.values).T @ samples).div_(base)
        stretches = (1 + weight * spectrum.values.square()).sqrt()
        squares, spare = spectrum.left_out(weight)
        # The diagonal has seen the sample that is left out, and so flatters it by this factor.
        flattery = 1 + 4 / freedom * bool(size > 1)
        left_out = spectrum.left * spectrum.values / stretches / spare[:, None]
        stated = stated.sqrt() / base
        kept = 1 - _column_squares(axes, 1 - stretches**-2)
        total = float(flattery * squares.mean() + (stated.square() * kept)[varying].sum())
        spread = max(float(squares.var()) * (1 + 1 / count), 2 * total**2 / int(varying.sum()))
        level = total / int(varying.sum()), 2 * total**2 / spread
        return cls(
            base,
            axes,
            stretches,
            math.sqrt(flattery) * left_out,
            weight * spare / flattery,
            stated,
            *level,
        )

    @cached_property
    def sd(self) -> Tensor:
        return self.base * (1 + _column_squares(self.axes, self.stretches.square() - 1)).sqrt()

    def expectation(self) -> Expectation:
        return Expectation.filled(self.base, self.level, self.level_freedom, len(self.left_out))

    def _stretched(self, values: Tensor, factors: Tensor) -> Tensor:
        return ((values @ self.axes.T * (factors - 1)) @ self.axes).add_(values)

    def whiten(self, values: Tensor) -> Tensor:
        return self._stretched(values / self.base, 1 / self.stretches)

    def colour(self, white: Tensor) -> Tensor:
        return self._stretched(white, self.stretches).mul_(self.base)

    def scatter(self, loadings: Tensor) -> Tensor:
        effects = self.left_out @ (self.axes @ loadings.mT)
        effects = effects / (1 + self.gains * effects.square().sum(-1))[..., None]
        (samples, directions), nominal = effects.shape[-2:], loadings @ loadings.mT
        measured = effects.mT @ effects / samples
        # Few samples leave most combinations of many directions without any scatter.
        pooled = directions / (directions + POOLING * samples)
        traces = [gram.diagonal(0, -2, -1).sum(-1)[..., None, None] for gram in (measured, nominal)]
        average = traces[0] / traces[1].clamp_min(1e-300) * nominal
        stated = self._stretched(loadings, 1 / self.stretches) * self.stated
        return measured.lerp(average, pooled) + stated @ stated.mT


def _column_squares(axes: Tensor, weights: Tensor) -> Tensor:
    """The `[n]` diagonal of Qᵀ diag(weights) Q."""
    return torch.cat([weights @ part.square() for part in axes.split(COLUMNS_AT_ONCE, 1)])


def _deviance(samples: Tensor, variances: Tensor, stated: Tensor, shrinkage: float) -> float:
    """Minus twice the mean log-likelihood of a sample under the C of the others."""
    base, weight = (shrinkage * variances + stated).sqrt(), (1 - shrinkage) / len(samples)
    spectrum = _Spectrum.of(samples, base)
    squares, spare = spectrum.left_out(weight)
    volume = 2 * base.log().sum() + (weight * spectrum.values.square()).log1p().sum()
    # The stated noise is not in the samples, so its expected share is added.
    return float(volume + (squares + spare.log()).mean() + (stated / base.square()).sum())
