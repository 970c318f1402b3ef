"""What else a round can hold beside a secant search's one step: a stencil, and other steps.

With a stencil at its end, a step that succeeds is a whole Gauss-Newton iteration in one round.
The other steps have other lengths, so that a round is seldom lost to a wrong trust radius.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.methods import algebra
from torchrace.methods.auto.secant import POOR, Secant
from torchrace.methods.auto.stencil import Stencil
from torchrace.methods.local import loss

FAN = (1 / 2, 2, 1 / 5, 4, 1 / 15, 1 / 50)
"""The other steps have these multiples of the first one's length, as far as there is room."""


@dataclass
class Lookahead:
    """It follows from the search's state, so it is never saved."""

    stencil: Stencil  # It lies around the end of the step.
    measuring: Tensor  # [trial], whether that is run
    fan: Tensor  # [trial, step, unknown]
    fanned: Tensor  # [trial, step], whether each is run

    @classmethod
    def of(cls, secant: Secant, width: int) -> Self:
        model, solver, stepping = secant.model, secant.model.gauss_newton(), secant.stepping
        stencil = secant.stencil.renewed(
            model, solver.decrement, secant.trust_radius, stepping & ~stepping
        )
        stencil = trialwise.where(1 + stencil.wanted().sum(1) > width, stencil.lean(), stencil)
        runs = 1 + stencil.wanted().sum(1)
        measuring = stepping & (runs <= width)
        length = secant.step.norm(dim=-1)
        fan = torch.stack([solver.step(solver.damping(share * length)) for share in FAN], 1)
        # Where the first step is the whole way already, there is no longer one.
        new = (fan.norm(dim=-1) / length[:, None]).log().abs() > 0.2
        room = width - runs.where(measuring, 1) - 1  # The last winner may need a check.
        return cls(
            stencil, measuring, fan, stepping[:, None] & new & (new.cumsum(1) <= room[:, None])
        )

    def points(self, secant: Secant) -> Tensor:
        offsets = torch.cat([secant.step[:, None] + self.stencil.points(), self.fan], 1)
        return secant.model.centre[:, None] + offsets

    def wanted(self) -> Tensor:
        return torch.cat([self.stencil.wanted() & self.measuring[:, None], self.fanned], 1)

    def learned(
        self, secant: Secant, misfits: Tensor, generator: torch.Generator
    ) -> tuple[Secant, Tensor]:
        """From the misfits of the search's points and then of these; and `[trial]`, whether
        another step has taken the place of the first."""
        secants, ahead, others = misfits.tensor_split([secant.wanted().shape[1], -len(FAN)], 1)
        centre, before = secant.model.centre, secant.model.loss
        gains = (before[:, None] - loss(centre[:, None] + self.fan, others)).nan_to_num(-torch.inf)
        first = (before - loss(centre + secant.step, secants[:, 0])).nan_to_num(-torch.inf)
        best, index = gains.max(1)
        keeps_jacobian = self.measuring & (first > POOR * secant.gain) & (2 * first > best)
        other = (best > first.clamp_min(0)) & ~keeps_jacobian
        step, misfit = (
            part.take_along_dim(index[:, None, None], 1)[:, 0] for part in (self.fan, others)
        )
        swapped = replace(
            secant, step=step, gain=secant.model.gain(step), trust_radius=step.norm(dim=-1)
        )
        secants = torch.cat(
            [misfit.where(other[:, None], secants[:, 0])[:, None], secants[:, 1:]], 1
        )
        learned = trialwise.where(other, swapped, secant).learned(secants, generator)
        measuring = self.measuring & learned.moved & ~other & algebra.finite_rows(ahead).any(1)
        return trialwise.either(
            measuring, lambda: learned.remeasured(self.stencil, ahead), lambda: learned
        ), other
