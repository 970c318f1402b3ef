"""Refine a posterior on an emulator, in rounds of runs until they confirm it or none are left."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrace import seeds, trialwise
from torchrace.calibration.diagnosis.residuals import worth_refining
from torchrace.calibration.evidence import Emulated
from torchrace.calibration.fit import Fit, Way
from torchrace.calibration.flags import FAILED_CHECK, POOR_SAMPLE, Flag
from torchrace.calibration.posterior.spread import covariance
from torchrace.calibration.posterior.surrogate import Emulation, Surrogate, design
from torchrace.calibration.setting import Setting
from torchrace.calibration.steps.base import OneByOne, all_of
from torchrace.emulation.emulator import FEWEST_RUNS
from torchrace.methods.local import NOISY

NEGLIGIBLE = 0.01
"""A pattern of the misfit that varies by less than so many noise sds needs no kernel."""
PATIENCE = 5
"""An emulator that nobody asked for is given up if it is rough in each of so many first rounds.
The valley is then too thin for it, and further runs are wasted."""
LEAST_SKILL = 0.5
"""An emulator that explains less of the variance than this is mostly noise."""


@dataclass(frozen=True)
class Emulate(OneByOne[Emulation]):
    """The emulator works on the CPU, wherever the model runs."""

    state_type = Emulation

    earlier: Emulation | None  # These runs were made before it; None if no emulator is allowed.
    size: int  # A round has so many runs.
    as_fallback: bool = False

    def applies(self, fit: Fit) -> Tensor:
        if self.earlier is None:
            return torch.zeros_like(fit.measured)
        if not self.earlier.stops_early:
            return torch.ones_like(fit.measured)
        if self.as_fallback:
            failed = fit.has(FAILED_CHECK | POOR_SAMPLE) & ~fit.has(Flag.SEVERAL_MINIMA)
            failed &= (fit.asked == Way.LINEAR) & (fit.room >= 2 * self.size)
            return worth_refining(self.setting, fit, failed)
        return fit.whole & (fit.asked == Way.EMULATED) & (fit.room >= FEWEST_RUNS)

    def init(self, fit: Fit, generator: torch.Generator) -> Emulation:
        """Near a known best fit, the first round fills the linear posterior."""
        assert self.earlier
        earlier, generator = trialwise.moved(self.earlier, "cpu"), _on_cpu(generator)
        if not earlier.stops_early:
            return self._planned(earlier, fit, generator)
        frame = torch.cat([fit.linear.mean, fit.linear.root[0]]).cpu()
        # The earlier runs were made without the directions that have joined since.
        points = trialwise.padded(earlier.points, [fit.unknowns])
        due = design(self._count(earlier, fit), frame[0], frame[1:], generator)
        return replace(earlier, points=points, due=due, frame=frame)

    def _count(self, state: Emulation, fit: Fit) -> int:
        assert self.earlier
        added = 0 if state.granted is None else self.earlier.rounds_left - state.granted
        return int(fit.spare_room.clamp(0, self.size)) if state.rounds_left + added > 0 else 0

    def ask(self, state: Emulation, fit: Fit) -> tuple[Tensor, Tensor]:
        return all_of(state.due[None].to(fit.estimate), not state.ended)

    def tell(
        self, state: Emulation, fit: Fit, misfits: Tensor, generator: torch.Generator
    ) -> Emulation:
        state = trialwise.moved(state, "cpu").told(misfits[0].cpu())
        return self._planned(state, fit, _on_cpu(generator))

    def _planned(self, state: Emulation, fit: Fit, generator: torch.Generator) -> Emulation:
        """Sample the posterior that the runs so far give, and choose the next ones."""
        count, one = self._count(state, fit), trialwise.moved(trialwise.select(fit, 0), "cpu")
        setting: Setting = trialwise.moved(self.setting, "cpu")
        setting = replace(setting, prior=setting.prior.extended(one.joined))
        exact = state.local and not (one.noisy or one.scatter > NOISY)
        negligible = NEGLIGIBLE / float(one.errors.weights.max()) if exact else 0.0
        surrogate = Surrogate(state, setting, exact, negligible, last=not count)
        if enough := len(state.points) >= FEWEST_RUNS and len(surrogate.chosen) >= FEWEST_RUNS:
            if state.local:
                state = surrogate.near_the_fit(one.errors, generator)
            else:
                state = surrogate.over_the_prior(generator)
        if not count or (state.confirmed and state.stops_early) or self._gives_up(state):
            return replace(state, ended=True)
        if enough and state.draws is not None:
            return replace(state, due=surrogate.next_runs(state.draws, count, generator))
        origin = torch.zeros_like(one.estimate)
        frame = (
            torch.cat([origin[None], (1 + origin).diag()]) if state.frame is None else state.frame
        )
        return replace(state, due=design(count, frame[0], frame[1:], generator))

    def _gives_up(self, state: Emulation) -> bool:
        never_sure = state.narrowings is not None and state.rough_rounds == len(state.narrowings)
        return self.as_fallback and never_sure and state.rough_rounds >= PATIENCE

    def finish(self, state: Emulation, fit: Fit) -> Fit:
        if self._gives_up(state):  # The error bars that failed say more than its draws would.
            return fit
        unconfirmed = state.stops_early and not state.confirmed
        fit = fit.changed(cut_short=fit.cut_short | (unconfirmed & (fit.spare_room < 1)))
        if unconfirmed and state.sure_draws is not None:
            # Rough rounds since then have only explored, and their draws lie anywhere.
            state = replace(state, draws=state.sure_draws)
        state = trialwise.alone(trialwise.moved(state, fit.flags.device))
        if state.draws is None or state.error_variances is None or state.narrowings is None:
            return fit
        everyone, way = torch.ones_like(fit.measured), Way.EMULATED
        if state.model and state.errors:
            fit = fit.changed(model=state.model, errors=state.errors, measured=everyone)
            fit, way = fit.at(self.setting.prior, everyone, state.model.centre), Way.TABLE
        beyond = torch.zeros_like(fit.parameters).bool() if state.beyond is None else state.beyond
        skill, doubt = (torch.full_like(fit.room, value) for value in (state.skill, state.doubt))
        fit = fit.changed(
            draws=state.draws + self._open_errors(fit, state.draws),
            shares=torch.full_like(state.draws[..., 0], 1 / state.draws.shape[1]),
            way=torch.full_like(fit.way, way),
            emulated=Emulated(skill, doubt, state.error_variances, beyond, state.narrowings),
        )
        poor = (skill < LEAST_SKILL) & (way == Way.TABLE)
        fit = fit.flagged(FAILED_CHECK | POOR_SAMPLE | Flag.UNCHECKED, False).flagged(
            Flag.POOR_EMULATOR, poor
        )
        fit = fit.flagged(Flag.BEYOND_RUNS, beyond.any(1) & ~poor)
        return fit.flagged(Flag.UNCONFIRMED_EMULATOR, unconfirmed)

    def _open_errors(self, fit: Fit, draws: Tensor) -> Tensor:
        """`[trial, draw, unknown]` offsets that add what is open about the errors."""
        values, vectors = torch.linalg.eigh(covariance(self.setting, fit))
        normal = seeds.normal(
            tuple(draws.shape[1:]), seeds.generator("emulated"), torch.device("cpu")
        )
        return normal.to(draws) * (values - 1).relu().sqrt()[:, None] @ vectors.mT @ fit.linear.root


def _on_cpu(generator: torch.Generator) -> torch.Generator:
    return seeds.generator(generator.initial_seed())
