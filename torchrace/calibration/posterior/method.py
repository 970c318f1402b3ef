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
from torchrace.calibration.posterior.linear import Linearisation, Slopes
from torchrace.calibration.posterior.sampling import MOST_BATCHES, Sampler, batch_size
from torchrace.calibration.posterior.valley import SPREAD, Valley
from torchrace.methods import algebra
from torchrace.methods.auto.pooled import Pooled
from torchrace.methods.auto.stencil import FIRST_STEP, Stencil
from torchrace.methods.base import INTERNAL, UNCHANGED, AskTellMethod, Signals, Task
from torchrace.methods.local import NOISY, LocalModel, affordable, loss
from torchrace.methods.noise import NoiseGroups

LARGEST_RANK = 128  # directions that are measured, where all would be too many
PART_NUMBERS = 2**22  # in the directions and their slopes, where those are not all
LARGEST_SAMPLED = 100  # unknowns
NOISE_FOR_SAMPLING = 0.1  # beyond this, the model's own noise would widen the weights' posterior
MOST_CLOUDS = 12  # more would cost more than a search does
SUBSPACE_STEP = 0.3  # in prior sds: long enough to show above a noisy model's noise
COARSE = 0.3  # standard errors: a longer first difference misses the narrowest direction
SAMPLING_BATCHES = 4  # with room for fewer, the weights cannot settle


class Stage(IntEnum):
    """Run folders store these numbers."""

    STENCIL = 0
    CLOUDS = 1
    SUBSPACE = 2
    CHECK = 3
    VALLEY = 4
    SAMPLE = 5
    DONE = 6


@dataclass
class PosteriorState:
    """What is known so far. Only the parts of `auto` have a trial dimension."""

    stage: int
    room: float  # the runs that the budget has left
    slopes: Slopes  # in nominal units; of rank zero until they are measured
    noise: float  # the model's own, in nominal units
    sampled: bool = False  # whether sampling is wanted
    cut_short: bool = False  # by the budget
    stencils: int = 0
    stencil: Stencil | None = None
    pooled: Pooled | None = None
    directions: Tensor | None = None  # [run, unknown], of a subspace or along the valley
    check: Check | None = None
    valley: Valley | None = None
    sampler: Sampler | None = None

    @property
    def measured(self) -> bool:
        return self.slopes.jacobian.shape[1] > 0


@dataclass(kw_only=True)
class PosteriorMethod(AskTellMethod[trialwise.Flat]):
    """Its state is `PosteriorState`, flat and with a trial dimension in front."""

    state_type, handles_outages = dict, True

    start: PosteriorState = field(metadata=INTERNAL)  # from the search
    groups: NoiseGroups | None = field(metadata=INTERNAL)
    loadings: Tensor = field(metadata=INTERNAL)  # see `Check.findings`
    width: int = field(default=0, metadata=INTERNAL)  # see `Auto`

    def init(self, task: Task, generator: torch.Generator) -> trialwise.Flat:
        state = trialwise.moved(self.start, task.device)
        if state.stage == Stage.CHECK:
            return _packed(self._afforded(self._checking(state, generator)))
        return _packed(self._afforded(self._measuring(state, generator)))

    def ensemble(self, flat: trialwise.Flat) -> Tensor:
        return self._points(unpacked(flat))[None]

    def estimate(self, flat: trialwise.Flat) -> Tensor:
        return flat["slopes.centre"]

    def signals(self, flat: trialwise.Flat) -> Signals:
        stage = flat["stage"]
        return Signals(completed=stage == Stage.DONE, source=torch.full_like(stage, UNCHANGED))

    def tell(
        self, flat: trialwise.Flat, misfits: Tensor, generator: torch.Generator
    ) -> trialwise.Flat:
        state = unpacked(flat)
        state.room -= misfits.shape[1]
        misfits = misfits[0].where(algebra.finite_rows(misfits[0])[:, None], math.nan)
        steps = (
            self._stencil,
            self._cloud,
            self._subspace,
            self._check,
            self._valley,
            self._sample,
        )
        return _packed(self._afforded(steps[state.stage](state, misfits, generator)))

    def _afforded(self, state: PosteriorState) -> PosteriorState:
        fits = state.stage == Stage.DONE or len(self._points(state)) <= state.room
        return state if fits else replace(state, stage=Stage.DONE, cut_short=True)

    def _linear(self, state: PosteriorState) -> Linearisation:
        return Linearisation.of(state.slopes, self.groups)

    def _weights(self, state: PosteriorState) -> Tensor:
        misfit = state.slopes.misfit
        return self.groups.weights(misfit) if self.groups else torch.ones_like(misfit)

    def _points(self, state: PosteriorState) -> Tensor:
        """`[run, unknown]`."""
        centre, stage = state.slopes.centre, state.stage
        if stage == Stage.STENCIL and (stencil := state.stencil):
            return centre + stencil.points()[stencil.wanted()]
        if stage == Stage.CLOUDS and (pooled := state.pooled):
            return torch.cat([pooled.model.centre, pooled.points()[0]])
        if stage == Stage.SUBSPACE and state.directions is not None:
            return centre + state.directions
        if stage == Stage.CHECK and (check := state.check):
            return self._linear(state).mean + check.offsets[check.due]
        if stage in (Stage.VALLEY, Stage.SAMPLE) and (valley := state.valley):
            linear, due = (
                self._linear(state),
                state.sampler.due if state.sampler else state.directions,
            )
            assert due is not None
            return linear.mean + linear.offsets(valley.followed(due))
        return centre[None]

    def _model(self, state: PosteriorState) -> LocalModel:
        """Weighted, and as the parts of `auto` take it."""
        slopes, weights = state.slopes, self._weights(state)
        model = LocalModel.flat(slopes.centre[None], len(weights))
        jacobian = slopes.jacobian[None] if state.measured else model.jacobian
        return LocalModel(model.centre, slopes.misfit[None], jacobian).scaled(weights[None])

    def _measuring(self, state: PosteriorState, generator: torch.Generator) -> PosteriorState:
        centre, data = state.slopes.centre, len(state.slopes.misfit)
        if not affordable(len(centre), data):
            normal = algebra.normal_like(centre.expand(_rank(len(centre), data), -1), generator)
            directions = SUBSPACE_STEP * torch.linalg.qr(normal.T).Q.T
            return replace(state, stage=Stage.SUBSPACE, directions=directions)
        if state.stage == Stage.STENCIL:
            return replace(state, stencil=Stencil.first(centre[None]))
        noise = state.noise * algebra.rms(self._weights(state))[None]
        pooled = Pooled.start(self._model(state), noise, generator, self.width)
        return replace(state, stage=Stage.CLOUDS, pooled=pooled)

    def _stencil(
        self, state: PosteriorState, misfits: Tensor, generator: torch.Generator
    ) -> PosteriorState:
        assert state.stencil
        stencil, weights, wanted = (
            state.stencil,
            self._weights(state),
            state.stencil.wanted(),
        )
        told = misfits.new_full((*wanted.shape, len(weights)), math.nan)
        told[wanted] = weights * misfits
        stencil, model = stencil.measured(self._model(state), told)
        slopes = replace(state.slopes, jacobian=model.jacobian[0] / weights[:, None])
        noise = float(stencil.noise / algebra.rms(weights))
        state = replace(state, stencil=stencil, slopes=slopes, noise=noise)
        if stencil.noise > NOISY and not stencil.probe.any():
            blank = replace(slopes, jacobian=slopes.jacobian[:, :0])
            return self._measuring(replace(state, stage=Stage.CLOUDS, slopes=blank), generator)
        if stencil.pending:
            return state
        if not state.stencils and FIRST_STEP * model.gauss_newton().singular_values.max() > COARSE:
            zero = torch.zeros_like(stencil.noise)
            return replace(
                state, stencils=1, stencil=stencil.renewed(model, zero, zero + 1, zero > 0)
            )
        return self._checking(state, generator)

    def _cloud(
        self, state: PosteriorState, misfits: Tensor, generator: torch.Generator
    ) -> PosteriorState:
        assert state.pooled
        weights = self._weights(replace(state, slopes=self.start.slopes)).to(misfits.device)
        pooled = state.pooled.learned(weights * misfits[None, 1:], weights * misfits[:1])
        pooled = pooled.planned(generator)
        slopes, noise = from_pool(pooled, weights)
        state = replace(state, pooled=pooled, slopes=slopes, noise=noise)
        if pooled.settled or pooled.batches >= MOST_CLOUDS:
            return self._checking(state, generator)
        return state

    def _subspace(
        self, state: PosteriorState, misfits: Tensor, generator: torch.Generator
    ) -> PosteriorState:
        assert state.directions is not None
        told = algebra.finite_rows(misfits)
        lengths = state.directions[told].norm(dim=1, keepdim=True)
        jacobian = ((misfits[told] - state.slopes.misfit) / lengths).T
        slopes = replace(state.slopes, jacobian=jacobian, basis=state.directions[told] / lengths)
        return self._checking(replace(state, slopes=slopes, directions=None), generator)

    def _checking(self, state: PosteriorState, generator: torch.Generator) -> PosteriorState:
        if not state.measured:
            return replace(state, stage=Stage.DONE)
        linear = self._linear(state)
        if not linear.whole:  # no check could make it reliable
            return replace(state, stage=Stage.DONE)
        noise, unknowns = own_noise(state, linear), len(linear.mean)
        possible = unknowns <= LARGEST_SAMPLED and noise <= NOISE_FOR_SAMPLING
        wanted = state.sampled and possible
        state.cut_short = wanted and state.room < MOST_BATCHES * batch_size(unknowns)
        if wanted and state.room >= SAMPLING_BATCHES * batch_size(unknowns):
            return self._following(state, Valley.straight(linear.mean), generator)
        return replace(state, stage=Stage.CHECK, check=Check.plan(linear, noise, generator))

    def _check(
        self, state: PosteriorState, misfits: Tensor, generator: torch.Generator
    ) -> PosteriorState:
        assert state.check
        linear, loadings = self._linear(state), self.loadings.to(misfits.device)
        check = state.check.told(
            linear, linear.weights * misfits, own_noise(state, linear), loadings
        )
        if not check.due.any():
            return replace(state, stage=Stage.DONE, check=check)
        # Until they have been run, the moved points do not belong to the misfits.
        affordable_round = check.due.sum() <= state.room
        return replace(
            state,
            check=check if affordable_round else replace(check, offsets=state.check.offsets),
        )

    def _following(
        self, state: PosteriorState, valley: Valley, generator: torch.Generator
    ) -> PosteriorState:
        centre = state.slopes.centre
        if valley.known or state.room < SAMPLING_BATCHES * batch_size(len(centre)):
            sampler = Sampler.start(centre, generator)
            return replace(
                state, stage=Stage.SAMPLE, valley=valley, sampler=sampler, directions=None
            )
        draws = SPREAD * algebra.normal_like(centre.expand(batch_size(len(centre)), -1), generator)
        return replace(state, stage=Stage.VALLEY, valley=valley, directions=draws)

    def _valley(
        self, state: PosteriorState, misfits: Tensor, generator: torch.Generator
    ) -> PosteriorState:
        assert state.valley and state.directions is not None
        linear, aims = self._linear(state), state.directions
        offsets, aimed = self._points(state) - linear.mean, linear.offsets(aims)
        errors = linear.weights * misfits - linear.misfit - linear.change(aimed)
        corrections = linear.correction(errors, offsets - aimed) @ linear.axes.T / linear.widths()
        return self._following(state, state.valley.learned(aims, corrections), generator)

    def _sample(
        self, state: PosteriorState, misfits: Tensor, generator: torch.Generator
    ) -> PosteriorState:
        assert state.sampler
        losses = (self.groups.loss if self.groups else loss)(self._points(state), misfits)
        sampler = state.sampler.told(losses, state.room, generator)
        return replace(
            state, stage=Stage.SAMPLE if len(sampler.due) else Stage.DONE, sampler=sampler
        )


def own_noise(state: PosteriorState, linear: Linearisation) -> float:
    """The model's own noise over the data's."""
    return state.noise * float(algebra.rms(linear.weights))


def from_pool(pooled: Pooled, weights: Tensor) -> tuple[Slopes, float]:
    """The state's `slopes` and `noise`, from one trial that is in units of `weights`."""
    model, scale = pooled.model.scaled(1 / weights[None]), float(algebra.rms(weights))
    slopes = Slopes(
        model.centre[0],
        model.misfit[0],
        model.jacobian[0],
        None,
        pooled.slope_covariance()[0] / scale**2,
    )
    return slopes, float(pooled.noise) / scale


def _packed(state: PosteriorState) -> trialwise.Flat:
    device = state.slopes.centre.device
    return {name: value.to(device)[None] for name, value in trialwise.flatten(state).items()}


def unpacked(flat: trialwise.Flat) -> PosteriorState:
    return trialwise.rebuild(PosteriorState, {name: value[0] for name, value in flat.items()})


def _rank(unknowns: int, data: int) -> int:
    """All directions if they are few. A mere part of them is not worth much memory."""
    if unknowns <= LARGEST_RANK:
        return unknowns
    return max(1, min(LARGEST_RANK, PART_NUMBERS // (unknowns + data)))
