"""The fresh start: an exact search that ends far above the noise tries again from elsewhere."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.methods import algebra
from torchrace.methods.auto.secant import Secant
from torchrace.methods.local import LocalModel

# For each start in turn: its distance from the prior's mean, and its first radius. A cautious path
# from next to the first start often ends in another valley, and costs least.
STARTS = ((0.03, 0.05), (0.3, 0.3), (1.0, 1.0), (1.0, 0.3))
CONFIRMATIONS = 2  # returns to the best fit, after which a better one is unlikely
SAME_FIT = 0.01  # the share of the misfit by which two ends of one valley may differ


def unexplained(misfit: Tensor) -> Tensor:
    """Whether the noise is far from explaining `[trial, data]` misfits."""
    return misfit.square().mean(-1) > 2 + 6 * math.sqrt(2 / misfit.shape[-1])


@dataclass
class FreshStarts:
    best: LocalModel  # of the searches that have ended
    # [trial]
    loss: Tensor  # its loss; infinite before the first end
    settled: Tensor  # whether it had settled
    count: Tensor
    confirmations: Tensor
    first_runs: Tensor  # what the first search took

    @classmethod
    def none(cls, model: LocalModel) -> Self:
        zeros = torch.zeros_like(model.centre[:, 0])
        return cls(model, zeros + math.inf, zeros != 0, zeros.long(), zeros, zeros)

    def futile(self, search: Secant) -> Tensor:
        """Whether a search is about to end at the best fit again, or is slow to get anywhere."""
        gap = (search.model.misfit - self.best.misfit).norm(dim=-1)
        close = gap < 0.1 * self.best.misfit.norm(dim=-1)
        excess = search.model.loss / self.loss - 1
        slow = search.runs > 1.5 * self.first_runs + 5 * (search.step.shape[1] + 2)
        return (
            ~search.opening & (excess >= 0) & (slow | (close & (excess < SAME_FIT) & self.settled))
        )

    def after(self, search: Secant, ended: Tensor) -> Self:
        better = ended & (search.model.loss < self.loss)
        same = ended & ((search.model.loss / self.loss - 1).abs() < SAME_FIT)
        return type(self)(
            trialwise.where(better, search.model, self.best),
            search.model.loss.where(better, self.loss),
            search.settled.where(better, self.settled),
            self.count + ended,
            (self.confirmations + same) * (same | ~better),
            search.runs.where(ended & (self.count == 0), self.first_runs),
        )

    def worthwhile(self, search: Secant) -> Tensor:
        """A linear model has one minimum; a flat direction may be a saddle that only looks so."""
        sloped = search.model.jacobian.any(1).all(1)
        linear = search.straight & (search.travel > 0) & sloped & search.settled
        hopeful = (self.count <= len(STARTS)) & (self.confirmations < CONFIRMATIONS)
        return unexplained(self.best.misfit) & hopeful & ~linear

    def start(self, generator: torch.Generator) -> Secant:
        centre = self.best.centre
        spread, radius = centre.new_tensor(STARTS)[(self.count - 1).clamp(0, len(STARTS) - 1)].T
        start = spread[:, None] * algebra.normal_like(centre, generator)
        return Secant.start(start, self.best.misfit.shape[1], radius)
