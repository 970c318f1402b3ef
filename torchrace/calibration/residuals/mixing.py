"""A weighting that also makes correlated errors independent."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchrace.methods.local import LocalModel
from torchrace.methods.noise import Weighting


@dataclass(frozen=True)
class Mixing:
    """It whitens the cells' sums by a symmetric root, and scales the differences within cells.

    So it is its own transpose, and each misfit stays near its own place.
    """

    rows: Tensor  # [m] places in the misfit
    cells: Tensor  # [m]; these count through all blocks, each padded to the largest.
    inverse_roots: Tensor  # [block, cell, cell]
    within: Tensor  # [m] factors

    @classmethod
    def of(cls, blocks: Sequence[tuple[Tensor, Tensor, Tensor, float]]) -> Self:
        """From each block's rows, cells, their covariance, and the variance within them."""
        side = max(len(covariance) for _, _, covariance, _ in blocks)
        roots = torch.eye(side, dtype=torch.float64).repeat(len(blocks), 1, 1)
        for root, (_, _, covariance, _) in zip(roots, blocks, strict=True):
            values, vectors = torch.linalg.eigh(covariance)
            root[: len(values), : len(values)] = vectors / values.sqrt() @ vectors.T
        cells = [own + index * side for index, (_, own, _, _) in enumerate(blocks)]
        within = [
            torch.full(rows.shape, variance**-0.5).double() for rows, _, _, variance in blocks
        ]
        return cls(
            torch.cat([rows for rows, *_ in blocks]), torch.cat(cells), roots, torch.cat(within)
        )

    def inverse(self) -> Self:
        return replace(self, inverse_roots=self.inverse_roots.inverse(), within=1 / self.within)

    def __call__(self, misfits: Tensor) -> Tensor:
        """`[..., data]` -> `[..., data]`."""
        own, (blocks, side, _) = misfits[..., self.rows], self.inverse_roots.shape
        roots = self.cells.bincount()[self.cells].to(own).sqrt()
        sums = own.new_zeros(*own.shape[:-1], blocks * side).index_add_(-1, self.cells, own / roots)
        by_block = sums.unflatten(-1, (blocks, side))
        white = torch.einsum("...bc,bcd->...bd", by_block, self.inverse_roots).flatten(-2)
        means, white = sums[..., self.cells] / roots, white[..., self.cells] / roots
        return misfits.index_copy(-1, self.rows, self.within * (own - means) + white)


@dataclass(frozen=True)
class Weighing:
    """The whole map from nominal misfits to ones with independent errors of unit variance."""

    diagonal: Weighting
    mixing: Mixing | None = None

    def __call__(self, misfits: Tensor) -> Tensor:
        return self.mixed(self.diagonal(misfits))

    def mixed(self, weighted: Tensor) -> Tensor:
        return self.mixing(weighted) if self.mixing else weighted

    def applied(self, model: LocalModel) -> LocalModel:
        return _mixed(self.diagonal.applied(model), self.mixing)

    def undone(self, model: LocalModel) -> LocalModel:
        model = _mixed(model, self.mixing and self.mixing.inverse())
        model = model.scaled(1 / self.diagonal.weights)
        return replace(model, misfit=model.misfit - self.diagonal.offsets)


def _mixed(model: LocalModel, mixing: Mixing | None) -> LocalModel:
    if mixing is None:
        return model
    noise, diagonals = model.jacobian_noise, mixing.inverse_roots.square().sum(1).flatten()
    gains = diagonals[mixing.cells].lerp(
        mixing.within.square(), 1 - 1 / mixing.cells.bincount()[mixing.cells].to(diagonals)
    )
    # The model's own noise is taken to be white, so this is how its variance changes on average.
    gain = 1 + (gains - 1).sum() / len(model.misfit)
    misfit, jacobian = mixing(model.misfit), mixing(model.jacobian.T).T
    return replace(
        model,
        misfit=misfit,
        jacobian=jacobian,
        jacobian_noise=None if noise is None else gain * noise,
    )
