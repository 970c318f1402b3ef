"""The runs behind the error bars, as a method of their own with a single trial.

So they are counted, saved, sent to a cluster, and asked for and told like any others.
"""

import math
from dataclasses import dataclass, field, replace
from enum import IntEnum

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.posterior.check import Check
from torchrace.calibration.posterior.sampling import MOST_BATCHES, Sampler, batch_size
from torchrace.calibration.posterior.valley import SPREAD, Valley
from torchrace.methods import algebra
from torchrace.methods.auto.phases import AutoState
from torchrace.methods.auto.survey import Survey
from torchrace.methods.base import INTERNAL, UNCHANGED, AskTellMethod, Signals, Task
from torchrace.methods.local import GaussNewton, LocalModel, affordable, differenced, loss
from torchrace.methods.noise import NoiseGroups, Weighting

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


class Stage(IntEnum):
    """Run folders store these numbers."""

    SURVEY = 0
    SUBSPACE = 2
    CHECK = 3
    VALLEY = 4
    SAMPLE = 5
    DONE = 6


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
    directions: Tensor | None = None  # [run, unknown]; these span a subspace, or aim at the valley.
    check: Check | None = None
    valley: Valley | None = None
    sampler: Sampler | None = None

    @property
    def measured(self) -> bool:
        return self.model.jacobian.shape[1] > 0

    def weighted(self, groups: NoiseGroups | None) -> tuple[GaussNewton, Weighting]:
        """The linear posterior under the noise that its own residuals show, and that noise."""
        weighting = groups.estimated(self.model) if groups else Weighting.given(self.model)
        return self.model.scaled(weighting.weights).gauss_newton(), weighting

    def own_noise(self, weighting: Weighting) -> float:
        """The model's own noise over the data's."""
        return self.noise * float(algebra.rms(weighting.weights))


@dataclass(kw_only=True)
class PosteriorMethod(AskTellMethod[trialwise.Flat]):
    """Its state is `PosteriorState`, flat and with a trial dimension in front."""

    state_type, handles_outages = dict, True

    start: PosteriorState = field(metadata=INTERNAL)
    noisy: bool = field(metadata=INTERNAL)  # The search has found that differences are no use.
    survey: Survey = field(metadata=INTERNAL)
    groups: NoiseGroups | None = field(metadata=INTERNAL)
    loadings: Tensor = field(metadata=INTERNAL)  # `Check.findings` describes these.

    def init(self, task: Task, generator: torch.Generator) -> trialwise.Flat:
        state = trialwise.moved(self.start, task.device)
        begin = self._checking if state.measured else self._measuring
        return _packed(self._afforded(begin(state, generator)))

    def ensemble(self, flat: trialwise.Flat) -> Tensor:
        return self._points(unpacked(flat))[None]

    def estimate(self, flat: trialwise.Flat) -> Tensor:
        return flat["model.centre"]

    def signals(self, flat: trialwise.Flat) -> Signals:
        stage = flat["stage"]
        return Signals(completed=stage == Stage.DONE, source=torch.full_like(stage, UNCHANGED))

    def tell(
        self, flat: trialwise.Flat, misfits: Tensor, generator: torch.Generator
    ) -> trialwise.Flat:
        state = unpacked(flat)
        state.room -= misfits.shape[1]
        misfits = misfits[0].where(algebra.finite_rows(misfits[0])[:, None], math.nan)
        hear = getattr(self, f"_{Stage(state.stage).name.lower()}")
        return _packed(self._afforded(hear(state, misfits, generator)))

    def _afforded(self, state: PosteriorState) -> PosteriorState:
        fits = state.stage == Stage.DONE or len(self._points(state)) <= state.room
        return state if fits else replace(state, stage=Stage.DONE, cut_short=True)

    def _points(self, state: PosteriorState) -> Tensor:
        """`[run, unknown]`."""
        if state.stage == Stage.SURVEY and state.survey:
            return self.survey.points(state.survey)
        if state.stage == Stage.SUBSPACE and state.directions is not None:
            return state.model.centre + state.directions
        if state.stage == Stage.DONE:
            return state.model.centre[None]
        linear = state.weighted(self.groups)[0]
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
        return self._checking(replace(state, survey=None), generator) if survey.converged else state

    def _subspace(
        self, state: PosteriorState, misfits: Tensor, generator: torch.Generator
    ) -> PosteriorState:
        assert state.directions is not None
        told = algebra.finite_rows(misfits)
        basis, changes = state.directions[told] / SUBSPACE_STEP, misfits[told] - state.model.misfit
        jacobian = differenced(SUBSPACE_STEP * algebra.identity_like(basis.T), changes)
        model = replace(state.model, jacobian=jacobian, basis=basis)
        return self._checking(replace(state, model=model, directions=None), generator)

    def _checking(self, state: PosteriorState, generator: torch.Generator) -> PosteriorState:
        unknowns = len(state.model.centre)
        if state.model.jacobian.shape[1] < unknowns:  # No check could make that reliable.
            return replace(state, stage=Stage.DONE)
        linear, weighting = state.weighted(self.groups)
        noise = state.own_noise(weighting)
        wanted = state.sampled and unknowns <= LARGEST_SAMPLED and noise <= NOISE_FOR_SAMPLING
        state.cut_short = wanted and state.room < MOST_BATCHES * batch_size(unknowns)
        if wanted and state.room >= SAMPLING_BATCHES * batch_size(unknowns):
            return self._following(state, Valley.straight(linear.mean), generator)
        return replace(state, stage=Stage.CHECK, check=Check.plan(linear, noise, generator))

    def _check(
        self, state: PosteriorState, misfits: Tensor, generator: torch.Generator
    ) -> PosteriorState:
        assert state.check
        (linear, weighting), loadings = state.weighted(self.groups), self.loadings.to(misfits)
        noise = state.own_noise(weighting)
        check = state.check.told(linear, weighting.weights * misfits, noise, loadings)
        if not check.due.any():
            return replace(state, stage=Stage.DONE, check=check)
        if check.due.sum() > state.room:
            # The moved points will never be run, so the misfits stay with those that were.
            check.offsets = state.check.offsets
        return replace(state, check=check)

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
        (linear, weighting), aims = state.weighted(self.groups), state.directions
        offsets, aimed = self._points(state) - linear.mean, linear.offsets(aims)
        errors = weighting.weights * misfits - linear.misfit - linear.change(aimed)
        corrections = linear.correction(errors, offsets - aimed) @ linear.axes.T / linear.widths()
        return self._following(state, state.valley.learned(aims, corrections), generator)

    def _sample(
        self, state: PosteriorState, misfits: Tensor, generator: torch.Generator
    ) -> PosteriorState:
        assert state.sampler
        losses = (self.groups.loss if self.groups else loss)(self._points(state), misfits)
        sampler = state.sampler.told(losses, state.room, generator)
        stage = Stage.SAMPLE if len(sampler.due) else Stage.DONE
        return replace(state, stage=stage, sampler=sampler)


def _packed(state: PosteriorState) -> trialwise.Flat:
    device = state.model.centre.device
    return {name: value.to(device)[None] for name, value in trialwise.flatten(state).items()}


def unpacked(flat: trialwise.Flat) -> PosteriorState:
    return trialwise.rebuild(PosteriorState, {name: value[0] for name, value in flat.items()})


def _rank(unknowns: int, data: int) -> int:
    """How many directions to measure: all of them, if they are few."""
    if unknowns <= LARGEST_RANK:
        return unknowns
    return max(1, min(LARGEST_RANK, SUBSPACE_NUMBERS // (unknowns + data)))
