"""Rounds of runs that improve an emulator, until they confirm it or none are left."""

from dataclasses import dataclass, replace

import torch

from torchrace import seeds, trialwise
from torchrace.calibration.posterior import emulated
from torchrace.calibration.posterior.emulated import Emulation, Surrogate
from torchrace.calibration.posterior.state import PosteriorState, Stage
from torchrace.calibration.residuals.inference import Examiner
from torchrace.emulation.emulator import FEWEST_RUNS
from torchrace.methods.local import NOISY
from torchrace.problem.prior import PriorMap


@dataclass(frozen=True)
class EmulatorRounds:
    prior: PriorMap
    examiner: Examiner
    earlier: Emulation  # This has the runs that were made before the error bars began.
    size: int  # A round has so many runs.
    noisy: bool

    def around_the_fit(self, state: PosteriorState, generator: torch.Generator) -> PosteriorState:
        """The emulator's first round fills the linear posterior."""
        linear = trialwise.moved(state.weighted(self.examiner)[0], "cpu")
        root = linear.widths()[:, None] * linear.axes
        due = emulated.design(
            int(min(self.size, state.room)), linear.mean, root, _on_cpu(generator)
        )
        frame = torch.cat([linear.mean[None], root])
        # The earlier runs were made without the directions that have joined since.
        joined = len(linear.mean) - self.earlier.points.shape[1]
        points = torch.nn.functional.pad(self.earlier.points, (0, joined))
        emulation = replace(self.earlier, points=points, due=due, frame=frame)
        return replace(state, stage=Stage.EMULATE, emulation=emulation)

    def planned(self, state: PosteriorState, generator: torch.Generator) -> PosteriorState:
        """Sample the posterior that the runs so far give, and choose the next ones."""
        state, generator = trialwise.moved(state, "cpu"), _on_cpu(generator)
        assert state.emulation
        runs, exact = (
            state.emulation,
            state.emulation.local and not self.noisy and not state.noise > NOISY,
        )
        count = int(min(self.size, state.room)) * (runs.rounds_left > 0)
        surrogate = Surrogate(runs, state.prior(self.prior), self.examiner, exact)
        if enough := len(runs.points) >= FEWEST_RUNS and len(surrogate.chosen) >= FEWEST_RUNS:
            if runs.local:
                runs = surrogate.near_the_fit(state.weighted(self.examiner)[1], generator)
            else:
                runs, state.model, state.inferred = surrogate.over_the_prior(generator)
        if not count or (runs.confirmed and runs.stops_early):
            cut_short = runs.stops_early and not runs.confirmed and state.room < 1
            return replace(state, stage=Stage.DONE, emulation=runs, cut_short=cut_short)
        if enough and runs.draws is not None:
            due = surrogate.next_runs(runs.draws, count, generator)
        else:
            origin = torch.zeros_like(state.model.centre)
            frame = (
                torch.cat([origin[None], (1 + origin).diag()]) if runs.frame is None else runs.frame
            )
            due = emulated.design(count, frame[0], frame[1:], generator)
        return replace(state, stage=Stage.EMULATE, emulation=replace(runs, due=due))


def _on_cpu(generator: torch.Generator) -> torch.Generator:
    """The emulator works on the CPU, wherever the model runs."""
    return seeds.generator(
        int(torch.randint(2**31, (), generator=generator, device=generator.device))
    )
