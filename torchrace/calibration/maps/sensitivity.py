"""Each observation's row of the Jacobian, by Bayesian regression on the runs so far.

A change of its misfit is y = F w + Z v + e, for its near features F, the distant ones Z, and the
model's curvature and noise e. The weights of each kind have a variance of their own, which the
evidence chooses (MacKay 1992). So the runs show how local an observation is, if at all.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchrace.calibration.maps.patches import Patches
from torchrace.methods import algebra

FIRST_TURNS, TURNS = 14, 5
"""The variances take so many updates in the first round, and so many from those of the last."""
REVIVED = 0.01
"""A later round starts each variance from at least this share of the first round's start."""
EXACT = 1e-7
"""No variance falls below this share of the changes' own, which keeps the factorisations stable."""
SMALLEST = 1.0
"""Changes below so many noise sds are not enlarged, since they may be a model's own scatter."""
NUMBERS_AT_ONCE = 2**21


@dataclass(frozen=True)
class Sensitivity:
    near: Tensor  # [data, near] weights
    distant: Tensor  # [data, distant] weights
    variances: Tensor  # [data, kind + 2]; the last two are of the distant weights, and of e.

    @classmethod
    def of(
        cls,
        patches: Patches,
        features: Tensor,
        misfits: Tensor,
        levels: Tensor,
        earlier: Tensor | None,
    ) -> Self:
        """From `[round, member, ...]` runs, with NaN misfits where one has failed.

        The `[data]` levels are the noise's, and the `earlier` variances are a start.
        """
        features, changes = _rows(features, misfits, levels)
        distant = features[:, patches.distant]
        # Along these axes the distant part is independent noise, whatever its variance.
        spectrum, axes = torch.linalg.eigh(distant @ distant.T)
        turned, targets = (axes.T @ features).T.contiguous(), changes.T @ axes
        size, parts = max(1, NUMBERS_AT_ONCE // (len(axes) * (1 + patches.seen.shape[1]))), []
        for rows in torch.arange(len(targets)).split(size):
            roots = patches.shares[rows].sqrt()
            regression = _Regression(
                turned[patches.seen[rows]] * roots[..., None],
                targets[rows],
                spectrum.relu(),
                patches.kinds,
            )
            weights, duals, variances = regression.solved(
                None if earlier is None else earlier[rows]
            )
            parts.append((weights * roots, duals @ axes.T, variances))
        near, duals, variances = map(torch.cat, zip(*parts, strict=True))
        return cls(near, variances[:, -2:-1] * duals @ distant, variances)

    def of_features(self, patches: Patches, features: Tensor) -> Tensor:
        """J times the moves that have these `[run, feature]` features: `[run, data]`."""
        near = torch.stack([(row[patches.seen] * self.near).sum(1) for row in features])
        return near + features[:, patches.distant] @ self.distant.T

    def gradients(self, patches: Patches, duals: Tensor) -> Tensor:
        """Jᵀ times `[row, data]` values: `[row, unknown]`."""
        weights = duals.new_zeros(len(duals), patches.matrix.shape[0])
        weights[:, patches.distant] = duals @ self.distant
        for row, dual in zip(weights, duals, strict=True):
            row.index_add_(0, patches.seen.flatten(), (dual[:, None] * self.near).flatten())
        return patches.spread(weights)


def _rows(features: Tensor, misfits: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """The `[row, ...]` changes of each member's steps, and its last departure from the mean.

    What a member owes to curvature stays much the same from round to round, so steps show the slope
    best. Each round's changes are scaled to one size, which their errors then have too.
    """
    ran = algebra.finite_rows(misfits)
    known = torch.cat([ran[1:] & ran[:-1], ran[-1:]])
    features, changes = (
        torch.cat([each.diff(dim=0), each[-1:] - each[-1, ran[-1]].mean(0)])
        for each in (features, misfits)
    )
    sizes = (changes / levels).square().mean(2).nanmean(1).sqrt().clamp_min(SMALLEST)[:, None, None]
    return (features / sizes)[known], (changes / sizes)[known]


@dataclass(frozen=True)
class _Regression:
    """Of some observations. The rows' covariance is K = Fᵀ diag(θ) F + diag(θᵥ spectrum + θₑ)."""

    features: Tensor  # [data, near, row]
    targets: Tensor  # [data, row]
    spectrum: Tensor  # [row]
    kinds: Tensor  # [near, kind]

    def solved(self, earlier: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """The `[data, near]` weights, the `[data, row]` K⁻¹ y, and the variances."""
        powers = self.features.square().sum(2) @ self.kinds
        others = torch.stack([self.spectrum.sum(), self.spectrum.new_tensor(len(self.spectrum))])
        powers = torch.cat([powers, others.expand(len(powers), 2)], 1).clamp_min(1e-300)
        # With these variances, each kind would explain everything by itself.
        whole = self.targets.square().sum(1, True).clamp_min(1e-200) / powers
        variances = whole / powers.shape[1]
        if earlier is not None:  # A kind that the last round ruled out gets another chance.
            variances = earlier.maximum(REVIVED * variances)
        for _ in range(FIRST_TURNS if earlier is None else TURNS):
            variances = (variances * self._given(variances)[2]).clamp(EXACT * whole, whole / EXACT)
        return *self._given(variances)[:2], variances

    def _given(self, variances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Its last part has the factors αᵀ Kₖ α / tr(K⁻¹ Kₖ), which update each kind's variance."""
        roots = (variances[:, :-2] @ self.kinds.T).sqrt()
        scales = (variances[:, -2:-1] * self.spectrum + variances[:, -1:]).rsqrt()
        design, targets = self.features * roots[..., None] * scales[:, None], self.targets * scales
        factor = algebra.cholesky(design @ design.mT, 1.0)
        inverse = algebra.forward_solve(factor, algebra.identity_like(roots).expand_as(factor))
        influence = inverse @ design
        weights = algebra.applied(inverse.mT, algebra.applied(influence, targets))
        duals = (targets - algebra.applied(design.mT, weights)) * scales
        precisions = (1 - influence.square().sum(1)).clamp_min(1e-12) * scales.square()
        others = torch.stack([self.spectrum, self.spectrum**0], 1)
        shown = torch.cat([weights.square() @ self.kinds, duals.square() @ others], 1)
        expected = torch.cat([(1 - inverse.square().sum(1)) @ self.kinds, precisions @ others], 1)
        return weights * roots, duals, (shown / expected.clamp_min(1e-300)).clamp(1e-3, 1e3)
