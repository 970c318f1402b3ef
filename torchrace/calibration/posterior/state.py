"""What the runs behind the error bars have shown so far, as a run folder keeps it."""

from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.posterior.check import Check
from torchrace.calibration.posterior.draws import Draws
from torchrace.calibration.posterior.emulated import Emulation
from torchrace.calibration.posterior.further import Further
from torchrace.calibration.posterior.sampling import Sampler
from torchrace.calibration.posterior.valley import Valley
from torchrace.calibration.residuals.inference import Examiner, Inferred
from torchrace.calibration.residuals.mixing import Weighing
from torchrace.methods import algebra
from torchrace.methods.auto.phases import AutoState
from torchrace.methods.local import GaussNewton, LocalModel
from torchrace.problem.prior import PriorMap


class Stage(IntEnum):
    """Run folders store these numbers."""

    SURVEY = 0
    SUBSPACE = 2
    CHECK = 3
    VALLEY = 4
    SAMPLE = 5
    DONE = 6
    REFIT = 7
    REPEAT = 8
    EMULATE = 9
    PROBE = 10
    DRAW = 11
    CLOSER = 12
    WIDER = 13


@dataclass
class PosteriorState:
    """What is known so far. Only the survey has a trial dimension."""

    stage: int
    room: float  # The budget has so many runs left.
    model: LocalModel  # It is in nominal units, and has no Jacobian until one is measured.
    noise: float  # This is the model's own noise, in nominal units.
    sampled: bool = False  # The user has asked for sampling.
    cut_short: bool = False  # The budget has ended it.
    survey: AutoState | None = None
    directions: Tensor | None = None  # [run, unknown]; these are the offsets of the stage at hand.
    check: Check | None = None
    valley: Valley | None = None
    sampler: Sampler | None = None
    emulated: bool = False  # The user has asked for an emulator.
    emulation: Emulation | None = None
    examined: bool = False  # The errors have been inferred, as they were not before format 4.
    inferred: Inferred | None = None
    refits: int = 0
    moved: bool = False  # The inferred errors have another best fit than the search had.
    repeats: Tensor | None = None  # [run, unknown], at the estimate; they end the table of runs.
    rough_from: float | None = None  # `roughness.suspect_pair` describes this.
    unprobed: bool = False  # Networks have directions whose effect is not yet known.
    further: Further | None = None
    checked_draws: Draws | None = None

    @property
    def draws(self) -> Tensor | None:
        """`[draw, unknown]`, from an emulator."""
        return self.emulation.draws if self.emulation else None

    @property
    def measured(self) -> bool:
        return self.model.jacobian.shape[1] > 0

    def prior(self, searched: PriorMap) -> PriorMap:
        """The search's, with the directions that have joined since."""
        rows = self.further.rows if self.further else None
        return searched if rows is None else searched.extended(rows)

    def weighted(self, examiner: Examiner) -> tuple[GaussNewton, Weighing]:
        """The linear posterior under the errors that its own residuals show, and those errors."""
        inferred = self.inferred
        weighing = (
            inferred.weighing if inferred else Weighing(examiner.plain(self.model, self.noise))
        )
        return weighing.applied(self.model).gauss_newton(), weighing

    def own_noise(self, weighing: Weighing) -> float:
        """The model's own noise over the data's."""
        return self.noise * float(algebra.rms(weighing.diagonal.weights))


def packed(state: PosteriorState, device: torch.device) -> trialwise.Flat:
    return {name: value.to(device)[None] for name, value in trialwise.flatten(state).items()}


def unpacked(flat: trialwise.Flat) -> PosteriorState:
    return trialwise.rebuild(PosteriorState, {name: value[0] for name, value in flat.items()})
