"""Errors with a white part and a smooth part, averaged over what the residuals leave open.

Their covariance is C = N + σ² T A ((1 - s) I + s K) A Tᵀ. N is the known noise, A has the error's
relative sizes, T whitens it as the noise is whitened, and s is the smooth share. The correlation K
is a product over the axes, of exp(-(d / ℓ)^p) along the longest one. Along the others a share ρ is
common to all. These hyperparameters have a posterior with the model's parameters integrated out
(Kennedy and O'Hagan 2001), from which draws are taken by importance sampling.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrace.calibration.residuals.grid import box_sums
from torchrace.calibration.residuals.importance import importance_draws
from torchrace.calibration.residuals.patterns import Sample
from torchrace.methods import algebra
from torchrace.methods.correlations import powered_exponential

MOST_CELLS = 500
"""More observations than this are averaged in cells, which keeps the work to about a second."""
ENTRIES_AT_ONCE = 2**17
"""One trial's covariances are made so many entries at a time, which stay in the cache."""
VAGUE = 2.5
"""This prior sd of a logarithm or a logit allows a factor of a hundred either way."""
EXPONENTS = (0.7, 2.0)
"""p lies between these. It is 1 for noise that persists, and 2 for a smooth curve."""
CROWDING = 5
"""Noise that persists has no white part and p = 1, so the prior gathers there, by this factor on a
higher power of its normal value. A vague prior takes such noise for a white part beside a smoother
one, whose memory is shorter, and gives error bars that are a seventh narrower."""
LEAST_WHITE = 1e-6
"""At least this share of the error is white, which keeps C positive definite."""


class _Hyperparameters(NamedTuple):
    """Each is `[trial, draw, 1]`, but the last two are `[trial, draw, axis]`."""

    variance: Tensor  # σ²
    smooth_share: Tensor
    exponent: Tensor
    proportion: Tensor  # The error's size is the noise's to this power.
    inflation: Tensor  # This white variance has the correlations of the known noise.
    lengths: Tensor
    shared: Tensor


class Averaged(NamedTuple):
    """The errors, over draws of their hyperparameters. Shapes have a trial dimension in front."""

    grams: Tensor  # [draw, axis + 1, axis + 1]: Xᵀ C⁻¹ X, of the sample's columns X
    inverse_root: Tensor  # [cell, cell], of the mean covariance
    within: Tensor  # Differences within cells are whitened by this factor.
    shares: Tensor  # [m]: one over the root of the number of rows in each one's cell
    sd: Tensor  # [m]
    smooth_share: Tensor
    exponent: Tensor


@dataclass(frozen=True)
class SmoothErrors:
    """Observations whose errors may be correlated. All is in units of their weighted misfits."""

    sample: Sample
    known: Tensor  # [trial, m] variances of N
    amplitudes: Tensor  # [trial, m]; this is A, for an error of one size in the data's units.
    excess: Tensor | None  # [trial], roughly the variance beyond N; None if σ is given as 1
    whitening: Tensor | None = None  # [m, m]; this is T, if the noise is correlated.

    @cached_property
    def cells(self) -> Tensor:
        """`[m]`: the cell of each row. None of the cells is empty."""
        grid = self.sample.grid
        sides, shape = [1] * len(grid.shape), grid.shape
        while len(grid.rows) > MOST_CELLS:
            counts = [math.ceil(length / side) for length, side in zip(shape, sides, strict=True)]
            if math.prod(counts) <= MOST_CELLS:
                return torch.as_tensor(grid.boxes(sides)[0].unique(return_inverse=True)[1])
            finest = counts.index(max(counts))
            sides[finest] = math.ceil(shape[finest] / (counts[finest] - 1))
        return torch.arange(len(grid.rows), device=grid.rows.device)

    @cached_property
    def _boxed(self) -> tuple[Tensor, Tensor]:
        count = int(self.cells.max()) + 1
        return box_sums(self.cells, count, self.sample.columns, self.sample.kept)

    @cached_property
    def _cell_means(self) -> list[Tensor]:
        """N and A as `[trial, 1, cell]`, with ones in the cells of which a trial keeps no row."""
        counts, both = self._boxed[1], (self.known, self.amplitudes)
        sums = (
            algebra.sums_by(self.cells, part * self.sample.kept, counts.shape[1]) for part in both
        )
        return [(part / counts).where(counts > 0, 1)[:, None] for part in sums]

    @cached_property
    def _distances(self) -> list[tuple[Tensor, Tensor]]:
        """For each axis, as shares of its extent: the distinct ones, and which of them lies between
        each `[cell, cell]` pair. An even grid has few, and K then costs next to nothing."""
        grid, found = self.sample.grid, []
        for coordinates, steps in zip(grid.coordinates, grid.steps, strict=True):
            places = (coordinates[steps] / coordinates.max()).nan_to_num(0.0)
            centres = self.cells.bincount(places) / self.cells.bincount()
            distances = (centres - centres[:, None]).abs().round(decimals=9).clamp_min(1e-100)
            found.append(distances.unique(return_inverse=True))
        return found

    @cached_property
    def _log_spacings(self) -> Tensor:
        apart = (
            distances.where(distances > 1e-10, 1.0)[pairs] for distances, pairs in self._distances
        )
        return torch.stack([pairs.amin(1).median() for pairs in apart]).log()

    def _hyperparameters(self, normal: Tensor) -> _Hyperparameters:
        """Those that `[trial, draw, dimension]` standard normal values stand for, under the prior.

        Most lengths lie between a third of the spacing and half of the axis.
        """
        size, share, exponent, proportion, inflation = normal[..., :5].split(1, -1)
        share = VAGUE * share + CROWDING * share.relu().square()
        least, most = EXPONENTS
        at_one = math.log((1 - least) / (most - 1))
        exponent = at_one + (exponent + CROWDING * exponent**3) / math.sqrt(2 * CROWDING)
        lengths, shared = normal[..., 5:].chunk(2, -1)
        shortest, longest = self._log_spacings - math.log(3), math.log(1 / 2)
        lengths = (shortest + longest) / 2 + ((longest - shortest) / 3).clamp_min(1) * lengths
        others = torch.arange(shared.shape[-1], device=normal.device) != self.sample.grid.longest
        excess = 0 if self.excess is None else self.excess[:, None, None]
        return _Hyperparameters(
            torch.ones_like(size) if self.excess is None else excess * (VAGUE * size).exp(),
            (1 - LEAST_WHITE) * share.sigmoid(),
            least + (most - least) * exponent.sigmoid(),
            (2 * VAGUE * proportion).sigmoid(),
            (0 if self.whitening is None else excess) * (VAGUE * inflation - 1).exp(),
            lengths.exp(),
            (VAGUE * shared).sigmoid() * others,
        )

    def _covariance(self, normal: Tensor) -> Tensor:
        """`[trial, draw, cell, cell]`, of `box_sums`."""
        hyper, (known, amplitudes) = self._hyperparameters(normal), self._cell_means
        counts = self._boxed[1][:, None]
        used = counts > 0
        if self.excess is not None:
            amplitudes = amplitudes ** (1 - hyper.proportion)
            mean_square = (amplitudes.square() * used).sum(-1, True) / used.sum(-1, True)
            amplitudes = amplitudes * mean_square.rsqrt()
        roots = amplitudes * (hyper.variance * hyper.smooth_share).sqrt() * counts.sqrt()
        error = roots[..., None] * roots[..., None, :]
        for axis, (distances, pairs) in enumerate(self._distances):
            decay = powered_exponential(distances / hyper.lengths[..., axis, None], hyper.exponent)
            decay = decay + hyper.shared[..., axis, None] * (1 - decay)
            error = error * decay.index_select(-1, pairs.flatten()).view_as(error)
        white = hyper.variance * (1 - hyper.smooth_share) * amplitudes.square() * used
        if self.whitening is not None:
            if self.excess is None:  # The noise was whitened with all of this error taken as white.
                white, known = white - amplitudes.square() * used, known + amplitudes.square()
            whitening = self.whitening * used[..., None]
            error, white = whitening @ (error + white.diag_embed()) @ whitening.mT, 0 * white
        return error + (white + known + hyper.inflation * used + LEAST_WHITE).diag_embed()

    def _pieces(self, normal: Tensor) -> tuple[Tensor, ...]:
        return normal.split(max(1, ENTRIES_AT_ONCE // self._boxed[1].shape[1] ** 2), 1)

    def _gram(self, covariance: Tensor) -> tuple[Tensor, Tensor]:
        gram, volume = _Gram.apply(covariance, self._boxed[0][:, None])
        return gram, volume

    def _deviance(self, normal: Tensor, rest: Tensor) -> Tensor:
        """`[trial, draw]`: -2 log of the posterior of the hyperparameters."""
        found = []
        for piece in self._pieces(normal):
            gram, volume = self._gram(self._covariance(piece))
            root, with_residual = _factored(rest[:, None] + gram)
            residual = root[..., -1, -1]
            found.append(volume + with_residual - 2 * residual.log() + residual.square())
        return (torch.cat(found, 1) + normal.square().sum(-1)).nan_to_num(math.inf, math.inf)

    def averaged(self, rest: Tensor, generator: torch.Generator) -> Averaged:
        """`rest` is the `[trial, axis + 1, axis + 1]` Gram matrix of the prior and other rows."""
        start = rest.new_zeros(len(rest), 5 + 2 * len(self.sample.grid.shape))
        draws = importance_draws(lambda normal: self._deviance(normal, rest), start, generator)
        (sums, counts), grams, variances = self._boxed, [], []
        mean = rest.new_zeros(())
        unwhitened = replace(self, whitening=None)
        for piece in self._pieces(draws):
            covariance = self._covariance(piece)
            grams.append(self._gram(covariance)[0])
            mean = mean + covariance.sum(1) / draws.shape[1]
            # The error's size is wanted as it is before the whitening.
            plain = covariance if self.whitening is None else unwhitened._covariance(piece)
            variances.append(plain.diagonal(0, -2, -1))
        values, vectors = algebra.eigh(mean)
        kept, sizes = self.sample.kept, counts[:, self.cells].clamp_min(1)
        gaps = self.sample.columns - sums[:, self.cells] * (kept / sizes.sqrt())[..., None]
        within = gaps.mT @ gaps
        measured = within[:, -1, -1] / (kept.sum(1) - counts.count_nonzero(1)).clamp_min(1)
        # Differences within cells may be correlated, so they count no more than the finest sums.
        finest = measured.maximum(values[:, 0])
        variance = torch.cat(variances, 1).mean(1)[:, self.cells] + measured[:, None] * (sizes - 1)
        hyper = self._hyperparameters(draws)
        return Averaged(
            torch.cat(grams, 1) + (within / finest[:, None, None])[:, None],
            vectors * values.rsqrt()[:, None] @ vectors.mT,
            finest.rsqrt(),
            kept / sizes.sqrt(),
            (variance / sizes).sqrt().where(kept, 1),
            hyper.smooth_share.mean((1, 2)),
            hyper.exponent.mean((1, 2)),
        )


class _Gram(torch.autograd.Function):
    """Xᵀ C⁻¹ X of the cells' columns X, and log det C.

    With Z = C⁻¹ X, their derivatives are -Zᵀ dC Z and tr(C⁻¹ dC). That takes a third of the time
    that autograd needs to go back through the factorisation.
    """

    @staticmethod
    def forward(context: Any, covariance: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        root, volume = _factored(covariance)
        white = algebra.forward_solve(root, columns)
        context.save_for_backward(root, columns, volume)
        return white.mT @ white, volume

    @staticmethod
    def backward(context: Any, by_gram: Tensor, by_volume: Tensor) -> tuple[Tensor, None]:
        root, columns, volume = context.saved_tensors
        # A failed factor may have a zero on its diagonal, which would raise an error.
        root = root.where(volume.isfinite()[..., None, None], algebra.identity_like(root))
        inverse = torch.cholesky_inverse(root)
        solved = inverse @ columns
        return by_volume[..., None, None] * inverse - solved @ by_gram @ solved.mT, None


def _factored(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor, and the logarithm of the determinant, which is NaN if there is none."""
    root, failed = torch.linalg.cholesky_ex(matrix)
    return root, (2 * root.diagonal(0, -2, -1).log().sum(-1)).where(failed == 0, math.nan)
