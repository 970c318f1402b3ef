"""Measure the Jacobian at the estimate, where the search has not."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrace import seeds, trialwise
from torchrace.calibration.fit import Fit
from torchrace.calibration.flags import Flag
from torchrace.calibration.residuals.inference import levelled
from torchrace.calibration.steps.base import Step, all_of
from torchrace.methods import algebra
from torchrace.methods.auto.phases import AutoState
from torchrace.methods.auto.survey import Survey
from torchrace.methods.local import affordable

MOST_DIRECTIONS = 128
"""So many directions are measured where the whole Jacobian would be too large."""
SUBSPACE_NUMBERS = 2**22
"""A part of the Jacobian gives no reliable answer, so it and its basis get no more numbers."""
SUBSPACE_STEP = 0.3
"""In prior sds, this is long enough to show above a noisy model's noise."""


@dataclass(frozen=True)
class Linearise(Step[AutoState]):
    """By the differences or the clouds of `auto`, whichever each trial's noise calls for."""

    state_type = AutoState

    width: int = 0  # A round has room for so many runs of a trial.

    @property
    def _survey(self) -> Survey:
        return Survey(groups=self.setting.errors.groups, width=self.width)

    def applies(self, fit: Fit) -> Tensor:
        return ~fit.measured & affordable(fit.unknowns, self.setting.errors.count)

    def init(self, fit: Fit, generator: torch.Generator) -> AutoState:
        return self._survey.begin(fit.model.centre, fit.model.misfit, fit.noisy)

    def ask(self, state: AutoState, fit: Fit) -> tuple[Tensor, Tensor]:
        points, wanted = self._survey.due(state)
        return points, wanted & ~state.converged[:, None]

    def tell(
        self, state: AutoState, fit: Fit, misfits: Tensor, generator: torch.Generator
    ) -> AutoState:
        return self._survey.told(state, misfits, generator)

    def finish(self, state: AutoState, fit: Fit) -> Fit:
        model, measured, scatter, _ = self._survey.knowledge(state)
        assert model
        fit = fit.changed(measured=measured, scatter=scatter)
        return trialwise.changed(
            fit, measured, lambda part, rows: part.changed(model=trialwise.select(model, rows))
        )


@dataclass
class Slopes:
    basis: Tensor  # [trial, direction, unknown], orthonormal
    changes: Tensor | None = None  # [trial, direction, data]


class LineariseInPart(Step[Slopes]):
    """Along random directions, where a whole Jacobian is too dear to keep and to factor."""

    state_type = Slopes

    def applies(self, fit: Fit) -> Tensor:
        return ~fit.measured & (not affordable(fit.unknowns, self.setting.errors.count))

    def init(self, fit: Fit, generator: torch.Generator) -> Slopes:
        count = unknowns = fit.unknowns
        if unknowns > MOST_DIRECTIONS:
            numbers = unknowns + self.setting.errors.count
            count = max(1, min(MOST_DIRECTIONS, SUBSPACE_NUMBERS // numbers))
        normal = seeds.normal((unknowns, count), generator, fit.flags.device)
        return Slopes(torch.linalg.qr(normal).Q.T.expand(len(fit.flags), -1, -1))

    def ask(self, state: Slopes, fit: Fit) -> tuple[Tensor, Tensor]:
        return all_of(
            fit.model.centre[:, None] + SUBSPACE_STEP * state.basis, state.changes is None
        )

    def tell(self, state: Slopes, fit: Fit, misfits: Tensor, generator: torch.Generator) -> Slopes:
        return Slopes(state.basis, misfits - fit.model.misfit[:, None])

    def finish(self, state: Slopes, fit: Fit) -> Fit:
        if state.changes is None:
            return fit
        # A direction whose run has failed keeps its prior, and leaves the Jacobian incomplete.
        told = algebra.finite_rows(state.changes)
        jacobian = state.changes.nan_to_num(0.0).mT / SUBSPACE_STEP
        model = replace(fit.model, jacobian=jacobian, basis=state.basis)
        fit = fit.changed(model=model, measured=told.any(1))
        fit = fit.changed(errors=levelled(self.setting, model, fit.scatter))
        return fit.flagged(Flag.PARTIAL_JACOBIAN, told.sum(1) < fit.unknowns)
