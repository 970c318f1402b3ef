"""The steps in their order, as a method like any other.

So their runs are counted, saved, sent to a cluster, and asked for and told like those of a search.
"""

import math
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchrace import seeds, trialwise
from torchrace.calibration.fit import Fit
from torchrace.calibration.posterior.surrogate import Emulation
from torchrace.calibration.setting import Setting
from torchrace.calibration.steps.alongside import CheckDrawsAndEstimate
from torchrace.calibration.steps.base import Step
from torchrace.calibration.steps.check import CheckLinearity
from torchrace.calibration.steps.drawing import RunDraws
from torchrace.calibration.steps.elsewhere import LookElsewhere
from torchrace.calibration.steps.emulating import Emulate
from torchrace.calibration.steps.errors import FitErrors, Refit
from torchrace.calibration.steps.linearise import Linearise, LineariseInPart
from torchrace.calibration.steps.members import FitMembers
from torchrace.calibration.steps.mending import CheckDraws
from torchrace.calibration.steps.repeating import RepeatEstimate
from torchrace.calibration.steps.sampling import SampleModel
from torchrace.calibration.steps.stairs import LineariseStairs
from torchrace.calibration.steps.tails import JoinTails
from torchrace.methods import algebra
from torchrace.methods.base import UNCHANGED, AskTellMethod, Signals, Task

BEGUN, ENDED = -1, 13
"""These stand for the number of a step before the first, and after the last."""


@dataclass
class Progress:
    fit: Fit
    place: int  # The step of this number is under way.
    waiting: Tensor  # [trial]; these have yet to take it,
    busy: Tensor  # [trial]; and these are taking it.
    rounds: int = 0  # They have had so many rounds of it.
    state: Any = None  # This is the step's, and has only the busy trials.
    points: Tensor | None = None  # [trial, point, unknown]
    wanted: Tensor | None = None  # [trial, point]


@dataclass(kw_only=True)
class Steps(AskTellMethod[Progress]):
    """The loop has an unknown for each of the `tails` too.

    Each step has random numbers to itself, so that they do not depend on what other trials needed.
    """

    state_type, handles_outages = Progress, True

    start: Fit
    setting: Setting
    tails: Tensor  # [draw, n_u]
    seed: int = 0
    width: int = 0  # A round has room for so many runs of a trial.
    earlier: Emulation | None = None  # `Emulate` describes these two.
    emulator_round: int = 0
    falls_back: bool = False  # Linear error bars that fail are refined.
    looking: LookElsewhere | None = None
    of_maps: FitMembers | None = None  # It stands in for all steps that need a whole Jacobian.
    _by_device: dict[torch.device, dict[int, Step[Any]]] = field(default_factory=dict)

    def steps(self, device: torch.device) -> dict[int, Step[Any]]:
        """In their order, by the numbers that run folders store. So a new step takes a new one."""
        if device not in self._by_device:
            setting, tails = self.setting, self.tails.to(device)
            if device != self.tails.device:
                setting = trialwise.moved(setting, device)
            self._by_device[device] = self._listed(setting, tails)
        return self._by_device[device]

    def _listed(self, setting: Setting, tails: Tensor) -> dict[int, Step[Any]]:
        if self.of_maps:
            return {17: self.of_maps} | (
                {} if setting.prior.fields else {1: LineariseInPart(setting)}
            )
        emulate = Emulate(setting, self.earlier, self.emulator_round)
        if self.earlier and not self.earlier.stops_early:  # All rounds go to the emulator.
            return {0: emulate}
        draws, repeat = CheckDraws(setting), RepeatEstimate(setting)
        return {
            0: Linearise(setting, self.width),
            **({14: replace(self.looking, setting=setting)} if self.looking else {}),
            1: LineariseInPart(setting),
            2: JoinTails(setting, tails, self.width),
            3: FitErrors(setting),
            4: Refit(setting, self.width),
            5: emulate,
            6: SampleModel(setting),
            18: CheckDrawsAndEstimate(setting, draws, repeat, self.width),
            7: draws,
            8: CheckLinearity(setting),
            9: LineariseStairs(setting),
            10: CheckLinearity(setting),
            15: SampleModel(setting, self.falls_back),
            11: replace(emulate, as_fallback=True),
            16: RunDraws(setting),
            12: repeat,
        }

    def init(self, task: Task, generator: torch.Generator) -> Progress:
        fit = self.start
        if task.device != fit.flags.device:
            fit = trialwise.moved(fit, task.device)
        nobody = torch.zeros_like(fit.measured)
        return self.advanced(Progress(fit, BEGUN, nobody, nobody))

    def restore(self, saved: trialwise.Flat) -> Progress:
        state = trialwise.under(saved, "state.")
        progress = trialwise.rebuild(
            Progress, {k: v for k, v in saved.items() if k[:6] != "state."}
        )
        kind = self.step(progress).state_type if state else None
        return replace(progress, state=trialwise.rebuild(kind, state) if kind else None)

    def select(self, progress: Progress, rows: Tensor | slice) -> Progress:
        staying = torch.zeros_like(progress.busy)
        staying[rows] = True
        staying = staying[progress.busy]
        state = progress.state if staying.any() else None
        state = state if staying.all() else trialwise.select(state, staying)
        return replace(trialwise.select(replace(progress, state=None), rows), state=state)

    def estimate(self, progress: Progress) -> Tensor:
        return self.embedded(progress.fit, progress.fit.estimate[:, None])[:, 0]

    def ensemble(self, progress: Progress) -> Tensor:
        return self.estimate(progress)[:, None] if progress.points is None else progress.points

    def wanted(self, progress: Progress) -> Tensor:
        return progress.busy[:, None] if progress.wanted is None else progress.wanted

    def signals(self, progress: Progress) -> Signals:
        flags = progress.fit.flags
        completed = torch.full_like(progress.busy, progress.place not in self.steps(flags.device))
        return Signals(completed=completed, source=torch.full_like(flags, UNCHANGED))

    def tell(self, progress: Progress, misfits: Tensor, generator: torch.Generator) -> Progress:
        fit = progress.fit.changed(room=progress.fit.room - self.wanted(progress).sum(1))
        progress = replace(progress, fit=fit, rounds=progress.rounds + 1)
        if progress.state is not None:
            misfits = trialwise.only(misfits, progress.busy)
            misfits = misfits.masked_fill_(~algebra.finite_rows(misfits)[..., None], math.nan)
            given = trialwise.only(fit, progress.busy), misfits, self._generator(progress)
            progress.state = self.step(progress).tell(progress.state, *given)
        return self.advanced(progress)

    def advanced(self, progress: Progress) -> Progress:
        """Go on until some trial wants runs, or all steps are taken."""
        steps = self.steps(progress.busy.device)
        following = dict(pairwise([BEGUN, *steps]))
        progress = replace(progress, points=None, wanted=None)
        while True:
            if progress.busy.any() and (progress := self._asked(progress)).points is not None:
                return progress
            while not progress.waiting.any():
                progress.place = following.get(progress.place, ENDED)
                if progress.place == ENDED:
                    return progress
                progress.waiting = steps[progress.place].applies(progress.fit)
            step, waiting = steps[progress.place], progress.waiting
            cohorts = step.cohorts(progress.fit)
            busy = waiting & (cohorts == cohorts[waiting.long().argmax()])
            progress = Progress(progress.fit, progress.place, waiting & ~busy, busy)
            if step.state_type:
                progress.state = step.init(
                    trialwise.only(progress.fit, busy), self._generator(progress)
                )

    def _asked(self, progress: Progress) -> Progress:
        """With the points that are due. Trials that want none, or cannot afford them, finish."""
        if progress.state is None:
            return self.finished(progress, progress.busy)
        fit, rows = trialwise.only(progress.fit, progress.busy), progress.busy.nonzero()[:, 0]
        points, wanted = self.step(progress).ask(progress.state, fit)
        wanted = wanted & algebra.finite_rows(points)
        short, trials = wanted.sum(1) > fit.room, len(progress.busy)
        due = {"points": self.embedded(fit, points.nan_to_num(0.0, 0.0, 0.0))}
        due |= {"wanted": wanted & ~short[:, None], "short": short}
        due = trialwise.placed(None, rows, due, trials)
        progress.fit = progress.fit.changed(cut_short=progress.fit.cut_short | due.pop("short"))
        going = due["wanted"].any(1)
        progress = self.finished(progress, progress.busy & ~going)
        return (
            replace(progress, points=due["points"], wanted=due["wanted"])
            if going.any()
            else progress
        )

    def finished(self, progress: Progress, ending: Tensor) -> Progress:
        """These `[trial]` busy ones end their step where it stands."""
        if not ending.any():
            return progress
        among = ending[progress.busy]
        state, rest = trialwise.only(progress.state, among), None
        if not among.all():
            rest = trialwise.select(progress.state, ~among)
        step = self.step(progress)
        fit = trialwise.changed(progress.fit, ending, lambda part, _: step.finish(state, part))
        return replace(progress, fit=fit, busy=progress.busy & ~ending, state=rest)

    def step(self, progress: Progress) -> Step[Any]:
        return self.steps(progress.busy.device)[progress.place]

    def _generator(self, progress: Progress) -> torch.Generator:
        identity = self.seed, "step", progress.place, progress.rounds
        return seeds.generator(*identity, device=progress.busy.device)

    def embedded(self, fit: Fit, points: Tensor) -> Tensor:
        """`[trial, point, unknown]` -> the same in the coordinates of the loop."""
        rank = self.setting.prior.rank
        if fit.embedding is None:
            return trialwise.padded(points, [points.shape[1], rank + len(self.tails)])
        return torch.cat([points[..., :rank], points[..., rank:] @ fit.embedding], -1)
