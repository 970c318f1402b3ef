"""The regressed Jacobian J of maps, together with the prior's covariance C."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchrace.calibration.maps.patches import NUMBERS_AT_ONCE, Patches
from torchrace.calibration.maps.sensitivity import Sensitivity
from torchrace.methods.noise import NoiseGroups
from torchrace.problem.prior import PriorMap

LEVEL_TURNS = 10
"""The size of a noise that is estimated takes so many updates in a round."""


@dataclass(frozen=True)
class Linearised:
    prior: PriorMap
    patches: Patches
    sensitivity: Sensitivity

    @property
    def _rows_at_once(self) -> int:
        return 1 + NUMBERS_AT_ONCE // self.patches.unknowns

    def changes(self, moves: Tensor) -> Tensor:
        """J times `[row, unknown]` moves."""
        return self.sensitivity.of_features(self.patches, self.patches.features(moves))

    def steps(self, duals: Tensor) -> Tensor:
        """C Jᵀ times `[row, data]` values."""
        found, size = duals.new_empty(len(duals), self.patches.unknowns), self._rows_at_once
        for rows, part in zip(found.split(size), duals.split(size), strict=True):
            rows[:] = self.prior.correlated(self.sensitivity.gradients(self.patches, part))
        return found

    @cached_property
    def _covariances(self) -> tuple[Tensor, Tensor]:
        """`[data, data]` J C Jᵀ, and the same with only the distant weights in the first J."""
        distant, parts = replace(self.sensitivity, near=0 * self.sensitivity.near), []
        for units in torch.eye(len(distant.near), dtype=torch.float64).split(self._rows_at_once):
            features = self.patches.features(self.steps(units))
            parts.append(
                [each.of_features(self.patches, features) for each in (self.sensitivity, distant)]
            )
        whole, part = map(torch.cat, zip(*parts, strict=True))
        return whole, part

    @property
    def covariance(self) -> Tensor:
        return self._covariances[0]

    def judged(self, innovation: Tensor, levels: Tensor) -> tuple[float, float]:
        """How surprising the data are, and how many directions the distant weights determine.

        The first is the mean square of the `[data]` innovation in its own sds, which is about one
        if the prior and the noise are right.
        """
        whole, distant = self._covariances
        solved = torch.linalg.solve(
            whole + (levels**2).diag(), torch.cat([distant, innovation[:, None]], 1)
        )
        return float(innovation @ solved[:, -1] / len(levels)), float(solved.diagonal().sum())


def levels_for(
    groups: NoiseGroups | None, covariance: Tensor, innovation: Tensor, levels: Tensor
) -> Tensor:
    """The `[data]` sizes of the noise that make the innovation likeliest: σ² = Σ r² / Σ spare."""
    for _ in range(LEVEL_TURNS if groups else 0):
        assert groups
        inverse = torch.linalg.inv(covariance + (levels**2).diag()) * levels[:, None] ** 2
        squares, spare = (
            groups.members @ (inverse @ innovation) ** 2,
            groups.members @ inverse.diagonal(),
        )
        levels = groups.spread(groups.floored((squares / spare)[None]).sqrt())[0]
    return levels
