"""Look for other minima: always where runs are cheap, and otherwise where there is a reason.

Draws of the prior are screened, and plain Levenberg-Marquardt steps descend from the best that lie
apart, all in one batch. A difference is a share of the trust radius long, so that a descent steps
over thresholds while it is far from its end (implicit filtering; Kelley 2011). If the descents of a
cheap model disagree on the best minimum, a population evolves, and its best member descends too.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrace import seeds, trialwise
from torchrace.calibration.diagnosis.estimate import sides_at_bounds
from torchrace.calibration.diagnosis.search import APART, CONVERGED_WITHIN, RIVAL
from torchrace.calibration.evidence import Rivals
from torchrace.calibration.fit import Fit, Way
from torchrace.calibration.flags import Flag
from torchrace.calibration.posterior.sampler import batch_size
from torchrace.calibration.residuals.inference import as_searched
from torchrace.calibration.steps.base import OneByOne, all_of
from torchrace.calibration.steps.errors import runs_to_refit
from torchrace.calibration.steps.evolution import MOST_GENERATIONS, Population, members
from torchrace.calibration.steps.sampling import FEWEST_BATCHES
from torchrace.calibration.stopping import MOST_LOOKED_AT
from torchrace.methods import algebra
from torchrace.methods.auto.multistart import unexplained
from torchrace.methods.auto.stencil import FIRST_STEP, NO_NOISE
from torchrace.methods.local import SETTLED, GaussNewton, LocalModel

MOST_NUMBERS = 2**24
"""A batch has at most so many outputs."""
SCREENED, SCREENED_IF_DEAR = 64, 8
"""So many draws are screened for each unknown; of a dear model, for each restart too."""
STARTS, STARTS_IF_DEAR = 16, 3
"""At most so many descend."""
GOOD_SHARE = 0.2
"""Only this share of the runs with the least loss can show a dear model's other minimum."""
MIRRORED = 1.5
"""An estimate at a bound starts again so many prior sds toward the other one."""
FLAT = 1.0
"""A parameter is on a plateau if one prior sd of it changes the loss by less than this."""
FIRST_RADIUS, LONGEST_STEP, SHORTEST_STEP = 0.5, 1.5, 1e-6
"""These are in prior sds. A long first step would roll off a plateau's edge to the prior's
centre."""
DIFFERENCE, SHORTER, RETRIES = 0.1, 0.3, 2
"""A difference is the first share of the radius. A failed step shrinks by the second factor, and
after so many of them the Jacobian is measured again."""
AGREEING = 3
"""A minimum is taken for the best if so many searches end about as low."""
NEGLIGIBLE = 0.005
"""A population has settled once its losses differ by this share of the sum of squares."""
MOST_ROUNDS = 40
"""A descent that has not ended by then is left where it is."""


@dataclass
class Descents:
    """The first dimension counts the starts, and misfits are nominal."""

    model: LocalModel  # This is at the best point so far.
    losses: Tensor
    steps: Tensor  # [unknown], from there to the point that is run next
    radii: Tensor
    failures: Tensor
    going: Tensor


@dataclass
class Looking:
    screened: Tensor  # [point, unknown]; these are due unless the descents have begun.
    descents: Descents | None = None
    rounds: int = 0
    population: Population | None = None
    evolving: bool = False


@dataclass(frozen=True)
class LookElsewhere(OneByOne[Looking]):
    state_type, spends = Looking, True

    searched: bool  # The search was free to find the best fit, and not told where to stop.
    restarts: int
    table: Tensor  # [run, unknown + 1]: the user's finished runs, and their losses

    def applies(self, fit: Fit) -> Tensor:
        if self.setting.prior.has_functions or fit.unknowns > MOST_LOOKED_AT:
            return torch.zeros_like(fit.measured)
        able = (
            fit.whole & ~fit.noisy & ~fit.scatters & (fit.room >= 2 * runs_to_refit(fit.unknowns))
        )
        if not self.searched or self.setting.cheap or len(self.table):
            return able & (self.searched | (fit.asked == Way.SAMPLED))
        return able & (self._lavish(fit) | self._lost(fit) | self._sides(fit).any(1))

    def _lavish(self, fit: Fit) -> Tensor:
        return (fit.asked == Way.SAMPLED) | self.setting.cheap

    def _lost(self, fit: Fit) -> Tensor:
        """A poor fit on a plateau, or one that the user has spent restarts on."""
        misfit = fit.model.misfit
        if not (poor := unexplained(misfit, misfit**0, self.setting.errors.groups)).any():
            return poor
        flat = (fit.model.jacobian * fit.errors.weights[..., None]).square().sum(1) < FLAT
        return poor & (flat.any(1) | (self.restarts > 1))

    def _sides(self, fit: Fit) -> Tensor:
        """`[trial, unknown]`: -1 or 1 for those at a bound."""
        prior = self.setting.prior
        if prior.bounds is None or not prior.independent:
            return torch.zeros_like(fit.estimate)
        sd = fit.colour(prior, fit.linear.root).norm(dim=1)
        # With one bound there is no other end to try.
        ranged = prior.bounds.lower.isfinite() & prior.bounds.upper.isfinite()
        return (sides_at_bounds(prior, fit.parameters, sd) * ranged)[:, prior.sd > 0]

    def _unsettled(self, fit: Fit) -> Tensor:
        """A cheap model's search may have been handed over before its end."""
        return (fit.linear.decrement > SETTLED) & self.setting.cheap

    def _affordable(self, fit: Fit) -> int:
        """So many runs may go into a batch, and still leave enough for the later steps."""
        sampling = FEWEST_BATCHES * batch_size(fit.unknowns) * (fit.asked == Way.SAMPLED)
        spare = fit.room - runs_to_refit(fit.unknowns) - sampling
        return int(spare.clamp(0, MOST_NUMBERS / self.setting.errors.count))

    def init(self, fit: Fit, generator: torch.Generator) -> Looking:
        each = (
            SCREENED
            if self._lavish(fit)
            else SCREENED_IF_DEAR * self.restarts * int(self._lost(fit))
        )
        count = min(each * (fit.unknowns + 1), self._affordable(fit) // 2)
        points = seeds.even_normal(count, fit.unknowns, generator.initial_seed()).to(fit.estimate)
        return Looking(points) if count else self._begun(points, points[:, 0], fit)

    def _begun(self, points: Tensor, losses: Tensor, fit: Fit) -> Looking:
        best, sides, unknowns = fit.model.centre, self._sides(fit), fit.unknowns
        known = torch.cat([self.table.to(points), torch.cat([points, losses[:, None]], 1)])
        known = known[algebra.finite_rows(known)]
        points = known[known[:, -1].argsort(), :-1]
        most = STARTS if self._lavish(fit) else STARTS_IF_DEAR * self.restarts
        good = points[: math.ceil(GOOD_SHARE * len(points))][: STARTS * SCREENED]
        apart = _lowest_nearby(good, torch.cat([best, points]))
        starts = [best.where(sides == 0, -MIRRORED * sides)[sides.any(1)], good[apart]]
        starts.insert(0, best[self._unsettled(fit)])
        starts += [good[~apart]] if self._lavish(fit) else []
        # A budget has to last several rounds.
        most = min(most, self._affordable(fit) // (RETRIES * runs_to_refit(unknowns)))
        return Looking(points[:0], self._descents(torch.cat(starts)[:most]))

    def _descents(self, start: Tensor) -> Descents:
        ones = torch.ones_like(start[:, 0])
        model = LocalModel.flat(start, self.setting.errors.count)
        return Descents(model, math.inf * ones, 0 * start, FIRST_RADIUS * ones, 0 * ones, ones > 0)

    def _stencils(self, descents: Descents, fit: Fit) -> tuple[Tensor, Tensor]:
        """The `[start, 1 + unknown, unknown]` points, and the `[start, unknown]` differences."""
        points = descents.model.centre + descents.steps
        shortest = torch.where(fit.scatter < NO_NOISE, SHORTEST_STEP, FIRST_STEP)
        lengths = (DIFFERENCE * descents.radii).maximum(shortest)[:, None]
        differences = lengths.copysign(-points)
        offsets = torch.cat([0 * points[:, None], differences.diag_embed()], 1)
        return points[:, None] + offsets, differences

    def ask(self, state: Looking, fit: Fit) -> tuple[Tensor, Tensor]:
        if state.descents is None:
            return all_of(state.screened[None])
        if state.evolving and state.population:
            return all_of(state.population.trials[None])
        points = self._stencils(state.descents, fit)[0][state.descents.going].flatten(0, 1)
        return all_of(
            points[None], state.rounds < MOST_ROUNDS and len(points) <= self._affordable(fit)
        )

    def tell(
        self, state: Looking, fit: Fit, misfits: Tensor, generator: torch.Generator
    ) -> Looking:
        if state.descents is None:
            return self._begun(state.screened, self._loss(state.screened, misfits[0]), fit)
        if state.evolving:
            return self._evolved(state, fit, misfits[0], generator)
        left, runs = MOST_ROUNDS - state.rounds, misfits[0].unflatten(0, (-1, fit.unknowns + 1))
        least = state.descents.losses.min().minimum(self._loss(fit.model.centre, fit.model.misfit))
        descents = trialwise.changed(
            state.descents,
            state.descents.going,
            lambda part, _: self._stepped(part, fit, runs, least, left),
        )
        state = replace(state, descents=descents, rounds=state.rounds + 1)
        ended = state.rounds == MOST_ROUNDS or not descents.going.any()
        if not (ended and state.population is None and self._is_rough(descents, fit)):
            return state
        points = seeds.even_normal(members(fit.unknowns), fit.unknowns, generator.initial_seed())
        points = points.to(fit.estimate)
        population = Population(points, math.inf + points[:, 0], points)
        return replace(state, population=population, evolving=True)

    def _is_rough(self, descents: Descents, fit: Fit) -> bool:
        own = self._loss(fit.model.centre, fit.model.misfit)
        returned = ~_apart(fit.linear, descents.model.centre)
        losses = torch.cat([own, descents.losses.where(~returned, descents.losses.minimum(own))])
        ample = self._affordable(fit) >= members(fit.unknowns)
        ample &= bool(fit.room > 2 * MOST_GENERATIONS * members(fit.unknowns))
        return (
            self.setting.cheap and ample and int((losses < losses.min() + RIVAL).sum()) < AGREEING
        )

    def _evolved(
        self, state: Looking, fit: Fit, misfits: Tensor, generator: torch.Generator
    ) -> Looking:
        assert state.population and state.descents
        population = state.population.told(self._loss(state.population.trials, misfits), generator)
        if not population.has_ended(max(fit.unknowns, NEGLIGIBLE * self.setting.errors.count)):
            return replace(state, population=population)
        start = self._descents(population.points[population.losses.argmin()][None])
        ended = replace(state.descents, going=torch.zeros_like(state.descents.going))
        descents = trialwise.mapped(ended, lambda *both: torch.cat(both), start)
        return Looking(state.screened, descents, 0, population)

    def _loss(self, points: Tensor, misfits: Tensor) -> Tensor:
        return self.setting.errors.loss(points, misfits).nan_to_num(math.inf, math.inf)

    def _linear(self, model: LocalModel) -> GaussNewton:
        groups = self.setting.errors.groups
        return (model.scaled(groups.weights(model.misfit)) if groups else model).gauss_newton()

    def _stepped(self, old: Descents, fit: Fit, runs: Tensor, least: Tensor, left: int) -> Descents:
        """From `[start, 1 + unknown, data]` misfits, with so many rounds `left`."""
        points, differences = self._stencils(old, fit)
        slopes = ((runs[:, 1:] - runs[:, :1]) / differences[..., None]).nan_to_num(0.0, 0.0, 0.0)
        losses, lengths = self._loss(points[:, 0], runs[:, 0]), old.steps.norm(dim=1)
        taken = (losses < old.losses) | ((lengths == 0) & losses.isfinite())
        model = trialwise.where(taken, LocalModel(points[:, 0], runs[:, 0], slopes.mT), old.model)
        radii = (2 * lengths).clamp(max=LONGEST_STEP).where(taken, SHORTER * lengths)
        radii, failures = radii.where(lengths > 0, old.radii), (old.failures + 1) * ~taken
        linear, losses = self._linear(model), losses.where(taken, old.losses)
        steps = linear.step(linear.damping(radii)) * (failures < RETRIES)[:, None]
        # Neither its pace nor its own Jacobian would bring a hopeless one near the best.
        reach = (left * (old.losses - losses)).maximum(linear.decrement)
        hopeless = taken & (lengths > 0) & (losses - reach > least + 2 * RIVAL)
        returned = ~_apart(fit.linear, model.centre) & (losses > least) & ~self._unsettled(fit)
        ended = (linear.decrement < SETTLED) | (radii < SHORTEST_STEP) | losses.isinf()
        return Descents(model, losses, steps, radii, failures, ~(ended | hopeless | returned))

    def finish(self, state: Looking, fit: Fit) -> Fit:
        if state.descents is None or not (ran := state.descents.losses.isfinite()).any():
            return fit
        before = replace(fit.model, jacobian_noise=None)
        models = trialwise.mapped(
            before, lambda *both: torch.cat(both), trialwise.only(state.descents.model, ran)
        )
        losses, linear = self._loss(models.centre, models.misfit), self._linear(models)
        # The search's own estimate has been refined, so it stays unless another is clearly better.
        best = int(torch.cat([losses[:1] - CONVERGED_WITHIN, losses[1:]]).argmin())
        if best or self._unsettled(fit):
            model, everyone = trialwise.select(models, [best]), torch.ones_like(fit.measured)
            errors = as_searched(self.setting, model.misfit)
            fit = fit.changed(model=model, errors=errors, relocated=everyone)
            fit = fit.at(self.setting.prior, everyone, model.centre)
        rivals = _rivals(linear, losses, best)
        return fit.changed(rivals=rivals).flagged(Flag.RIVAL_MINIMUM, rivals.count > 0)


def _lowest_nearby(good: Tensor, points: Tensor) -> Tensor:
    """Which `[good, unknown]` points beat their nearest neighbours (Törn and Viitanen 1992).

    The `points` are in the order of their losses: the estimate, the good ones, and the rest.
    """
    count = min(len(points), 2 * points.shape[1] + 3)
    nearest = torch.cdist(good, points).topk(count, largest=False).indices
    return nearest.amin(1) > torch.arange(len(good), device=good.device)


def _apart(linear: GaussNewton, points: Tensor) -> Tensor:
    """Whether `[point, unknown]` ones lie beyond this one posterior."""
    squares = linear.squared_length(points - linear.mean[:, None])[0]
    return squares.sqrt() > APART + math.sqrt(points.shape[1])


def _rivals(linear: GaussNewton, losses: Tensor, best: int) -> Rivals:
    """The distinct minima that hold a notable share, by Laplace's approximation of each."""
    deviances = losses + 2 * linear.singular_values.log().sum(1)
    open_ = (deviances < deviances[best] + RIVAL) & (linear.decrement < SETTLED)
    found = [best]
    while (open_ := open_ & _apart(trialwise.select(linear, found[-1:]), linear.mean)).any():
        found.append(int(deviances.where(open_, math.inf).argmin()))
    others = losses.new_tensor(found[1:]).long()
    return Rivals(
        linear.mean[others][None], linear.root[others][None], others.new_tensor([len(others)])
    )
