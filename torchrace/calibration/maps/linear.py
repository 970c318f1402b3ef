"""The regressed Jacobian J of maps, together with the prior's covariance C."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.calibration.maps.patches import Patches
from torchrace.calibration.maps.sensitivity import Sensitivity
from torchrace.methods import algebra
from torchrace.methods.noise import NoiseGroups
from torchrace.problem.prior import PriorMap

PROBES = 32
"""So many random steps show how much variance the data take away."""
LEVEL_TURNS = 10
"""The size of a noise that is estimated takes so many updates in a round."""


@dataclass(frozen=True)
class Linearised:
    prior: PriorMap
    patches: Patches
    sensitivity: Sensitivity

    def changes(self, moves: Tensor) -> Tensor:
        """J times `[row, unknown]` moves."""
        return self.sensitivity.of_features(self.patches, self.patches.features(moves))

    def steps(self, duals: Tensor) -> Tensor:
        """C Jᵀ times `[row, data]` values."""
        found, size = (
            duals.new_empty(len(duals), self.prior.by_entry.rank),
            self.patches.rows_at_once,
        )
        for rows, part in zip(found.split(size), duals.split(size), strict=True):
            rows[:] = self.prior.correlated(self.sensitivity.gradients(self.patches, part))
        return found

    @cached_property
    def covariance(self) -> Tensor:
        """`[data, data]`: J C Jᵀ."""
        units = torch.eye(len(self.sensitivity.near), dtype=torch.float64)
        parts = units.split(self.patches.rows_at_once)
        return torch.cat([self.changes(self.steps(part)) for part in parts])

    def judged(self, innovation: Tensor, levels: Tensor) -> tuple[float, float]:
        """The mean square of the `[data]` innovation in its own sds, which is about one if the
        prior and the noise are right; and the share of the prior's variance that should be left."""
        factor = algebra.cholesky(self.covariance + (levels**2).diag())
        surprise = algebra.forward_solve(factor, innovation[:, None]).square().mean()
        # Such duals give steps whose covariance is what the data take away.
        normal = seeds.normal((len(levels), PROBES), seeds.generator("probes"), levels.device)
        duals = torch.linalg.solve_triangular(factor.T, normal, upper=True).T
        return float(surprise), 1 - float(self.steps(duals).square().mean())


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
