"""The runs behind the error bars, as a method of their own with a single trial.

So they are counted, saved, sent to a cluster, and asked for and told like any others.
"""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.posterior import roughness
from torchrace.calibration.posterior.check import Check
from torchrace.calibration.posterior.draws import CHECKED, Draws
from torchrace.calibration.posterior.further import Probes
from torchrace.calibration.posterior.rounds import EmulatorRounds
from torchrace.calibration.posterior.sampling import MOST_BATCHES, Sampler, batch_size
from torchrace.calibration.posterior.smoothing import smoother_estimate
from torchrace.calibration.posterior.state import PosteriorState, Stage, packed, unpacked
from torchrace.calibration.posterior.valley import SPREAD, Valley
from torchrace.calibration.residuals.inference import Examiner
from torchrace.emulation.emulator import FEWEST_RUNS
from torchrace.methods import algebra
from torchrace.methods.auto import Auto
from torchrace.methods.auto.survey import Survey
from torchrace.methods.base import INTERNAL, UNCHANGED, AskTellMethod, Signals, Task
from torchrace.methods.local import NOISY, TWIN, affordable, differenced, loss

LARGEST_RANK = 128
"""So many directions are measured where the whole Jacobian would be too large."""
SUBSPACE_NUMBERS = 2**22
"""A part of the Jacobian gives no reliable answer, so it and its basis get no more numbers."""
SUBSPACE_STEP = 0.3
"""In prior sds, this is long enough to show above a noisy model's noise."""
LARGEST_SAMPLED = 100
"""Importance sampling cannot cover more unknowns than this."""
NOISE_FOR_SAMPLING = 0.1
"""With more noise of its own than this share of the data's, a model widens a sampled posterior."""
SAMPLING_BATCHES = 4
"""With room for fewer batches than this, the sampler's weights cannot settle."""
MOVED = 0.2
"""An estimate follows the inferred errors if they move the best fit by so many standard errors."""
CLOSE_FOR_EACH = 0.25
"""Where chance scatters an estimate, its squared distance from the best fit may be larger by so
many standard errors for each unknown."""
MOST_REFITS = 3
"""Errors and fit are found in turn at most so often. The second turn seldom moves anything."""
SCATTERS, REPEATS = 0.8, 12
"""A model with this share of the data's noise is run so often at the estimate. The paper's have
0.7, and the runs of their search show that well enough."""
POOR_RMSE = 1.4
"""So is any noisy model whose RMSE seems to be above this, which may be bias or may be scatter."""


@dataclass(kw_only=True)
class PosteriorMethod(AskTellMethod[trialwise.Flat]):
    """Its state is `PosteriorState`, flat and with a trial dimension in front."""

    state_type, handles_outages = dict, True

    start: PosteriorState = field(metadata=INTERNAL)
    noisy: bool = field(metadata=INTERNAL)  # The search has found that differences are no use.
    survey: Survey = field(metadata=INTERNAL)
    examiner: Examiner = field(metadata=INTERNAL)
    found: Tensor = field(metadata=INTERNAL)  # This is the search's `[unknown]` estimate.
    loadings: Tensor = field(metadata=INTERNAL)  # `Check.findings` describes these.
    rounds: EmulatorRounds | None = field(metadata=INTERNAL)  # None if no emulator can be needed.
    # These exist for networks. The loop then has an unknown for each of their draws too.
    probes: Probes | None = field(metadata=INTERNAL)

    def init(self, task: Task, generator: torch.Generator) -> trialwise.Flat:
        state = trialwise.moved(self.start, task.device)
        begin = self._examining if state.measured else self._measuring
        if self.rounds and not self.rounds.earlier.stops_early:
            state = replace(state, emulation=self.rounds.earlier, examined=True)
            begin = self.rounds.planned
        return packed(self._afforded(begin(state, generator)), task.device)

    def ensemble(self, flat: trialwise.Flat) -> Tensor:
        state = unpacked(flat)
        points = self._points(state)
        return (points if state.stage == Stage.PROBE else self._embedded(state, points))[None]

    def estimate(self, flat: trialwise.Flat) -> Tensor:
        return self._embedded(unpacked(flat), flat["model.centre"])

    def _embedded(self, state: PosteriorState, points: Tensor) -> Tensor:
        return self.probes.embedded(state.further, points) if self.probes else points

    def signals(self, flat: trialwise.Flat) -> Signals:
        stage = flat["stage"]
        return Signals(completed=stage == Stage.DONE, source=torch.full_like(stage, UNCHANGED))

    def tell(
        self, flat: trialwise.Flat, misfits: Tensor, generator: torch.Generator
    ) -> trialwise.Flat:
        state = unpacked(flat)
        state.room -= misfits.shape[1]
        misfits = misfits[0].masked_fill_(~algebra.finite_rows(misfits[0])[:, None], math.nan)
        hear = getattr(self, f"_{Stage(state.stage).name.lower()}")
        return packed(self._afforded(hear(state, misfits, generator)), misfits.device)

    def _afforded(self, state: PosteriorState) -> PosteriorState:
        if state.stage == Stage.DONE or len(self._points(state)) <= state.room:
            return state
        # Repeats only improve the RMSE, so the error bars are whole without them.
        cut_short = state.cut_short or state.stage != Stage.REPEAT or state.moved
        return replace(state, stage=Stage.DONE, cut_short=cut_short, repeats=None)

    def _points(self, state: PosteriorState) -> Tensor:
        """`[run, unknown]`."""
        if state.stage in (Stage.SURVEY, Stage.REFIT) and state.survey:
            return self.survey.points(state.survey)
        if state.stage == Stage.EMULATE and state.emulation:
            return state.emulation.due
        if state.stage == Stage.REPEAT and state.repeats is not None:
            return state.repeats
        if state.stage == Stage.SUBSPACE and state.directions is not None:
            return state.model.centre + state.directions
        if state.stage == Stage.PROBE and self.probes and state.further:
            return self.probes.points(state.further, state.model.centre, state.noise)
        if state.stage == Stage.DONE:
            return state.model.centre[None]
        linear = state.weighted(self.examiner)[0]
        if state.stage == Stage.DRAW and (draws := state.checked_draws):
            return linear.mean + draws.offsets[draws.due]
        if state.stage in (Stage.CLOSER, Stage.WIDER) and state.directions is not None:
            return linear.mean + state.directions
        if state.stage == Stage.CHECK and state.check:
            return linear.mean + state.check.offsets[state.check.due]
        due = state.sampler.due if state.sampler else state.directions
        assert state.valley and due is not None
        return linear.mean + linear.offsets(state.valley.followed(due))

    def _measuring(self, state: PosteriorState, generator: torch.Generator) -> PosteriorState:
        centre, misfit = state.model.centre, state.model.misfit
        if affordable(len(centre), len(misfit)):
            return replace(state, survey=self.survey.begin(centre, misfit, self.noisy, generator))
        normal = algebra.normal_like(centre.expand(_rank(len(centre), len(misfit)), -1), generator)
        directions = SUBSPACE_STEP * torch.linalg.qr(normal.T).Q.T
        return replace(state, stage=Stage.SUBSPACE, directions=directions)

    def _survey(
        self, state: PosteriorState, misfits: Tensor, generator: torch.Generator
    ) -> PosteriorState:
        assert state.survey
        survey = self.survey.told(state.survey, misfits, generator)
        known = self.survey.knowledge(survey)
        state = replace(state, survey=survey, model=known.model or state.model, noise=known.noise)
        return (
            self._examining(replace(state, survey=None), generator) if survey.converged else state
        )

    def _subspace(
        self, state: PosteriorState, misfits: Tensor, generator: torch.Generator
    ) -> PosteriorState:
        assert state.directions is not None
        told = algebra.finite_rows(misfits)
        basis, changes = state.directions[told] / SUBSPACE_STEP, misfits[told] - state.model.misfit
        jacobian = differenced(SUBSPACE_STEP * algebra.identity_like(basis.T), changes)
        model = replace(state.model, jacobian=jacobian, basis=basis)
        return self._examining(replace(state, model=model, directions=None), generator)

    def _examining(self, state: PosteriorState, generator: torch.Generator) -> PosteriorState:
        """Infer the errors from the residuals, and fit again if that moves the estimate."""
        model, state = state.model, replace(state, examined=True, survey=None)
        unknowns, data = len(model.centre), len(model.misfit)
        if model.jacobian.shape[1] < unknowns:  # No check could make that reliable.
            return replace(state, stage=Stage.DONE)
        if self.probes and state.further is None:
            further = self.probes.begin(
                model, state.noise, self._spare(state) - CHECKED, self.survey.width
            )
            return self._probing(replace(state, further=further), generator)
        inferred = self.examiner.infer(trialwise.moved(model, "cpu"), state.noise, None)
        state.inferred = trialwise.moved(inferred, model.centre.device)
        linear, weighing = state.weighted(self.examiner)
        exact = not self.noisy and state.own_noise(weighing) <= NOISY and model.basis is None
        if (
            self.probes
            and state.further
            and exact
            and not (inferred or self.examiner.errors.groups)
        ):
            state.inferred = self.probes.unrepresented(state.further, model, self.examiner)
            linear, weighing = state.weighted(self.examiner)
        gain, joined = linear.squared_length(linear.step()), len(self.found) < unknowns
        by_chance = CLOSE_FOR_EACH * unknowns * (not exact and not state.inferred)
        state.moved |= bool((state.inferred or joined) and gain > MOVED**2 + by_chance)
        # The draws that follow will show whether a short step in a network's directions holds.
        far = gain > MOVED**2 if inferred else bool(state.inferred or joined) and gain > data
        if not (
            far and exact and state.refits < MOST_REFITS and state.room >= _refit_runs(unknowns)
        ):
            return self._checking(state, generator)
        search = Auto(width=self.survey.width).start_at(linear.mean[None], data)
        return replace(state, stage=Stage.REFIT, survey=search, refits=state.refits + 1)

    def _probing(self, state: PosteriorState, generator: torch.Generator) -> PosteriorState:
        assert self.probes and state.further
        if state.further.due:
            return replace(state, stage=Stage.PROBE)
        if state.further.count:
            state.model = self.probes.joined(state.further, state.model, state.noise)
        short = state.further.too_few and self._spare(state) <= CHECKED + 1
        return self._examining(replace(state, unprobed=False, cut_short=short), generator)

    def _probe(
        self, state: PosteriorState, misfits: Tensor, generator: torch.Generator
    ) -> PosteriorState:
        assert self.probes and state.further
        model, weighing = state.model, state.weighted(self.examiner)[1]
        further = self.probes.told(state.further, misfits - model.misfit, state.noise)
        room = self._spare(state) - CHECKED
        further = self.probes.planned(further, model, weighing, state.noise, room)
        return self._probing(replace(state, further=further), generator)

    def _refit(
        self, state: PosteriorState, misfits: Tensor, generator: torch.Generator
    ) -> PosteriorState:
        assert state.survey
        method, weighing = Auto(width=self.survey.width), state.weighted(self.examiner)[1]
        search = method.told(state.survey, weighing(misfits), generator)
        cramped = state.room - len(method.points(search)) < _refit_runs(len(state.model.centre)) / 2
        if not (search.converged or search.stalled or cramped):
            return replace(state, survey=search)
        if not search.converged or not (model := method.knowledge(search).model):
            # The check will tell whether the linear step can stand in for this search.
            return self._checking(replace(state, survey=None), generator)
        return self._examining(replace(state, model=weighing.undone(model)), generator)

    def _checking(self, state: PosteriorState, generator: torch.Generator) -> PosteriorState:
        (linear, weighting), unknowns = state.weighted(self.examiner), len(state.model.centre)
        noise = state.own_noise(weighting)
        if state.emulated and self.rounds and state.room >= FEWEST_RUNS:
            return self.rounds.around_the_fit(state, generator)
        wanted = state.sampled and unknowns <= LARGEST_SAMPLED and noise <= NOISE_FOR_SAMPLING
        state.cut_short |= wanted and state.room < MOST_BATCHES * batch_size(unknowns)
        if wanted and state.room >= SAMPLING_BATCHES * batch_size(unknowns):
            return self._following(state, Valley.straight(linear.mean), generator)
        if self.probes:
            draws = Draws.plan(linear, noise, self._spare(state), generator)
            return replace(state, stage=Stage.DRAW, checked_draws=draws)
        return replace(state, stage=Stage.CHECK, check=Check.plan(linear, noise, generator))

    def _draw(self, state: PosteriorState, misfits: Tensor, _: torch.Generator) -> PosteriorState:
        assert state.checked_draws
        linear, weighing = state.weighted(self.examiner)
        noise, room = state.own_noise(weighing), self._spare(state)
        draws = state.checked_draws.told(linear, weighing(misfits), noise, room)
        state = replace(state, checked_draws=draws, cut_short=state.cut_short or draws.starved)
        return state if draws.due.any() else self._repeating(state)

    def _check(
        self, state: PosteriorState, misfits: Tensor, generator: torch.Generator
    ) -> PosteriorState:
        assert state.check
        (linear, weighting), loadings = state.weighted(self.examiner), self.loadings.to(misfits)
        noise = state.own_noise(weighting)
        check = state.check.told(linear, weighting(misfits), noise, loadings)
        if check.due.sum() > state.room:
            # The moved points will never be run, so the misfits stay with those that were.
            check.offsets = state.check.offsets
        state = replace(state, check=check)
        first = check.rounds == 1 and state.rough_from is None
        suspect = first and roughness.suspect_pair(linear, check.aims, check.misfits, noise)
        if suspect and state.room >= _refit_runs(len(linear.mean)):
            return replace(state, stage=Stage.CLOSER, directions=suspect[0], rough_from=suspect[1])
        return self._checked(state, generator)

    def _checked(self, state: PosteriorState, generator: torch.Generator) -> PosteriorState:
        assert state.check
        if state.check.due.any():
            return replace(state, stage=Stage.CHECK)
        linear, weighting = state.weighted(self.examiner)
        found = state.check.findings(
            linear, state.own_noise(weighting), self.loadings.to(linear.mean)
        )
        if not found.holds and self.rounds and state.room >= 2 * self.rounds.size:
            return self.rounds.around_the_fit(state, generator)
        return self._repeating(state)

    def _closer(
        self, state: PosteriorState, misfits: Tensor, generator: torch.Generator
    ) -> PosteriorState:
        assert state.directions is not None and state.rough_from is not None
        linear, weighing = state.weighted(self.examiner)
        seen = state.directions, weighing(misfits), state.own_noise(weighing)
        if roughness.is_rough(linear, *seen, state.rough_from):
            return replace(state, stage=Stage.WIDER, directions=roughness.wide_stencil(linear))
        return self._checked(state, generator)

    def _wider(
        self, state: PosteriorState, misfits: Tensor, generator: torch.Generator
    ) -> PosteriorState:
        state.model = roughness.remeasured(state.model, state.weighted(self.examiner)[0], misfits)
        linear = state.weighted(self.examiner)[0]
        state.moved |= bool(linear.squared_length(linear.step()) > MOVED**2)
        return self._checking(state, generator)

    def _emulate(
        self, state: PosteriorState, misfits: Tensor, generator: torch.Generator
    ) -> PosteriorState:
        assert state.emulation and self.rounds
        state = self.rounds.planned(
            replace(state, emulation=state.emulation.told(misfits)), generator
        )
        return self._repeating(state) if state.stage == Stage.DONE and state.moved else state

    def _following(
        self, state: PosteriorState, valley: Valley, generator: torch.Generator
    ) -> PosteriorState:
        centre, state = state.model.centre, replace(state, valley=valley, directions=None)
        if valley.known or state.room < SAMPLING_BATCHES * batch_size(len(centre)):
            return replace(state, stage=Stage.SAMPLE, sampler=Sampler.start(centre, generator))
        draws = SPREAD * algebra.normal_like(centre.expand(batch_size(len(centre)), -1), generator)
        return replace(state, stage=Stage.VALLEY, directions=draws)

    def _valley(
        self, state: PosteriorState, misfits: Tensor, generator: torch.Generator
    ) -> PosteriorState:
        assert state.valley and state.directions is not None
        (linear, weighting), aims = state.weighted(self.examiner), state.directions
        offsets, aimed = self._points(state) - linear.mean, linear.offsets(aims)
        errors = weighting(misfits) - linear.misfit - linear.change(aimed)
        corrections = linear.correction(errors, offsets - aimed) @ linear.axes.T / linear.widths()
        return self._following(state, state.valley.learned(aims, corrections), generator)

    def _sample(
        self, state: PosteriorState, misfits: Tensor, generator: torch.Generator
    ) -> PosteriorState:
        assert state.sampler
        sampler = state.sampler.told(self._losses(state, misfits), state.room, generator)
        state = replace(state, sampler=sampler)
        return state if len(sampler.due) else self._repeating(state)

    def _losses(self, state: PosteriorState, misfits: Tensor) -> Tensor:
        points, groups = self._points(state), self.examiner.errors.groups
        if groups and not (state.inferred and state.inferred.reweighs):
            return groups.loss(points, misfits)
        return loss(points, state.weighted(self.examiner)[1](misfits))

    def _scatters(self, state: PosteriorState, centre: Tensor) -> bool:
        """Whether one run at this point would say little of the fit."""
        linear, weighing = state.weighted(self.examiner)
        noise = state.own_noise(weighing)
        level = float(algebra.rms(linear.misfit + linear.change(centre - linear.mean)))
        return noise > SCATTERS or (noise > NOISY and math.hypot(level, noise) > POOR_RMSE)

    def _spare(self, state: PosteriorState) -> float:
        """The runs that are left, beside those that the estimate will need."""
        return state.room - (REPEATS if self._scatters(state, state.model.centre) else 1)

    def _estimate(self, state: PosteriorState) -> Tensor | None:
        """The `[unknown]` estimate, unless the search's stands."""
        linear, weighing = state.weighted(self.examiner)
        if self.probes and state.own_noise(weighing) > NOISY:
            if state.checked_draws and not state.checked_draws.hold and not state.inferred:
                return None  # A step on the linear model would not hold either.
            if (smoother := smoother_estimate(linear.model, self.probes.prior)) is not None:
                return smoother
        return linear.mean if state.moved else None

    def _repeating(self, state: PosteriorState) -> PosteriorState:
        """Fresh runs at the estimate, if it has moved or if one run says little of the fit."""
        linear, centre = state.weighted(self.examiner)[0], self._estimate(state)
        state = replace(state, moved=centre is not None)
        if centre is None:
            joined = len(linear.mean) - len(self.found)
            centre = torch.nn.functional.pad(self.found, (0, joined)).to(linear.mean)
        count = REPEATS if self._scatters(state, centre) else int(state.moved)
        if not (count := int(min(count, max(state.room, 1)))):
            return replace(state, stage=Stage.DONE)
        # Points that differ in their last digits are separate runs to a user who caches them.
        nudges = TWIN * torch.arange(count).to(centre)[:, None] * linear.offsets(1 + 0 * centre)
        return replace(state, stage=Stage.REPEAT, repeats=centre + nudges)

    def _repeat(self, state: PosteriorState, *_: object) -> PosteriorState:
        return replace(state, stage=Stage.DONE)


def _refit_runs(unknowns: int) -> int:
    """A refit is begun if there is room for two Jacobians, and as much again for the check."""
    return 4 * (unknowns + 6)


def _rank(unknowns: int, data: int) -> int:
    """How many directions to measure: all of them, if they are few."""
    if unknowns <= LARGEST_RANK:
        return unknowns
    return max(1, min(LARGEST_RANK, SUBSPACE_NUMBERS // (unknowns + data)))
