"""Run a cheap model at draws from its posterior, where a plane might not predict its outputs."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrace.calibration.fit import Fit, Way
from torchrace.calibration.posterior.prediction import drawn_count, evenly_drawn
from torchrace.calibration.posterior.spread import tailed_stretch
from torchrace.calibration.steps.base import Step, all_of
from torchrace.methods import algebra


@dataclass
class Drawn:
    points: Tensor  # [trial, draw, unknown]
    due: Tensor  # [trial]


class RunDraws(Step[Drawn]):
    """The table of runs keeps their outputs, and `prediction` reads them there."""

    state_type = Drawn

    @property
    def _count(self) -> int:
        return drawn_count(len(self.setting.errors.observations))

    def applies(self, fit: Fit) -> Tensor:
        errors = self.setting.errors
        needed = (fit.way != Way.LINEAR) | (errors.count < len(errors.observations))
        able = (
            self.setting.cheap
            and not self.setting.prior.has_functions
            and fit.unknowns < self._count
        )
        return needed & able & fit.whole & (fit.room > self._count)

    def cohorts(self, fit: Fit) -> Tensor:
        return fit.way

    def init(self, fit: Fit, generator: torch.Generator) -> Drawn:
        if fit.way[0] != Way.LINEAR:
            return Drawn(evenly_drawn(fit, self._count), fit.whole)
        normal = algebra.exact_normal((1, self._count, fit.unknowns), generator, fit.way.device)
        offsets = normal @ tailed_stretch(self.setting, fit) @ fit.linear.root
        return Drawn(fit.linear.mean[:, None] + offsets, fit.whole)

    def ask(self, state: Drawn, fit: Fit) -> tuple[Tensor, Tensor]:
        return all_of(state.points, state.due)

    def tell(self, state: Drawn, fit: Fit, misfits: Tensor, generator: torch.Generator) -> Drawn:
        return Drawn(state.points, ~state.due)

    def finish(self, state: Drawn, fit: Fit) -> Fit:
        return fit if state.due.any() else fit.changed(run_draws=state.points)
