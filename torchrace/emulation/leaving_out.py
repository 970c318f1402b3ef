"""Predict each run without the runs that a new point would lack.

Leaving one run out says nothing while its twin stays in. A new point repeats no run, and has none
of the table's levels. So a run is left out with its repeats, or with all runs on one of its levels.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

TWINS = 0.02
"""Runs are repeats if they lie within this share of a typical distance to a random point."""


@dataclass(frozen=True)
class Folds:
    # Each has the `[run]` indices that are left out, and which of them are predicted in that way.
    groups: list[tuple[Tensor, Tensor]]
    distinct: int  # So many runs repeat no earlier one.

    @classmethod
    def of(cls, points: Tensor) -> Self:
        """From `[run, input]` points, whose inputs are of about unit size."""
        spacing = 2 * len(points) ** (-1 / points.shape[1])
        twins = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")
        twins = twins <= TWINS * spacing
        lacking = twins | _on_a_level(points, twins.sum(1))
        lacking = lacking.where(lacking.sum(1, keepdim=True) < len(points) - 1, twins)
        several, groups = (lacking.sum(1) > 1).nonzero()[:, 0], []
        if len(several):
            masks, kinds = lacking[several].unique(dim=0, return_inverse=True)
            for index, mask in enumerate(masks):
                rows = mask.nonzero()[:, 0]
                groups.append((rows, torch.isin(rows, several[kinds == index])))
        return cls(groups, int((~twins.tril(-1).any(1)).sum()))

    def errors(self, inverse: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The `[run, k]` errors and their `[run]` variances, from K⁻¹ and K⁻¹ y.

        For a group G, these are (K⁻¹_GG)⁻¹ (K⁻¹ y)_G and that matrix's diagonal (Dubrule 1983).
        """
        variances = 1 / inverse.diagonal()
        errors = weights * variances[:, None]
        for rows, predicted in self.groups:
            covariance = torch.linalg.inv_ex(inverse[rows][:, rows]).inverse
            errors[rows[predicted]] = covariance[predicted] @ weights[rows]
            variances[rows[predicted]] = covariance.diagonal()[predicted].abs()
        return errors, variances


def _on_a_level(points: Tensor, repeats: Tensor) -> Tensor:
    """`[run, run]`: those that have the first run's value of one input. The inputs take turns."""
    shared = torch.zeros_like(points, dtype=torch.long)
    levels = torch.zeros(points.shape[1], dtype=torch.long)
    for index, column in enumerate(points.T):
        values, which, counts = column.unique(return_inverse=True, return_counts=True)
        shared[:, index], levels[index] = counts[which], len(values)
    # A few inputs with two values are switches, between which no new point will lie.
    switches = (levels == 2) & (2 * (levels == 2).sum() <= (levels > 1).sum())
    eligible = (shared > repeats[:, None]) & (levels > 1) & ~switches
    # New points lie between the levels, so an outer level is only left out for want of another.
    inner = eligible & (points > points.amin(0)) & (points < points.amax(0))
    eligible = inner.where(inner.any(1, keepdim=True), eligible)
    turn = torch.arange(len(points)) % eligible.sum(1).clamp_min(1)
    chosen = (eligible.cumsum(1) > turn[:, None]).long().argmax(1)
    same = points.T[chosen] == points.gather(1, chosen[:, None])
    return same & eligible.any(1, keepdim=True)
