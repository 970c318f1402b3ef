"""Errors with a white part and a smooth part, averaged over what the residuals leave open.

Their covariance is C = N + σ² T A ((1 - s) I + s K) A Tᵀ. N is the known noise, A has the error's
relative sizes, T whitens it as the noise is whitened, and s is the smooth share. The correlation K
is a product over the axes, of exp(-(d / ℓ)^p) along the longest one. Along the others a share ρ is
common to all. These hyperparameters have a posterior with the model's parameters integrated out
(Kennedy and O'Hagan 2001), from which draws are taken by importance sampling.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchrace.calibration.residuals.grid import Grid, box_sums

MOST_CELLS = 500
"""More observations than this are averaged in cells, which keeps the work to about a second."""
PROPOSALS, DRAWS = 64, 32
"""So many sets of hyperparameters are weighed, and so many are drawn from them."""
WIDER = 1.3
"""Proposals are so many times as wide as the Laplace approximation, to reach its tails."""
VAGUE = 2.5
"""This prior sd of a logarithm or a logit allows a factor of a hundred either way."""
EXPONENTS = (0.7, 2.0)
"""p lies between these. It is 1 for noise that persists, and 2 for a smooth curve."""
JITTER = 1e-6
"""At least this share of the error is white, which keeps C positive definite."""
HESSIAN_STEP = 0.05
"""The curvature of the posterior is differenced over so many prior sds."""


@dataclass(frozen=True)
class Hyperparameters:
    variance: Tensor  # σ²
    smooth_share: Tensor
    exponent: Tensor
    proportion: Tensor  # The error's size is the noise's to this power.
    inflation: Tensor  # So much more white variance has the noise's own correlations.
    lengths: Tensor  # [axis]
    shared: Tensor  # [axis]


@dataclass(frozen=True)
class Block:
    """Observations whose errors may be correlated. All is in units of their weighted misfits."""

    grid: Grid
    known: Tensor  # [m] variances of N
    amplitudes: Tensor  # [m]; this is A, for an error of one size in the data's units.
    excess: float | None  # The residuals' variance beyond N is about this. None if σ is given as 1.
    whitening: Tensor | None = None  # [m, m]; this is T, if the noise is correlated.

    @cached_property
    def cells(self) -> Tensor:
        """`[m]`: the cell of each row."""
        sides, shape = [1] * len(self.grid.shape), self.grid.shape
        while len(self.known) > MOST_CELLS:
            counts = [math.ceil(length / side) for length, side in zip(shape, sides, strict=True)]
            if math.prod(counts) <= MOST_CELLS:
                return self.grid.boxes(sides)
            finest = counts.index(max(counts))
            sides[finest] = math.ceil(shape[finest] / (counts[finest] - 1))
        return torch.arange(len(self.known))

    @cached_property
    def counts(self) -> Tensor:
        return self.cells.bincount().double()

    def _means(self, values: Tensor) -> Tensor:
        return self.cells.bincount(values) / self.counts

    @cached_property
    def _distances(self) -> list[Tensor]:
        """For each axis, `[cell, cell]`, as shares of its extent."""
        pairs = zip(self.grid.coordinates, self.grid.steps, strict=True)
        centres = [self._means(own[steps] / (own.max() or 1)) for own, steps in pairs]
        return [(own - own[:, None]).abs() for own in centres]

    @cached_property
    def _log_distances(self) -> list[Tensor]:
        return [own.clamp_min(1e-100).log() for own in self._distances]

    @cached_property
    def _log_spacings(self) -> Tensor:
        nearest = [own.where(own > 1e-9, 1.0).amin(1).median() for own in self._distances]
        return torch.stack(nearest).log()

    @cached_property
    def _cell_means(self) -> tuple[Tensor, Tensor]:
        return self._means(self.known), self._means(self.amplitudes)

    @property
    def dimensions(self) -> int:
        return 5 + 2 * len(self.grid.shape)

    def hyperparameters(self, normal: Tensor) -> Hyperparameters:
        """Those that `[dimension]` standard normal values stand for, under the prior.

        Most lengths lie between a third of the spacing and half of the axis.
        """
        (size, share, exponent, proportion, inflation), rest = normal[:5], normal[5:].view(2, -1)
        shortest, longest = self._log_spacings - math.log(3), math.log(1 / 2)
        lengths = (shortest + longest) / 2 + ((longest - shortest) / 3).clamp_min(1) * rest[0]
        others = torch.arange(len(lengths)) != self.grid.longest
        free = self.excess is not None
        return Hyperparameters(
            (self.excess or 1) * (VAGUE * size * free).exp(),
            (1 - JITTER) * (VAGUE * share).sigmoid(),
            EXPONENTS[0] + (EXPONENTS[1] - EXPONENTS[0]) * (VAGUE * exponent - 1).sigmoid(),
            (2 * VAGUE * proportion).sigmoid() * free,
            (self.excess or 0) * (VAGUE * inflation - 1).exp() * (self.whitening is not None),
            lengths.exp(),
            (VAGUE * rest[1]).sigmoid() * others,
        )

    def covariance(self, hyper: Hyperparameters) -> Tensor:
        """`[cell, cell]`, of `box_sums`."""
        known, amplitudes = self._cell_means
        if self.excess is not None:
            amplitudes = amplitudes ** (1 - hyper.proportion)
            amplitudes = amplitudes / amplitudes.square().mean().sqrt()
        roots = amplitudes * (hyper.variance * hyper.smooth_share * self.counts).sqrt()
        error = roots * roots[:, None]
        for logs, length, shared in zip(
            self._log_distances, hyper.lengths, hyper.shared, strict=True
        ):
            decay = (-(hyper.exponent * (logs - length.log())).clamp(-40, 4).exp()).exp()
            error = error * (shared + (1 - shared) * decay)
        error = error + (hyper.variance * (1 - hyper.smooth_share) * amplitudes.square()).diag()
        if self.whitening is not None:
            if self.excess is None:  # The noise was whitened with all of this error taken as white.
                error, known = error - amplitudes.square().diag(), known + amplitudes.square()
            error = self.whitening @ error @ self.whitening.T
        return error + (known + hyper.inflation + JITTER).diag()


@dataclass(frozen=True)
class Evidence:
    """A block's part in the linear fit. The columns are its responses, and then its residuals."""

    block: Block
    columns: Tensor  # [m, axis + 1]

    @cached_property
    def _sums(self) -> Tensor:
        return box_sums(self.block.cells, self.columns)

    @cached_property
    def within(self) -> Tensor:
        """The Gram matrix of the differences within cells."""
        means = (self._sums / self.block.counts.sqrt()[:, None])[self.block.cells]
        return (self.columns - means).T @ (self.columns - means)

    def gram(self, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """Xᵀ C⁻¹ X of the cells' columns X, and log det C."""
        root = torch.linalg.cholesky(covariance)
        white = torch.linalg.solve_triangular(root, self._sums, upper=False)
        return white.T @ white, 2 * root.diagonal().log().sum()

    def draws(self, rest: Tensor, generator: torch.Generator) -> list[Hyperparameters]:
        """From the posterior. `rest` is the Gram matrix of the prior and all other rows."""

        def deviance(normal: Tensor) -> Tensor:
            gram, volume = self.gram(self.block.covariance(self.block.hyperparameters(normal)))
            diagonal = torch.linalg.cholesky(rest + gram).diagonal()
            return volume + 2 * diagonal[:-1].log().sum() + diagonal[-1] ** 2 + normal @ normal

        mode, root = _laplace(deviance, self.block.dimensions)
        half = torch.randn(PROPOSALS // 2, len(mode), generator=generator, dtype=torch.float64)
        normal = torch.cat([half, -half, 0 * half[:1]])
        proposals = mode + normal @ root
        deviances = torch.stack([_or_infinite(deviance, point) for point in proposals])
        weights = ((normal.square().sum(1) - deviances) / 2).softmax(0)
        # No single proposal may decide the answer (Ionides 2008).
        weights = weights.clamp(max=len(weights) ** -0.5).cumsum(0)
        chosen = torch.searchsorted(weights / weights[-1], (torch.arange(DRAWS) + 0.5) / DRAWS)
        chosen = chosen[torch.randperm(DRAWS, generator=generator)]
        return [self.block.hyperparameters(point) for point in proposals[chosen]]


def _or_infinite(deviance: Callable[[Tensor], Tensor], point: Tensor) -> Tensor:
    try:
        return deviance(point).nan_to_num(math.inf, math.inf)
    except torch.linalg.LinAlgError:
        return point.new_tensor(math.inf)


def _laplace(deviance: Callable[[Tensor], Tensor], dimensions: int) -> tuple[Tensor, Tensor]:
    """The mode, and a root of the proposals' covariance, which is never wider than the prior."""
    from scipy.optimize import minimize

    def with_gradient(values: Any) -> tuple[float, Any]:
        with torch.enable_grad():
            point = torch.tensor(values, dtype=torch.float64, requires_grad=True)
            if not (value := _or_infinite(deviance, point)).isfinite():
                return 1e100, 0 * values
            return float(value.detach()), torch.autograd.grad(value, point)[0].numpy()

    options = {"maxfun": 60, "gtol": 0.1}
    start, bounds = torch.zeros(dimensions).double().numpy(), [(-5, 5)] * dimensions
    found = minimize(with_gradient, start, jac=True, bounds=bounds, options=options)
    steps = HESSIAN_STEP * torch.eye(dimensions).double().numpy()
    rows = [torch.from_numpy(with_gradient(found.x + step)[1] - found.jac) for step in steps]
    hessian = torch.stack(rows) / HESSIAN_STEP
    precisions, axes = torch.linalg.eigh((hessian + hessian.T) / 4)
    return torch.from_numpy(found.x), (axes * (precisions / WIDER**2).clamp_min(1).rsqrt()).T
