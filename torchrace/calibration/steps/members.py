"""Fit maps by an ensemble, in which each member seeks the best fit to its own draws of the prior
and the noise (randomised maximum likelihood; Oliver, He and Reynolds 1996).

All members share one Jacobian J, which is regressed from their runs, and the prior's true
covariance C. A member that has moved by d, and has the misfit r and the noise ε, solves

    (J C Jᵀ + α R) δ = β J d - (1 - β) R λ - r - ε,

and takes d ← (1 - β) d + C Jᵀ δ and λ ← (1 - β) λ + δ. With β = 1 that is a Gauss-Newton step. A
smaller β keeps what earlier Jacobians have achieved, and corrects what the last run has missed.
The last round moves nothing, and verifies the members.
"""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchrace import seeds, trialwise
from torchrace.calibration.evidence import Ensemble
from torchrace.calibration.fit import Fit, Way
from torchrace.calibration.flags import Flag
from torchrace.calibration.maps.linear import Linearised, levels_for
from torchrace.calibration.maps.patches import NUMBERS_AT_ONCE, Patches, places_of
from torchrace.calibration.maps.sensitivity import Sensitivity
from torchrace.calibration.residuals.fitted import FittedErrors
from torchrace.calibration.steps.base import OneByOne
from torchrace.methods import algebra
from torchrace.problem.prior import PriorMap

MEMBERS, FEWEST_MEMBERS = 100, 10
"""Without a `batch_size` there are so many. Fewer than the second number give no error bars."""
ROUNDS, MOST_ROUNDS = 6, 14
"""Without `rounds` it takes the first number, and goes on while members that miss come closer."""
CLOSER = 0.9
"""They come closer if a round takes their RMSE below this share of what it was."""
RENEWED = {1: 0.2, 2: 0.5}
"""By the rounds that are left, this is β. The last steps are short, so that they hold."""
DAMPING = 0.5
"""α - 1 is this share of the mean square misfit, but for the last step."""
SAME_MAP = 1e-4
"""A finished run is that of a realisation if they differ by less than so many sds, as text may."""
KEPT_ROUNDS = 4
"""The regression takes the runs of so many rounds. Older ones were made too far away."""
FITS, STRAY = 1.5, 3.0
"""Members reproduce the data up to the first median RMSE. One with so many times that is
dropped."""


@dataclass
class Members:
    """Points are in the coordinates of the prior `by_entry`, and misfits are nominal."""

    points: Tensor  # [member, unknown]
    moves: Tensor  # [member, unknown]; this is d, in single precision.
    noise: Tensor  # [member, data], standard normal
    duals: Tensor  # [member, data]; this is λ.
    levels: Tensor  # [data], the root of R
    known: Tensor  # [member, data]: the misfits at the points; NaN until a run has given them
    rounds_left: int
    rmses: Tensor  # [round], the members' median
    verified: bool = False  # The points have been run, and move no more.
    surprise: float = 0.0  # `Linearised` describes these two.
    variance_left: float = 0.0
    places: Tensor | None = None  # [field, data, 3], where the observations lie in each map
    features: Tensor | None = None  # [round, member, feature]
    misfits: Tensor | None = None  # [round, member, data]
    variances: Tensor | None = None  # These are the last regression's.


@dataclass(frozen=True)
class FitMembers(OneByOne[Members]):
    """It works on the CPU, wherever the model runs. Its setting has the prior `by_entry`."""

    state_type = Members

    prior: PriorMap
    positions: Tensor  # [data, 3]; NaN along the axes that an observation has no position on
    size: int | None  # A round has room for so many runs.
    rounds: int | None
    finished: tuple[Tensor, Tensor]  # The `[run, ...]` points and misfits of the user's own runs
    _patches: list[Patches] = field(default_factory=list, compare=False)

    def applies(self, fit: Fit) -> Tensor:
        if not self.prior.fields:  # Without runs to spare, the search's result is worth more.
            return ~fit.measured & (fit.room >= ROUNDS * min(MEMBERS, self.size or MEMBERS) / 2)
        return (fit.room >= 2 * FEWEST_MEMBERS) | (len(self.finished[0]) > 0)

    def init(self, fit: Fit, generator: torch.Generator) -> Members:
        room, rounds = float(fit.room), ROUNDS if self.rounds is None else self.rounds
        given = max([len(self.finished[0]), *map(len, self.prior.realisations)])
        count = min(self.size or given or MEMBERS, given or math.inf)
        if rounds and not len(self.finished[0]):  # Realisations are kept, at the cost of rounds.
            count = min(count, max(FEWEST_MEMBERS, room / (min(2, rounds) if given else rounds)))
        count, generator = int(count), seeds.generator(generator.initial_seed())
        points, known = self._first_round(count, generator)
        noise = algebra.normal_like(known, generator)
        if self.rounds is None and known.isfinite().all():
            rounds -= 1
        rounds = int(min(rounds, room // count if room < math.inf else rounds))
        zeros, moves = torch.zeros_like(noise), torch.zeros_like(points, dtype=torch.float32)
        state = Members(
            points, moves, noise - noise.mean(0), zeros, 1 + zeros[0], known, rounds, zeros[0, :0]
        )
        return self._moved(state) if algebra.finite_rows(known).all() else state

    def _first_round(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Finished runs, then the realisations that have none, and draws for whatever is left."""
        flat, size = self.setting.prior, 1 + NUMBERS_AT_ONCE // self.prior.rank
        sizes = [len(part) for part in torch.arange(count).split(size)]
        points = torch.cat([flat.to_white(self.prior.sample(each, generator)) for each in sizes])
        points -= points.mean(0)
        ran, misfits = (part[:count] for part in self.finished)
        for span, maps in self.prior.standardised_realisations():
            gaps = torch.cdist(maps, ran[:, span]) / math.sqrt(maps.shape[1])
            maps = maps[~(gaps < SAME_MAP).any(1)][: count - len(ran)]
            points[len(ran) : len(ran) + len(maps), span] = maps
        points[: len(ran)] = ran
        known = points.new_full((count, self.setting.errors.count), math.nan)
        known[: len(ran)] = misfits
        return points, known

    def ask(self, state: Members, fit: Fit) -> tuple[Tensor, Tensor]:
        wanted = ~algebra.finite_rows(state.known) & (state.rounds_left > 0 and not state.verified)
        return state.points[None].to(fit.estimate), wanted[None].to(fit.measured)

    def tell(
        self, state: Members, fit: Fit, misfits: Tensor, generator: torch.Generator
    ) -> Members:
        state = trialwise.moved(state, "cpu") if misfits.is_cuda else state
        known = state.known.where(algebra.finite_rows(state.known)[:, None], misfits[0].cpu())
        state = replace(state, known=known, rounds_left=state.rounds_left - 1)
        if not state.rounds_left:
            rmse, before = _median_rmse(state), float(state.rmses[-1:].sum())
            extends = self.rounds is None and len(state.rmses) + 2 < MOST_ROUNDS
            if not (extends and FITS < rmse < CLOSER * before and fit.room >= 2 * len(known)):
                return replace(state, verified=True, rmses=_with_last_rmse(state))
            state.rounds_left = 2
        return self._moved(state)

    def _moved(self, state: Members) -> Members:
        """One step of every member, from its `known` misfits."""
        ran, blank = algebra.finite_rows(state.known), math.nan * state.known
        state = replace(state, rmses=_with_last_rmse(state))
        if ran.sum() < FEWEST_MEMBERS / 2:  # The last step has gone too far.
            moves, duals = state.moves / 2, state.duals / 2
            return replace(
                state, points=state.points - moves, moves=moves, duals=duals, known=blank
            )
        state, linear = self._linearised(state)
        changes, features = linear.changes(state.moves), state.features
        assert features is not None
        # A member whose run has failed goes by what the others' runs suggest.
        guesses = linear.sensitivity.of_features(linear.patches, features[-1])
        misfits = state.known.where(ran[:, None], guesses + (state.known - guesses)[ran].mean(0))
        innovation = (changes - misfits).mean(0)
        levels = levels_for(self.setting.errors.groups, linear.covariance, innovation, state.levels)
        renewed, last = RENEWED.get(state.rounds_left, 1.0), state.rounds_left <= 1
        damping = 1 if last else 1 + DAMPING * float((misfits / levels).square().mean(1).median())
        kept = (1 - renewed) * state.duals
        targets = renewed * changes - kept * levels**2 - misfits - levels * state.noise
        duals = torch.linalg.solve(linear.covariance + (damping * levels**2).diag(), targets.T).T
        steps = linear.steps(duals).sub_(state.moves, alpha=renewed)
        if last:
            state.surprise, state.variance_left = linear.judged(innovation, levels)
        state.moves, state.points = state.moves + steps.float(), steps.add_(state.points)
        return replace(state, duals=kept + duals, levels=levels, known=blank)

    def _linearised(self, state: Members) -> tuple[Members, Linearised]:
        flat, places = self.setting.prior, state.places
        if places is None:
            places = places_of(flat, self.positions, state.points, state.known)
        if not self._patches:
            self._patches.append(Patches.of(flat, places))
        patches = self._patches[0]
        features, misfits = patches.features(state.points)[None], state.known[None]
        if state.features is not None and state.misfits is not None:
            features = torch.cat([state.features, features])[-KEPT_ROUNDS:]
            misfits = torch.cat([state.misfits, misfits])[-KEPT_ROUNDS:]
        found = Sensitivity.of(patches, features, misfits, state.levels, state.variances)
        state = replace(state, features=features, misfits=misfits, variances=found.variances)
        return replace(state, places=places), Linearised(self.prior, patches, found)

    def finish(self, state: Members, fit: Fit) -> Fit:
        state = trialwise.moved(state, fit.flags.device) if fit.flags.is_cuda else state
        rmses = algebra.rms(state.known / state.levels).nan_to_num(math.inf, math.inf)
        sound = rmses <= STRAY * max(1.0, _median_rmse(state)) if state.verified else rmses > 0
        if (sound := sound & (rmses.isfinite() | (not state.verified))).sum() < 2:
            return fit
        prior = (
            trialwise.moved(self.setting.prior, fit.flags.device)
            if fit.flags.is_cuda
            else self.setting.prior
        )
        shares, everyone = sound[None] / sound.double().sum(), torch.ones_like(fit.measured)
        figures = (fit.room.new_tensor([v]) for v in (state.surprise, state.variance_left))
        fit = fit.changed(
            draws=state.points[None],
            shares=shares,
            way=torch.full_like(fit.way, Way.MEMBERS),
            measured=everyone,
            errors=FittedErrors.of_levels(state.levels[None], len(self.setting.groups)),
            ensemble=Ensemble(state.rmses[None], *figures),
        ).at(prior, ~fit.rmse.isfinite(), shares @ state.points)  # A search's estimate stands.
        missing = state.verified and not (
            _median_rmse(state) <= FITS and sound.double().mean() > 1 / 2
        )
        fit = fit.flagged(Flag.UNCHECKED, everyone & (not state.verified))
        return fit.flagged(Flag.MEMBERS_MISS_DATA, everyone & missing)


def _median_rmse(state: Members) -> float:
    return float(algebra.rms(state.known / state.levels).nanmedian().nan_to_num(math.inf))


def _with_last_rmse(state: Members) -> Tensor:
    return torch.cat([state.rmses, state.rmses.new_tensor([_median_rmse(state)])])
