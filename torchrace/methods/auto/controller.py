"""The controller: it hands each trial's runs to the search of its phase, and gathers the next."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.methods import algebra
from torchrace.methods.auto import cloud
from torchrace.methods.auto.cloud import Cloud
from torchrace.methods.auto.lookahead import Lookahead
from torchrace.methods.auto.multistart import Multistart
from torchrace.methods.auto.nearby import RANK, Nearby
from torchrace.methods.auto.phases import AutoState, Phase, next_phase
from torchrace.methods.auto.pooled import Pooled
from torchrace.methods.auto.secant import Secant
from torchrace.methods.base import CHECK, FIRST, INTERNAL, UNCHANGED, AskTellMethod, Knowledge, Task
from torchrace.methods.local import NOISY, LocalModel, affordable
from torchrace.methods.noise import NoiseGroups

OVERTAKEN = 1
"""Once a new start leads by this much of the loss, the old best no longer counts."""
NOISY_LOSS = 0.1
"""Noise of this size in the loss may be what has made a search stick."""


@dataclass(kw_only=True)
class Auto(AskTellMethod[AutoState]):
    colour, state_type, handles_outages = "#D55E00", AutoState, True

    # Where the model takes a seed, or runs are too few for a Jacobian, a cloud is the better start.
    cloud_first: bool = field(default=False, metadata=INTERNAL)
    cramped: bool = field(default=False, metadata=INTERNAL)  # The budget has no room to leave it.
    settles: bool = field(default=True, metadata=INTERNAL)  # A race only needs to cross its target.
    groups: NoiseGroups | None = field(default=None, metadata=INTERNAL)
    width: int = field(default=0, metadata=INTERNAL)  # A round has room for so many runs a trial.
    nearby: Nearby | None = field(default=None, metadata=INTERNAL)  # The unknowns have positions.

    @property
    def _rank(self) -> int:
        return RANK if self.nearby else cloud.LARGEST_RANK

    def members(self, unknowns: int, data: int) -> int:
        if self.cloud_first or not affordable(unknowns, data):
            size = cloud.members(unknowns, self.width, self._rank)
            return size + int(cloud.centres(size, torch.tensor(0), self.width))
        return unknowns + 2

    def trial_bytes(self, task: Task) -> int:
        runs = cloud.MEMORY * (cloud.CENTRES + cloud.members(task.unknowns, self.width))
        return super().trial_bytes(replace(task, members=2 * runs))

    def init(self, task: Task, generator: torch.Generator) -> AutoState:
        start = task.origin().expand(task.trials, -1).clone()
        if self.cloud_first or not affordable(task.unknowns, task.data):
            state = AutoState.blank(start, task.data, Phase.CLOUD)
            state.cloud = Cloud.start(start, task.data, generator, self.width, self._rank)
            return self.asking(state)
        if not self.settles or task.trials == 1:
            return self.start_at(start, task.data)
        # Restarts begin at draws from the prior, so that they can differ.
        start[1:] = algebra.normal_like(start[1:], generator)
        state = self.start_at(start, task.data)
        assert state.multistart
        state.multistart.origin = torch.cat([0 * start[:1], start[1:]])
        return state

    def start_at(self, start: Tensor, data: int) -> AutoState:
        state = AutoState.blank(start, data, Phase.SECANT)
        state.secant = Secant.start(start, data)
        state.multistart = Multistart.none(state.secant.model)
        return self.asking(state)

    def ensemble(self, state: AutoState) -> Tensor:
        return state.batch

    def estimate(self, state: AutoState) -> Tensor:
        return state.estimate

    def wanted(self, state: AutoState) -> Tensor:
        return state.wanted

    def checked(self, state: AutoState, misfits: Tensor) -> AutoState:
        return replace(state, check=state.weighting * misfits)

    def note_imputed(self, state: AutoState, imputed: Tensor) -> AutoState:
        return replace(state, imputed=state.imputed | imputed)

    def local_model(self, state: AutoState) -> LocalModel | None:
        model = self._weighted_model(state)
        return model and model.scaled(1 / state.weighting)

    def knowledge(self, state: AutoState) -> Knowledge:
        model, scale = self.local_model(state), algebra.rms(state.weighting)
        measured, scatter = state.converged & state.among(Phase.SECANT), _scatter(state)
        noisy = state.imputed
        if state.cloud:
            noisy = noisy | (state.among(Phase.CLOUD) & state.cloud.measured.isfinite())
        noisy = noisy & ~measured
        if model and state.pooled:
            pooled = state.among(Phase.POOLED) & (state.pooled.batches > 0)
            noise = state.pooled.jacobian_noise() / scale[:, None, None] ** 2
            model.jacobian_noise = noise.where(pooled[:, None, None], 0)
            scatter = state.pooled.noise.where(pooled, scatter)
            measured, noisy = measured | pooled, noisy | pooled
        return Knowledge(model, measured, (scatter / scale).where(measured, 0), noisy)

    def due(self, state: AutoState) -> tuple[Tensor, Tensor]:
        """For a caller that has no loop to make its checks: the check and then the batch, as
        `[trial, point, unknown]` points and which of them are wanted."""
        checking = (state.source == CHECK) | state.among(Phase.POOLED)
        points = torch.cat([state.estimate[:, None], state.batch], 1)
        return points, torch.cat([checking[:, None], state.wanted], 1)

    def told(self, state: AutoState, misfits: Tensor, generator: torch.Generator) -> AutoState:
        """The next state, from the `[trial, point, data]` misfits of what was `due`."""
        return self.tell(self.checked(state, misfits[:, 0]), misfits[:, 1:], generator)

    def _weighted_model(self, state: AutoState) -> LocalModel | None:
        """At the estimate, from whichever search each trial is in."""
        if not affordable(state.estimate.shape[1], state.check.shape[1]):
            return None
        model = LocalModel.flat(state.estimate, state.check.shape[1])
        if state.cloud and state.cloud.runs.shape[1]:
            model = state.cloud.model
        if state.secant and state.multistart:
            leading = (state.multistart.excess(state.secant, self.groups) < 0) | (
                state.multistart.count == 0
            )
            best = trialwise.where(leading, state.secant.model, state.multistart.best)
            model = trialwise.where(state.among(Phase.SECANT), best, model)
        if state.pooled:
            model = trialwise.where(state.among(Phase.POOLED), state.pooled.model, model)
        return model

    # Most of a small step's time is torch's bookkeeping, which this mode leaves out.
    @torch.inference_mode()
    def tell(self, state: AutoState, misfits: Tensor, generator: torch.Generator) -> AutoState:
        misfits = misfits.where(algebra.finite_rows(misfits)[..., None], math.nan)
        if state.weights is not None:
            misfits *= state.weights[:, None]
        state, phases = replace(state, source=torch.full_like(state.source, CHECK)), state.phase
        # This comes first, since a survey passes trials on to it as it hears their differences.
        if state.pooled and (phases == Phase.POOLED).any():
            self._tell_pooled(state, misfits)
        if state.secant and (phases == Phase.SECANT).any():
            self._tell_secant(state, misfits, generator)
        if state.cloud and (phases == Phase.CLOUD).any():
            self._tell_cloud(state, misfits, generator)
        self._hand_over(state, generator)
        return self.asking(replace(state, check=math.nan * state.check))

    def _tell_secant(self, state: AutoState, misfits: Tensor, generator: torch.Generator) -> None:
        assert state.secant and state.multistart
        here = state.among(Phase.SECANT)
        runs, other = state.secant.width, here & ~here
        if self.width > 1:
            ahead = Lookahead.of(state.secant, self.width)
            misfits = _padded(misfits, runs + ahead.wanted().shape[1], math.nan)
            learned, other = ahead.learned(state.secant, misfits, generator)
            state.secant = trialwise.where(here, learned, state.secant)
        else:
            misfits = _padded(misfits, runs, math.nan)
            state.secant = trialwise.changed(
                state.secant, here, lambda part, rows: part.learned(misfits[rows], generator)
            )
        self._reweigh(state, here & ~state.secant.opening, state.secant.model.misfit)
        secant = trialwise.changed(state.secant, here, lambda part, _: part.planned())
        multistart = state.multistart
        excess = multistart.excess(secant, self.groups)
        leading = here & secant.moved & (excess < 0)
        state.estimate = secant.model.centre.where(leading[:, None], state.estimate)
        source = trialwise.first_match(
            (leading & other, CHECK), (leading, FIRST), otherwise=UNCHANGED
        )
        state.source = source.where(here, state.source)
        ended = here & (secant.ended | multistart.futile(secant, excess))
        ended &= ~(_ended_by_noise(secant) & (excess < 0))
        overtaken = ~ended & (excess < -OVERTAKEN)
        if ended.any():
            multistart = multistart.after(secant, excess, ended)
            again = ended & multistart.worthwhile(secant, state.weighting, self.groups)
            secant = trialwise.either(again, lambda: multistart.start(generator), lambda: secant)
            state.stalled = state.stalled | (ended & ~again)
        state.converged = (multistart.settled & ~overtaken).where(here, state.converged)
        state.secant, state.multistart = secant, multistart

    def _reweigh(self, state: AutoState, chosen: Tensor, misfit: Tensor) -> None:
        """Where the noise is unknown, take it to be as large as these `[trial, data]` misfits."""
        if self.groups is None:
            return
        weights = self.groups.weights(misfit / state.weighting)
        weights = weights.where((chosen & algebra.finite_rows(misfit))[:, None], state.weighting)
        factor, state.weights = weights / state.weighting, weights
        state.check = factor * state.check
        state.secant = state.secant and state.secant.scaled(factor)
        state.multistart = state.multistart and replace(
            state.multistart, best=state.multistart.best.scaled(factor)
        )
        state.cloud = state.cloud and state.cloud.scaled(factor)
        state.pooled = state.pooled and state.pooled.scaled(factor)

    def _tell_cloud(self, state: AutoState, misfits: Tensor, generator: torch.Generator) -> None:
        assert state.cloud
        here = state.among(Phase.CLOUD)
        misfits = misfits[:, : state.cloud.batch.shape[1]]
        state.cloud = trialwise.changed(
            state.cloud,
            here,
            lambda part, rows: part.told(misfits[rows], state.check[rows], generator, self.nearby),
        )
        self._reweigh(state, here, state.check)
        state.estimate = state.cloud.centre.where(here[:, None], state.estimate)

    def _tell_pooled(self, state: AutoState, misfits: Tensor) -> None:
        assert state.pooled
        here, misfits = state.among(Phase.POOLED), misfits[:, : state.pooled.points().shape[1]]
        state.pooled = trialwise.changed(
            state.pooled, here, lambda part, rows: part.learned(misfits[rows], state.check[rows])
        )
        self._reweigh(state, here, state.pooled.model.misfit)
        state.pooled = trialwise.changed(state.pooled, here, lambda part, _: part.planned())
        state.estimate = state.pooled.model.centre.where(here[:, None], state.estimate)
        state.converged = state.pooled.settled.where(here, state.converged)
        state.enough = state.pooled.settled.where(here, state.enough)
        state.stalled = state.pooled.stuck.where(here, state.stalled)

    def _hand_over(self, state: AutoState, generator: torch.Generator) -> None:
        """Start the searches of the trials that enter another phase."""
        data = state.check.shape[1]
        if state.cloud and (self.cramped or not affordable(state.estimate.shape[1], data)):
            state.stalled = (state.cloud.waited >= cloud.IDLE_ITERATIONS) & self.settles
            return
        phase = next_phase(state, self.settles)
        if not (moving := phase != state.phase).any():
            return
        if (chosen := moving & (phase == Phase.POOLED)).any():
            model = trialwise.mapped(self._weighted_model(state), Tensor.nan_to_num)
            assert model
            pooled = Pooled.start(model, _scatter(state), self.width, _safe_width(state))
            state.pooled = trialwise.where(chosen, pooled, state.pooled or pooled)
        if (chosen := moving & (phase == Phase.CLOUD)).any():
            fresh, rows = Cloud.start(state.estimate, data, generator, self.width), chosen.nonzero()
            entering = trialwise.select(fresh, rows[:, 0])
            state.cloud = trialwise.placed(state.cloud or fresh, rows[:, 0], entering, len(chosen))
        if (chosen := moving & (phase == Phase.SECANT)).any():
            new = self.start_at(state.estimate, data)
            state.secant = trialwise.where(chosen, new.secant, state.secant or new.secant)
            earlier = state.multistart or new.multistart
            state.multistart = trialwise.where(chosen, new.multistart, earlier)
            state.source = state.source.where(~chosen, UNCHANGED)
        state.phase, state.enough = phase, state.enough & ~moving
        state.converged, state.stalled = state.converged & ~moving, state.stalled & ~moving

    def asking(self, state: AutoState) -> AutoState:
        """Gather the next batch from the searches."""
        offers: list[tuple[Tensor, Tensor]] = []
        if state.secant and (here := state.among(Phase.SECANT)).any():
            points, asked = state.secant.points(), state.secant.wanted()
            if self.width > 1:
                ahead = Lookahead.of(state.secant, self.width)
                points = torch.cat([points, ahead.points(state.secant)], 1)
                asked = torch.cat([asked, ahead.wanted()], 1)
            offers.append((points, asked & here[:, None]))
        if state.cloud and (here := state.among(Phase.CLOUD)).any():
            offers.append((state.cloud.batch, state.cloud.wanted() & here[:, None]))
        if state.pooled and (here := state.among(Phase.POOLED)).any():
            points = state.pooled.points()
            offers.append((points, here[:, None].expand(points.shape[:2])))
        if len(offers) == 1:
            (points, wanted), centres = offers[0], state.estimate[:, None]
            return replace(state, batch=points.where(wanted[..., None], centres), wanted=wanted)
        width = max((points.shape[1] for points, _ in offers), default=1)
        batch = state.estimate[:, None].expand(-1, width, -1)
        wanted = torch.zeros_like(batch[..., 0], dtype=torch.bool)
        for points, asked in offers:
            asked = _padded(asked, width, False)
            batch, wanted = _padded(points, width, 0).where(asked[..., None], batch), wanted | asked
        return replace(state, batch=batch, wanted=wanted)


def _scatter(state: AutoState) -> Tensor:
    """The model's `[trial]` noise, as each trial's search has measured it."""
    noise = state.cloud.noise if state.cloud else torch.zeros_like(state.estimate[:, 0])
    if state.secant:
        noise = state.secant.stencil.noise.where(state.among(Phase.SECANT), noise)
    return noise


def _safe_width(state: AutoState) -> Tensor | float:
    """The `[trial]` spread across which a cloud has found the model nearly linear."""
    return state.cloud.spread * state.among(Phase.CLOUD) if state.cloud else 0.0


def _ended_by_noise(secant: Secant) -> Tensor:
    """Whether noise may be what has ended a search."""
    return (secant.stencil.noise > NOISY) | (secant.stuck & (secant.loss_noise > NOISY_LOSS))


def _padded(values: Tensor, width: int, fill: float) -> Tensor:
    """`[trial, member, ...]` with exactly `width` members."""
    return trialwise.padded(values[:, :width], [width], fill)
