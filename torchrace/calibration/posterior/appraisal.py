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
MOST_CLOUDS = 12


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
class Evidence:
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
class Appraisal(AskTellMethod[trialwise.Flat]):
    """Its state is `Evidence`, flat and with a trial dimension in front."""

    state_type, handles_outages = dict, True

    start: Evidence = field(metadata=INTERNAL)  # from the search
    groups: NoiseGroups | None = field(metadata=INTERNAL)
    loadings: Tensor = field(metadata=INTERNAL)  # see `Check.findings`

    def init(self, task: Task, generator: torch.Generator) -> trialwise.Flat:
        evidence = trialwise.moved(self.start, task.device)
        if evidence.stage == Stage.CHECK:
            return _packed(self._afforded(self._checking(evidence, generator)))
        return _packed(self._afforded(self._measuring(evidence, generator)))

    def ensemble(self, state: trialwise.Flat) -> Tensor:
        return self._points(unpacked(state))[None]

    def estimate(self, state: trialwise.Flat) -> Tensor:
        return state["slopes.centre"]

    def signals(self, state: trialwise.Flat) -> Signals:
        stage = state["stage"]
        return Signals(completed=stage == Stage.DONE, source=torch.full_like(stage, UNCHANGED))

    def tell(
        self, state: trialwise.Flat, misfits: Tensor, generator: torch.Generator
    ) -> trialwise.Flat:
        evidence = unpacked(state)
        evidence.room -= misfits.shape[1]
        misfits = misfits[0].where(algebra.finite_rows(misfits[0])[:, None], math.nan)
        steps = (
            self._stencil,
            self._cloud,
            self._subspace,
            self._check,
            self._valley,
            self._sample,
        )
        return _packed(self._afforded(steps[evidence.stage](evidence, misfits, generator)))

    def _afforded(self, evidence: Evidence) -> Evidence:
        fits = evidence.stage == Stage.DONE or len(self._points(evidence)) <= evidence.room
        return evidence if fits else replace(evidence, stage=Stage.DONE, cut_short=True)

    def _linear(self, evidence: Evidence) -> Linearisation:
        return Linearisation.of(evidence.slopes, self.groups)

    def _weights(self, evidence: Evidence) -> Tensor:
        misfit = evidence.slopes.misfit
        return self.groups.weights(misfit) if self.groups else torch.ones_like(misfit)

    def _points(self, evidence: Evidence) -> Tensor:
        """`[run, unknown]`."""
        centre, stage = evidence.slopes.centre, evidence.stage
        if stage == Stage.STENCIL and (stencil := evidence.stencil):
            return centre + stencil.points()[stencil.wanted()]
        if stage == Stage.CLOUDS and (pooled := evidence.pooled):
            return torch.cat([pooled.model.centre, pooled.points()[0]])
        if stage == Stage.SUBSPACE and evidence.directions is not None:
            return centre + evidence.directions
        if stage == Stage.CHECK and (check := evidence.check):
            return self._linear(evidence).mean + check.offsets[check.due]
        if stage in (Stage.VALLEY, Stage.SAMPLE) and (valley := evidence.valley):
            linear, due = (
                self._linear(evidence),
                evidence.sampler.due if evidence.sampler else evidence.directions,
            )
            assert due is not None
            return linear.mean + linear.offsets(valley.followed(due))
        return centre[None]

    def _model(self, evidence: Evidence) -> LocalModel:
        """Weighted, and as the parts of `auto` take it."""
        slopes, weights = evidence.slopes, self._weights(evidence)
        model = LocalModel.flat(slopes.centre[None], len(weights))
        jacobian = slopes.jacobian[None] if evidence.measured else model.jacobian
        return LocalModel(model.centre, slopes.misfit[None], jacobian).scaled(weights[None])

    def _measuring(self, evidence: Evidence, generator: torch.Generator) -> Evidence:
        centre, data = evidence.slopes.centre, len(evidence.slopes.misfit)
        if not affordable(len(centre), data):
            normal = algebra.normal_like(centre.expand(_rank(len(centre), data), -1), generator)
            directions = 0.3 * torch.linalg.qr(normal.T).Q.T
            return replace(evidence, stage=Stage.SUBSPACE, directions=directions)
        if evidence.stage == Stage.STENCIL:
            return replace(evidence, stencil=Stencil.first(centre[None]))
        noise = evidence.noise * algebra.rms(self._weights(evidence))[None]
        pooled = Pooled.start(self._model(evidence), noise, generator)
        return replace(evidence, stage=Stage.CLOUDS, pooled=pooled)

    def _stencil(self, evidence: Evidence, misfits: Tensor, generator: torch.Generator) -> Evidence:
        assert evidence.stencil
        stencil, weights, wanted = (
            evidence.stencil,
            self._weights(evidence),
            evidence.stencil.wanted(),
        )
        told = misfits.new_full((*wanted.shape, len(weights)), math.nan)
        told[wanted] = weights * misfits
        stencil, model = stencil.measured(self._model(evidence), told)
        slopes = replace(evidence.slopes, jacobian=model.jacobian[0] / weights[:, None])
        noise = float(stencil.noise / algebra.rms(weights))
        evidence = replace(evidence, stencil=stencil, slopes=slopes, noise=noise)
        if stencil.noise > NOISY and not stencil.probe.any():
            blank = replace(slopes, jacobian=slopes.jacobian[:, :0])
            return self._measuring(replace(evidence, stage=Stage.CLOUDS, slopes=blank), generator)
        if stencil.pending:
            return evidence
        # Steps along the unknowns blur a direction that is much narrower than they are.
        if not evidence.stencils and FIRST_STEP * model.bowl().stiffness.max() > 0.3:
            zero = torch.zeros_like(stencil.noise)
            return replace(
                evidence, stencils=1, stencil=stencil.renewed(model, zero, zero + 1, zero > 0)
            )
        return self._checking(evidence, generator)

    def _cloud(self, evidence: Evidence, misfits: Tensor, generator: torch.Generator) -> Evidence:
        assert evidence.pooled
        weights = self._weights(replace(evidence, slopes=self.start.slopes)).to(misfits.device)
        pooled = evidence.pooled.learned(weights * misfits[None, 1:], weights * misfits[:1])
        pooled = pooled.planned(generator)
        slopes, noise = from_pool(pooled, weights)
        evidence = replace(evidence, pooled=pooled, slopes=slopes, noise=noise)
        if pooled.settled or pooled.batches >= MOST_CLOUDS:
            return self._checking(evidence, generator)
        return evidence

    def _subspace(
        self, evidence: Evidence, misfits: Tensor, generator: torch.Generator
    ) -> Evidence:
        assert evidence.directions is not None
        told = algebra.finite_rows(misfits)
        lengths = evidence.directions[told].norm(dim=1, keepdim=True)
        jacobian = ((misfits[told] - evidence.slopes.misfit) / lengths).T
        slopes = replace(
            evidence.slopes, jacobian=jacobian, basis=evidence.directions[told] / lengths
        )
        return self._checking(replace(evidence, slopes=slopes, directions=None), generator)

    def _checking(self, evidence: Evidence, generator: torch.Generator) -> Evidence:
        if not evidence.measured:
            return replace(evidence, stage=Stage.DONE)
        linear = self._linear(evidence)
        if not linear.whole:  # no check could make it reliable
            return replace(evidence, stage=Stage.DONE)
        noise, unknowns = own_noise(evidence, linear), len(linear.mean)
        possible = unknowns <= LARGEST_SAMPLED and noise <= NOISE_FOR_SAMPLING
        wanted = evidence.sampled and possible
        evidence.cut_short = wanted and evidence.room < MOST_BATCHES * batch_size(unknowns)
        if wanted and evidence.room >= 4 * batch_size(unknowns):
            return self._following(evidence, Valley.straight(linear.mean), generator)
        return replace(evidence, stage=Stage.CHECK, check=Check.plan(linear, noise, generator))

    def _check(self, evidence: Evidence, misfits: Tensor, generator: torch.Generator) -> Evidence:
        assert evidence.check
        linear, loadings = self._linear(evidence), self.loadings.to(misfits.device)
        check = evidence.check.told(
            linear, linear.weights * misfits, own_noise(evidence, linear), loadings
        )
        if not check.due.any():
            return replace(evidence, stage=Stage.DONE, check=check)
        # Until they have been run, the moved points do not belong to the misfits.
        affordable_round = check.due.sum() <= evidence.room
        return replace(
            evidence,
            check=check if affordable_round else replace(check, offsets=evidence.check.offsets),
        )

    def _following(
        self, evidence: Evidence, valley: Valley, generator: torch.Generator
    ) -> Evidence:
        centre = evidence.slopes.centre
        if valley.known or evidence.room < 4 * batch_size(len(centre)):
            sampler = Sampler.start(centre, generator)
            return replace(
                evidence, stage=Stage.SAMPLE, valley=valley, sampler=sampler, directions=None
            )
        draws = SPREAD * algebra.normal_like(centre.expand(batch_size(len(centre)), -1), generator)
        return replace(evidence, stage=Stage.VALLEY, valley=valley, directions=draws)

    def _valley(self, evidence: Evidence, misfits: Tensor, generator: torch.Generator) -> Evidence:
        assert evidence.valley and evidence.directions is not None
        linear, aims = self._linear(evidence), evidence.directions
        offsets, aimed = self._points(evidence) - linear.mean, linear.offsets(aims)
        errors = linear.weights * misfits - linear.misfit - linear.change(aimed)
        corrections = linear.correction(errors, offsets - aimed) @ linear.axes.T / linear.widths()
        return self._following(evidence, evidence.valley.learned(aims, corrections), generator)

    def _sample(self, evidence: Evidence, misfits: Tensor, generator: torch.Generator) -> Evidence:
        assert evidence.sampler
        losses = (self.groups.loss if self.groups else loss)(self._points(evidence), misfits)
        sampler = evidence.sampler.told(losses, evidence.room, generator)
        return replace(
            evidence, stage=Stage.SAMPLE if len(sampler.due) else Stage.DONE, sampler=sampler
        )


def own_noise(evidence: Evidence, linear: Linearisation) -> float:
    """The model's own noise over the data's."""
    return evidence.noise * float(algebra.rms(linear.weights))


def from_pool(pooled: Pooled, weights: Tensor) -> tuple[Slopes, float]:
    """The `slopes` and `noise` of `Evidence`, from one trial that is in units of `weights`."""
    model, scale = pooled.model.scaled(1 / weights[None]), float(algebra.rms(weights))
    slopes = Slopes(
        model.centre[0], model.misfit[0], model.jacobian[0], None, pooled.blur()[0] / scale**2
    )
    return slopes, float(pooled.noise) / scale


def _packed(evidence: Evidence) -> trialwise.Flat:
    device = evidence.slopes.centre.device
    return {name: value.to(device)[None] for name, value in trialwise.flatten(evidence).items()}


def unpacked(state: trialwise.Flat) -> Evidence:
    return trialwise.rebuild(Evidence, {name: value[0] for name, value in state.items()})


def _rank(unknowns: int, data: int) -> int:
    """All directions if they are few. A mere part of them is not worth much memory."""
    if unknowns <= LARGEST_RANK:
        return unknowns
    return max(1, min(LARGEST_RANK, PART_NUMBERS // (unknowns + data)))
