"""Multistart: an exact search that ends far above the noise tries again from elsewhere."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.methods import algebra
from torchrace.methods.auto.secant import Secant
from torchrace.methods.local import LocalModel, loss
from torchrace.methods.noise import NoiseGroups

STARTS = ((0.03, 0.05), (0.3, 0.3), (1.0, 1.0), (1.0, 0.3))
"""Each start in turn has this distance from the prior's mean, and this first trust radius. A
cautious path from next to the first start often ends in another valley, and costs least."""
CONFIRMATIONS = 2
"""After so many returns to the best fit, a better one is unlikely."""
SAME_FIT, SAME_MISFIT = 0.01, 0.1
"""Two ends of one valley may differ by these shares of the loss and of the misfit."""
SLOW, SPARE_STENCILS = 1.5, 5
"""A start is dropped after so many times the first one's runs, and so many stencils more."""
UNEXPLAINED, UNEXPLAINED_SDS = 2, 6
"""Noise cannot explain a mean square above the first number plus the second in sds of chance."""
UNEXPLAINED_SHARE = 0.4
"""Where the noise is not known, a misfit above this share of the data's own spread is suspect."""


@dataclass
class Multistart:
    best: LocalModel  # This is the best of the searches that have ended.
    # [trial]
    settled: Tensor  # That search had settled.
    count: Tensor  # So many searches have ended.
    confirmations: Tensor
    first_runs: Tensor  # The first search took so many runs.
    # [trial, unknown]; a restart's further starts lie about this, so that they are not another's.
    origin: Tensor | None = None

    @classmethod
    def none(cls, model: LocalModel) -> Self:
        zeros = torch.zeros_like(model.centre[:, 0])
        return cls(model, zeros != 0, zeros.long(), zeros, zeros)

    def excess(self, search: Secant, groups: NoiseGroups | None) -> Tensor:
        """The `[trial]` loss of a search over the best that has ended."""
        if not self.count.any():
            return torch.where(search.opening, math.inf, -math.inf)
        score = groups.loss if groups else loss
        latest, best = (score(model.centre, model.misfit) for model in (search.model, self.best))
        return (latest - best).where(self.count > 0, -math.inf).where(~search.opening, math.inf)

    def futile(self, search: Secant, excess: Tensor) -> Tensor:
        """Whether a search is about to end at the best fit again, or is slow to get anywhere."""
        if not self.count.any():
            return self.count > 0
        gap = (search.model.misfit - self.best.misfit).norm(dim=-1)
        close = (gap < SAME_MISFIT * self.best.misfit.norm(dim=-1)) & (
            excess < SAME_FIT * search.model.loss
        )
        slow = search.runs > SLOW * self.first_runs + SPARE_STENCILS * (search.step.shape[1] + 2)
        return (self.count > 0) & (excess >= 0) & (slow | (close & self.settled))

    def after(self, search: Secant, excess: Tensor, ended: Tensor) -> Self:
        better, same = ended & (excess < 0), ended & (excess.abs() < SAME_FIT * search.model.loss)
        return type(self)(
            trialwise.where(better, search.model, self.best),
            search.settled.where(better, self.settled),
            self.count + ended,
            (self.confirmations + same) * (same | ~better),
            search.runs.where(ended & (self.count == 0), self.first_runs),
            self.origin,
        )

    def worthwhile(self, search: Secant, weights: Tensor, groups: NoiseGroups | None) -> Tensor:
        """A linear model has one minimum; a flat direction may be a saddle that only looks so."""
        responsive = search.model.jacobian.any(1).all(1)
        linear = search.linear & (search.distance > 0) & responsive & search.settled
        hopeful = (self.count <= len(STARTS)) & (self.confirmations < CONFIRMATIONS)
        return unexplained(self.best.misfit, weights, groups) & hopeful & ~linear

    def start(self, generator: torch.Generator) -> Secant:
        centre = self.best.centre
        spread, radius = centre.new_tensor(STARTS)[(self.count - 1).clamp(0, len(STARTS) - 1)].T
        start = spread[:, None] * algebra.normal_like(centre, generator)
        if self.origin is not None:
            start += (1 - spread[:, None].square()).sqrt() * self.origin
        return Secant.start(start, self.best.misfit.shape[1], radius)


def unexplained(misfit: Tensor, weights: Tensor, groups: NoiseGroups | None) -> Tensor:
    """Whether the noise is far from explaining `[trial, data]` misfits."""
    limit = UNEXPLAINED + UNEXPLAINED_SDS * math.sqrt(2 / misfit.shape[-1])
    if groups is None:
        return misfit.square().mean(-1) > limit
    suspect = UNEXPLAINED_SHARE**2 * (
        1 if groups.spreads is None else groups.spreads.to(misfit) ** 2
    )
    variances = groups.variances(misfit / weights)
    given = 0 if groups.floors is None else groups.floors.to(misfit)
    large = ((variances > suspect) & (variances > limit * given)).any(-1)
    return large | ((groups.weights(misfit) * misfit).square().mean(-1) > limit)
