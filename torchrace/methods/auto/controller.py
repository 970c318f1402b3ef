"""Which search each trial is in. The runs decide: they show whether the model is noisy."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import TypeVar

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.methods import algebra
from torchrace.methods.auto.cloud import Cloud, CloudState
from torchrace.methods.auto.fresh import FreshStarts
from torchrace.methods.auto.pooled import Pooled
from torchrace.methods.auto.secant import Secant
from torchrace.methods.base import CHECK, FIRST, INTERNAL, UNCHANGED, AskTellMethod, Task
from torchrace.methods.local import NOISY, LocalModel, affordable
from torchrace.methods.noise import NoiseGroups

Part = TypeVar("Part")


class Search(IntEnum):
    """Run folders store these numbers."""

    SECANT = 0
    CLOUD = 1
    POOLED = 2


@dataclass
class AutoState:
    """A part has a row for every trial, from the time that the first trial needs it."""

    estimate: Tensor  # [trial, unknown]
    check: Tensor  # [trial, data], the misfit of the last check; NaN if there was none
    batch: Tensor  # [trial, member, unknown]
    wanted: Tensor  # [trial, member]
    # [trial]
    search: Tensor
    source: Tensor  # see `Signals`
    patchy: Tensor  # some outputs had to be guessed, which single runs cannot bear
    converged: Tensor
    enough: Tensor
    stalled: Tensor
    weights: Tensor | None = None  # [trial, data]: the parts' units, where the noise is unknown
    secant: Secant | None = None
    fresh: FreshStarts | None = None
    cloud: CloudState | None = None
    pooled: Pooled | None = None

    @classmethod
    def blank(cls, estimate: Tensor, data: int, search: Search) -> "AutoState":
        no = torch.zeros_like(estimate[:, 0], dtype=torch.bool)
        check = estimate.new_full((len(estimate), data), math.nan)
        searches, sources = no.long() + search, no.long() + CHECK
        return cls(
            estimate, check, estimate[:, None], no[:, None], searches, sources, no, no, no, no
        )

    @property
    def weighting(self) -> Tensor:
        return torch.ones_like(self.check) if self.weights is None else self.weights

    def among(self, search: Search) -> Tensor:
        return self.search == search


@dataclass(kw_only=True)
class Auto(AskTellMethod[AutoState]):
    colour, state_type, handles_outages = "#D55E00", AutoState, True

    # Where the model takes a seed, or runs are too few for a Jacobian, a cloud is the better start.
    cloud_first: bool = field(default=False, metadata=INTERNAL)
    scattered: bool = field(default=False, metadata=INTERNAL)  # later trials start at prior draws
    settles: bool = field(default=True, metadata=INTERNAL)  # a race needs a crossing, no more
    cloud: Cloud = field(default=Cloud(), metadata=INTERNAL)
    groups: NoiseGroups | None = field(default=None, metadata=INTERNAL)
    cloud_until: int = field(default=0, metadata=INTERNAL)  # iterations without a change of search

    def members(self, unknowns: int, data: int) -> int:
        if self.cloud_first or not affordable(unknowns, data):
            return sum(self.cloud.sizes(unknowns, 1))
        return unknowns + 2

    def trial_bytes(self, task: Task) -> int:
        runs = self.cloud.memory * (2 + self.cloud.sizes(task.unknowns, 10**6)[1])
        return 48 * runs * (task.unknowns + task.data + min(runs, task.unknowns + task.data))

    def init(self, task: Task, generator: torch.Generator) -> AutoState:
        start = task.origin().expand(task.trials, -1).clone()
        if self.cloud_first or not affordable(task.unknowns, task.data):
            state = AutoState.blank(start, task.data, Search.CLOUD)
            state.cloud = self.cloud.start(start, task.data, generator)
            return _asking(state)
        if self.scattered:
            start[1:] = algebra.normal_like(start[1:], generator)
        return self.start_at(start, task.data)

    def resumed(self, state: AutoState, ensemble: Tensor, estimate: Tensor) -> AutoState:
        return self.start_at(estimate, state.check.shape[1])

    def start_at(self, start: Tensor, data: int) -> AutoState:
        state = AutoState.blank(start, data, Search.SECANT)
        state.secant = Secant.start(start, data)
        state.fresh = FreshStarts.none(state.secant.model)
        return _asking(state)

    def restore(self, saved: trialwise.Flat) -> AutoState:
        if "clock" not in saved:
            return super().restore(saved)
        # Format 1 had the cloud alone, and kept its iteration in a shape.
        centre, noise = saved["centre"], saved["noise"]
        added = {"iteration": torch.tensor(saved["clock"].shape[1])}
        added |= {"measured": math.nan * noise, "caught": noise + math.inf}
        state = AutoState.blank(centre, saved["runs"].shape[2] - centre.shape[1], Search.CLOUD)
        return _asking(replace(state, cloud=trialwise.rebuild(CloudState, saved | added)))

    def ensemble(self, state: AutoState) -> Tensor:
        return state.batch

    def estimate(self, state: AutoState) -> Tensor:
        return state.estimate

    def wanted(self, state: AutoState) -> Tensor:
        return state.wanted

    def checked(self, state: AutoState, misfits: Tensor) -> AutoState:
        return replace(state, check=state.weighting * misfits)

    def doubt(self, state: AutoState, guessed: Tensor) -> AutoState:
        return replace(state, patchy=state.patchy | guessed)

    def local_model(self, state: AutoState) -> LocalModel | None:
        model = self._weighted_model(state)
        return model and model.scaled(1 / state.weighting)

    def _weighted_model(self, state: AutoState) -> LocalModel | None:
        """At the estimate, from whichever search each trial is in."""
        if not affordable(state.estimate.shape[1], state.check.shape[1]):
            return None
        model = LocalModel.flat(state.estimate, state.check.shape[1])
        if state.cloud and state.cloud.iteration:
            model = self.cloud.model(state.cloud)
        if state.secant and state.fresh:
            leading = (state.fresh.excess(state.secant, self.groups) < 0) | (state.fresh.count == 0)
            best = trialwise.where(leading, state.secant.model, state.fresh.best)
            model = trialwise.where(state.among(Search.SECANT), best, model)
        if state.pooled:
            model = trialwise.where(state.among(Search.POOLED), state.pooled.model, model)
        return model

    def tell(self, state: AutoState, misfits: Tensor, generator: torch.Generator) -> AutoState:
        misfits = misfits.where(algebra.finite_rows(misfits)[..., None], math.nan)
        if state.weights is not None:
            misfits *= state.weights[:, None]
        state, searches = replace(state, source=torch.full_like(state.source, CHECK)), state.search
        if (searches == Search.SECANT).any():
            self._tell_secant(state, misfits, generator)
        if (searches == Search.CLOUD).any():
            self._tell_cloud(state, misfits, generator)
        if (searches == Search.POOLED).any():
            self._tell_pooled(state, misfits, generator)
        self._hand_over(state, generator)
        return _asking(replace(state, check=math.nan * state.check))

    def _tell_secant(self, state: AutoState, misfits: Tensor, generator: torch.Generator) -> None:
        assert state.secant and state.fresh
        here, misfits = (
            state.among(Search.SECANT),
            _padded(misfits, state.secant.wanted().shape[1], math.nan),
        )
        state.secant = _changed(
            state.secant, here, lambda part, rows: part.learned(misfits[rows], generator)
        )
        self._reweigh(state, here & ~state.secant.opening, state.secant.model.misfit)
        secant, fresh = _changed(state.secant, here, lambda part, _: part.planned()), state.fresh
        excess = fresh.excess(secant, self.groups)
        leading = here & secant.moved & (excess < 0)
        state.estimate = secant.model.centre.where(leading[:, None], state.estimate)
        state.source = torch.where(leading, FIRST, UNCHANGED).where(here, state.source)
        ended = (
            here
            & (secant.ended | fresh.futile(secant, excess))
            & ~(_blurred(secant) & (excess < 0))
        )
        overtaken = ~ended & (excess < -1)
        if ended.any():
            fresh = fresh.after(secant, excess, ended)
            again = ended & fresh.worthwhile(secant, state.weighting, self.groups)
            secant = trialwise.either(again, lambda: fresh.start(generator), lambda: secant)
            state.stalled = state.stalled | (ended & ~again)
        state.converged = (fresh.settled & ~overtaken).where(here, state.converged)
        state.secant, state.fresh = secant, fresh

    def _reweigh(self, state: AutoState, chosen: Tensor, misfit: Tensor) -> None:
        """Where the noise is unknown, take it to be as large as these `[trial, data]` misfits."""
        if self.groups is None:
            return
        weights = self.groups.weights(misfit / state.weighting)
        weights = weights.where((chosen & algebra.finite_rows(misfit))[:, None], state.weighting)
        factor, state.weights = weights / state.weighting, weights
        state.check = factor * state.check
        state.secant = state.secant and state.secant.scaled(factor)
        state.fresh = state.fresh and replace(state.fresh, best=state.fresh.best.scaled(factor))
        state.cloud = state.cloud and state.cloud.scaled(factor)
        state.pooled = state.pooled and state.pooled.scaled(factor)

    def _tell_cloud(self, state: AutoState, misfits: Tensor, generator: torch.Generator) -> None:
        assert state.cloud
        here = state.among(Search.CLOUD)
        misfits = misfits[:, : state.cloud.batch.shape[1]].where(here[:, None, None], math.nan)
        state.cloud = self.cloud.tell(state.cloud, misfits, state.check, generator)
        self._reweigh(state, here, state.check)
        state.estimate = state.cloud.centre.where(here[:, None], state.estimate)

    def _tell_pooled(self, state: AutoState, misfits: Tensor, generator: torch.Generator) -> None:
        assert state.pooled
        here, misfits = state.among(Search.POOLED), misfits[:, : state.pooled.points().shape[1]]
        state.pooled = _changed(
            state.pooled, here, lambda part, rows: part.learned(misfits[rows], state.check[rows])
        )
        self._reweigh(state, here, state.pooled.model.misfit)
        state.pooled = _changed(state.pooled, here, lambda part, _: part.planned(generator))
        state.estimate = state.pooled.model.centre.where(here[:, None], state.estimate)
        state.converged = state.pooled.settled.where(here, state.converged)
        state.enough = state.pooled.settled.where(here, state.enough)
        state.stalled = state.pooled.stuck.where(here, state.stalled)

    def _hand_over(self, state: AutoState, generator: torch.Generator) -> None:
        """Move trials on to the search that suits what their runs have shown."""
        secant, cloud, pooled = map(state.among, Search)
        if state.cloud and state.cloud.iteration <= self.cloud_until and cloud.any():
            return
        if not affordable(state.estimate.shape[1], state.check.shape[1]):
            assert state.cloud
            state.stalled = (state.cloud.waited >= self.cloud.patience - 1) & self.settles
            return
        if state.secant and secant.any():
            searching = secant & ~state.stalled
            lost = searching & state.secant.blinded()
            settling = searching & ~lost & (state.secant.ended | state.patchy)
            self._enter_pooled(state, settling, state.secant.stencil.noise, generator)
            self._enter_cloud(state, lost, generator)
        if state.cloud and cloud.any():
            exact = cloud & (state.cloud.measured < NOISY / 10) & ~state.patchy
            arrived = cloud & ~exact & self.cloud.arrived(state.cloud) & self.settles
            self._enter_pooled(state, arrived, state.cloud.noise, generator)
            self._enter_secant(state, exact)
        if state.pooled and pooled.any() and not state.secant:
            self._enter_secant(state, pooled & (state.pooled.noise < NOISY / 10) & ~state.patchy)

    def _enter_secant(self, state: AutoState, chosen: Tensor) -> None:
        if chosen.any():
            new = self.start_at(state.estimate, state.check.shape[1])
            state.secant = trialwise.where(chosen, new.secant, state.secant or new.secant)
            state.fresh = trialwise.where(chosen, new.fresh, state.fresh or new.fresh)
            _enter(state, chosen, Search.SECANT, UNCHANGED)

    def _enter_cloud(self, state: AutoState, chosen: Tensor, generator: torch.Generator) -> None:
        """Clouds grow in step, so only the first trials can begin one; later ones settle."""
        if not chosen.any():
            return
        if state.cloud:
            self._enter_pooled(state, chosen, state.cloud.noise, generator)
            return
        state.cloud = self.cloud.start(state.estimate, state.check.shape[1], generator)
        _enter(state, chosen, Search.CLOUD, state.source)

    def _enter_pooled(
        self, state: AutoState, chosen: Tensor, noise: Tensor, generator: torch.Generator
    ) -> None:
        if chosen.any() and (model := self._weighted_model(state)):
            new = Pooled.start(trialwise.mapped(model, Tensor.nan_to_num), noise, generator)
            state.pooled = trialwise.where(chosen, new, state.pooled or new)
            _enter(state, chosen, Search.POOLED, state.source)


def _enter(state: AutoState, chosen: Tensor, search: Search, source: Tensor | int) -> None:
    state.search, state.source = (
        state.search.where(~chosen, search),
        state.source.where(~chosen, source),
    )
    state.enough = state.enough & ~chosen
    state.converged, state.stalled = state.converged & ~chosen, state.stalled & ~chosen


def _blurred(secant: Secant) -> Tensor:
    """Whether noise may be what has ended a search."""
    return (secant.stencil.noise > NOISY) | (secant.stuck & (secant.loss_noise > 0.1))


def _changed(part: Part, chosen: Tensor, change: Callable[[Part, Tensor | slice], Part]) -> Part:
    """`part`, with `change` applied to the `[trial]` chosen rows alone."""
    if chosen.all():
        return change(part, slice(None))
    rows = chosen.nonzero()[:, 0]
    return trialwise.placed(part, rows, change(trialwise.select(part, rows), rows))


def _padded(values: Tensor, width: int, fill: float) -> Tensor:
    """`[trial, member, ...]` with exactly `width` members."""
    if values.shape[1] >= width:
        return values[:, :width]
    spare = values.new_full((len(values), width - values.shape[1], *values.shape[2:]), fill)
    return torch.cat([values, spare], 1)


def _asking(state: AutoState) -> AutoState:
    """Gather the next batch from the searches."""
    offers: list[tuple[Tensor, Tensor]] = []
    if state.secant and (here := state.among(Search.SECANT)).any():
        offers.append((state.secant.points(), state.secant.wanted() & here[:, None]))
    if state.cloud and (here := state.among(Search.CLOUD)).any():
        offers.append((state.cloud.batch, here[:, None].expand(state.cloud.batch.shape[:2])))
    if state.pooled and (here := state.among(Search.POOLED)).any():
        points = state.pooled.points()
        offers.append((points, here[:, None].expand(points.shape[:2])))
    width = max((points.shape[1] for points, _ in offers), default=1)
    batch = state.estimate[:, None].expand(-1, width, -1)
    wanted = torch.zeros_like(batch[..., 0], dtype=torch.bool)
    for points, asked in offers:
        asked = _padded(asked, width, False)
        batch, wanted = _padded(points, width, 0).where(asked[..., None], batch), wanted | asked
    return replace(state, batch=batch, wanted=wanted)
