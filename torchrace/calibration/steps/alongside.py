"""Where rounds are dear, run the estimate in the same round as the draws that test a posterior.

It is the estimate that will stand if the draws hold. If they do not, it may be run again elsewhere.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.fit import Fit
from torchrace.calibration.steps.base import Step
from torchrace.calibration.steps.mending import CHECKED_DRAWS, CheckDraws, Mending
from torchrace.calibration.steps.repeating import REPEATS, Fresh, RepeatEstimate


@dataclass
class Checks:
    draws: Mending
    estimate: Fresh


@dataclass(frozen=True)
class CheckDrawsAndEstimate(Step[Checks]):
    state_type, at_estimate = Checks, REPEATS

    draws: CheckDraws
    estimate: RepeatEstimate
    width: int  # A round has room for so many runs of a trial.

    def applies(self, fit: Fit) -> Tensor:
        room = fit.room.clamp(max=self.width) >= CHECKED_DRAWS + REPEATS
        return self.draws.applies(fit) & fit.scatters & room

    def cohorts(self, fit: Fit) -> Tensor:
        return self.draws.cohorts(fit)

    def init(self, fit: Fit, generator: torch.Generator) -> Checks:
        estimate = Fresh(*self.estimate.chosen(fit), torch.full_like(fit.room, REPEATS))
        return Checks(self.draws.init(fit, generator), estimate)

    def ask(self, state: Checks, fit: Fit) -> tuple[Tensor, Tensor]:
        both = self.estimate.ask(state.estimate, fit), self.draws.ask(state.draws, fit)
        points, wanted = (torch.cat(parts, 1) for parts in zip(*both, strict=True))
        return points, wanted

    def tell(self, state: Checks, fit: Fit, misfits: Tensor, generator: torch.Generator) -> Checks:
        at_estimate, at_draws = misfits.tensor_split([REPEATS], 1)
        estimate = state.estimate
        if not state.draws.rounds:
            estimate = self.estimate.tell(estimate, fit, at_estimate, generator)
        return Checks(self.draws.tell(state.draws, fit, at_draws, generator), estimate)

    def finish(self, state: Checks, fit: Fit) -> Fit:
        fit = self.draws.finish(state.draws, fit)
        stands = (self.estimate.chosen(fit)[0] == state.estimate.estimate).all(1)
        return trialwise.changed(
            fit,
            stands,
            lambda part, rows: self.estimate.finish(trialwise.select(state.estimate, rows), part),
        )
