"""A posterior from an emulator of the misfit, and the runs that would improve it most.

The emulator's error, measured on runs that were left out, is one more term of the errors. So the
posterior stays wide where the emulator is unsure, and the next runs go there.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchrace import seeds, trialwise
from torchrace.calibration.posterior.tempering import FEW_PARTICLES, tempered
from torchrace.calibration.residuals import inference
from torchrace.calibration.residuals.fitted import FittedErrors
from torchrace.calibration.setting import Setting
from torchrace.emulation import scales
from torchrace.emulation.emulator import FEWEST_RUNS
from torchrace.emulation.process import GaussianProcess
from torchrace.methods import algebra
from torchrace.methods.local import LocalModel
from torchrace.problem.prior import PriorMap

BEST_RUNS = 700
"""The emulator is fitted to so many of the runs with the least loss."""
MOST_COMPONENTS = 100
"""Later components of the misfit are mostly the emulator's error."""
RUNS_PER_COMPONENT = 2
"""The errors' covariance needs so many runs for each component."""
ALREADY_STATED = 0.5
"""Stated noise has to cover a model's scatter, so this share of it is not added again."""
NEAR_LOSS = 1e4
"""Near a known best fit, runs whose loss is higher by more than this would only mislead."""
MISSED = 100
"""Runs count too if they miss by no more than so many times what the last round typically did."""
NEAR_NOISY, SMOOTH = 4.0, 2.0
"""Of a noisy model, runs count up to so many standard errors beyond a typical draw. Its kernels are
at least so many times as long as that draw, or they would take its noise for detail."""
MOVES, MOVES_IF_EXACT = 5, 15
"""The sampler makes so many moves at each stage. An exact model's valleys are thinner."""
ROUGH = 1.0
"""An emulator that errs by more than so many noise variances is only sampled to aim the next
runs."""
START_WIDTH, START_WIDTH_IF_SURE = 2.0, 6.0
"""Near a known best fit, sampling starts so many times as wide as the last round's draws. An exact
emulator that is sure there starts wider, or it would miss the far ends of a curved valley."""
WIDEST_START = 1.2
"""That is not taken beyond so many of the prior's sds."""
REACH = 1.25
"""New runs are chosen among draws that are moved out by this factor, to see the tails too."""
CANDIDATE_JITTER, SAFE = 1e-3, 0.8
"""A candidate moves by the first share of an sd, and should succeed with the second probability."""
INNER = 0.8
"""A noisy model is run within this share of the candidates, where a smooth emulator holds."""
CANDIDATES = 600
"""They are chosen among so many, or four times their own number."""
CONFIRMING_CHANGE = 0.13
"""A round confirms the last if it moves no mean or width by more than this share of an sd."""
UNLIKELY = 0.2
"""A mean that is less probable than this share of the draws lies off the posterior's valley."""
UNDERRATED = 2.0
"""Sampling is repeated if the emulator is so many times less sure at the draws than was assumed."""
BEYOND, MOSTLY = 0.1, 0.25
"""A posterior leaves the table if the second share of it lies the first share of its range out."""
ROUNDING = 1e-6
"""A fixed value that a table has rounded by this share is still that value."""
TIED = 0.01
"""A blend of columns with less than this share of the widest one's spread has not been varied."""
SURE, SURE_IF_EXACT = 0.25, 0.03
"""A confirming round also leaves the emulator no more than this share of the noise's variance.
What is left is in the error bars."""
FEWEST_AIMED = 40
"""Once so many runs were chosen from a posterior, they alone measure the emulator's error."""
BEST_SHARE, FEWEST_BEST = 1 / 3, 60
"""Until then, this share of the runs with the least loss do so, but no fewer than so many."""
NEAREST = 5
"""Whether a point would fail is judged by so many of the nearest runs."""


@dataclass
class Emulation:
    """All is in whitened unknowns and nominal misfits."""

    points: Tensor  # [run, unknown]
    misfits: Tensor  # [run, data]; NaN where a run failed
    due: Tensor  # [run, unknown]
    rounds_left: int
    stops_early: bool  # Otherwise the user has asked for all of those rounds.
    # Near a known best fit: its centre, and then the rows of a root of its linear posterior.
    frame: Tensor | None = None
    draws: Tensor | None = None  # [draw, unknown]
    sure_draws: Tensor | None = None  # These are of the latest round that was not `ROUGH`.
    # Without a search, the emulator gives these too. The model's centre is the estimate.
    model: LocalModel | None = None
    errors: FittedErrors | None = None
    error_variances: Tensor | None = None  # [data], of the emulator within the posterior
    doubt: float = math.inf  # This is that error over the noise, where it moves the fit.
    skill: float = 0.0  # This is R² on runs that were left out.
    rough_rounds: int = 0  # The doubt has exceeded `ROUGH` for so many rounds in a row.
    confirmed: bool = False
    ended: bool = False
    beyond: Tensor | None = None  # In these `[n_u]` the posterior leaves the runs' range.
    narrowings: Tensor | None = None  # [round, n_u]
    unaimed: int = sys.maxsize  # So many of the first runs were not chosen from a posterior.
    granted: int | None = None  # It began with so many rounds left; the limit may be raised later.
    # These are the first `[run, n_u]` physical values, if the prior could not give them all. The
    # `points` of such runs are the nearest that it can.
    given: Tensor | None = None

    @property
    def local(self) -> bool:
        """Whether the emulator covers the surroundings of a known best fit, and not the prior."""
        return self.frame is not None

    def told(self, misfits: Tensor) -> Self:
        points, misfits = torch.cat([self.points, self.due]), torch.cat([self.misfits, misfits])
        return replace(self, points=points, misfits=misfits, rounds_left=self.rounds_left - 1)


@dataclass
class Surrogate:
    """The posterior that the runs so far give."""

    runs: Emulation
    setting: Setting  # Its prior has the directions that have joined.
    exact: bool
    negligible: float = 0.0  # A component of the nominal misfit below this size is left out.
    last: bool = True  # No further round will follow.

    @property
    def prior(self) -> PriorMap:
        return self.setting.prior

    @cached_property
    def chosen(self) -> Tensor:
        """The indices of the runs that the emulator is fitted to."""
        points, misfits = self.runs.points, self.runs.misfits
        sound = algebra.finite_rows(misfits) if self.runs.local else scales.usable(misfits)
        losses = self.setting.errors.loss(points, misfits.nan_to_num(0.0)).where(sound, math.inf)
        order = losses.nan_to_num(math.inf).argsort()[: min(int(sound.sum()), BEST_RUNS)]
        if self.runs.local and not self.exact:  # A choice by loss would keep the lucky runs.
            distances = self._features(points[order]).norm(dim=1)
            order = order[distances < NEAR_NOISY + math.sqrt(points.shape[1])]
        elif self.runs.local and len(order):
            # In a thin valley that curves, most runs miss the floor, and yet they show where it is.
            latest = losses[-len(self.runs.due) :].median().nan_to_num(0.0, 0.0) - losses[order[0]]
            near = int(
                (losses[order] < losses[order[0]] + max(NEAR_LOSS, MISSED * float(latest))).sum()
            )
            order = order[: max(near, FEWEST_RUNS)]
            order = order[scales.distinct(self._features(points[order]))]
        return order

    def _features(self, white: Tensor) -> Tensor:
        if (frame := self.runs.frame) is not None:
            return (white - frame[0]) @ frame[1:].inverse()
        if self.runs.given is None and not (self.prior.bounds and self.prior.independent):
            return white
        u = self.prior.from_white(white)
        return self._smooth(self.prior.to_physical(u), u)

    @cached_property
    def _physical(self) -> Tensor:
        """The `[n_u]` unknowns that are emulated by their physical values.

        Between two bounds a model is smoother in those, and beyond a bound there are no others.
        """
        if (bounds := self.prior.bounds) is None:
            return torch.ones_like(self.prior.sd).bool()
        between = bounds.lower.isfinite() & bounds.upper.isfinite()
        if (given := self.runs.given) is None:
            return between
        return between | ((given <= bounds.lower) | (given >= bounds.upper)).any(0)

    def _smooth(self, values: Tensor, u: Tensor) -> Tensor:
        """`[m, input]`, from the same points in physical and in Gaussian coordinates."""
        bounds, given, varied = self.prior.bounds, self.runs.given, self.prior.sd > 0
        if given is not None:
            varied = varied | ~given.isclose(self.prior.to_physical(self.prior.mean)).all(0)
        return (bounds.scaled(values) if bounds else values).where(self._physical, u)[:, varied]

    @cached_property
    def _run_features(self) -> Tensor:
        features = self._features(self.runs.points)
        if (given := self.runs.given) is None:
            return features
        within = self.prior.to_physical(self.prior.mean).where(self._physical, given)
        own = self._smooth(given, self.prior.to_gaussian(within))
        return torch.cat([own, features[len(given) :]])

    @cached_property
    def _scale(self) -> scales.Scale:
        return scales.Scale.of(self._run_features[self.chosen], False)

    def inputs(self, white: Tensor) -> Tensor:
        return self._scale(self._features(white))

    @cached_property
    def process(self) -> GaussianProcess:
        misfits = scales.filled(self.runs.misfits[self.chosen])
        points = self._run_inputs[self.chosen]
        if self.runs.local and not self.exact:
            return GaussianProcess.fit(
                points, misfits, SMOOTH * math.sqrt(points.shape[1]), local=True
            )
        return GaussianProcess.fit(points, misfits, least=self.negligible, local=self.runs.local)

    def log_success(self, inputs: Tensor) -> Tensor:
        """The logarithm of the `[m]` probability that a run there does not fail."""
        # Where runs fail at random, the nearest ones say nothing, and nothing is ruled out.
        if not ((failed := self._failed).any() and self._failures_cluster):
            return inputs.new_zeros(len(inputs))
        distances = torch.cdist(inputs, self._run_inputs)
        distances, nearest = distances.topk(min(NEAREST, len(failed)), largest=False)
        shares = (-4 * distances.clamp_min(1e-12).log()).softmax(1)
        return (1 - (shares * failed[nearest]).sum(1)).clamp_min(1e-3).log()

    @cached_property
    def _run_inputs(self) -> Tensor:
        return self._scale(self._run_features)

    @cached_property
    def _failed(self) -> Tensor:
        return ~self.runs.misfits.isfinite().any(1)

    @cached_property
    def _failures_cluster(self) -> bool:
        failed, inputs = self._failed, self._run_inputs
        nearest = torch.cdist(inputs[failed], inputs).topk(2, largest=False).indices[:, 1]
        share = float(failed.double().mean())
        chance = share + 2 * math.sqrt(share * (1 - share) / len(nearest))
        return float(failed[nearest].double().mean()) > chance

    @cached_property
    def _near(self) -> Tensor:
        """The places in `chosen` of the runs that err as points of the posterior would."""
        aimed = self.chosen >= self.runs.unaimed
        if self.runs.local:
            return torch.arange(len(aimed))
        if aimed.sum() >= FEWEST_AIMED:
            return aimed.nonzero()[:, 0]
        # They are in order of their loss, and a run that is far off errs in ways of its own.
        return torch.arange(len(aimed))[: max(int(BEST_SHARE * len(aimed)), FEWEST_BEST)]

    @cached_property
    def typical_doubt(self) -> Tensor:
        """Within the posterior, as far as that is known."""
        if self.runs.draws is None:
            # A point between two levels is nearer to them than a level that is left out whole.
            return (1 / self.process.inverse_root.square().sum(0))[self._near].mean()
        return self.process.doubt(self.inputs(self.runs.draws)).mean()

    def density(self, fitted: FittedErrors) -> "_Density":
        process = self.process
        count = min(len(process.basis), MOST_COMPONENTS, len(self.chosen) // RUNS_PER_COMPONENT + 1)
        count = max(count, min(len(process.basis), self.runs.points.shape[1] + 1))
        basis = fitted.mixed(process.basis[:count] * fitted.weights)
        plane, loadings = torch.linalg.qr(basis.T)
        errors = process.optimism * process.errors[:, :count] / process.error_sizes.sqrt()[:, None]
        measured = _covariance(errors, self._near)
        variances, axes = torch.linalg.eigh(loadings @ measured @ loadings.T)
        nuggets = (axes.T @ loadings).square() @ process.nuggets[:count]
        covered = nuggets.clamp(max=ALREADY_STATED)
        if self.runs.local:  # The scatter that a search has met is left to the stated noise.
            nuggets = covered = variances.clamp_min(0) * (
                0 if self.exact else process.reference.nugget
            )
        offset = fitted.whiten(process.mean[None])[0] @ plane @ axes
        return _Density(self, offset, loadings.T @ axes, variances.clamp_min(0), nuggets, covered)

    def linearised(self, draws: Tensor, centre: Tensor) -> LocalModel:
        """The emulator's misfit at the `centre`, with its mean Jacobian over the draws."""
        scores = self.process.scores(self.inputs(draws))
        slopes = torch.linalg.lstsq(draws - draws.mean(0), scores - scores.mean(0)).solution
        misfit = self.process(self.inputs(centre[None]))[0]
        return LocalModel(centre, misfit, (slopes @ self.process.basis).T)

    def _sampled(self, density: "_Density", generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """The draws, and their most typical point: the mean, unless that lies off the valley."""
        if self.runs.frame is None:
            ones = torch.ones_like(self.runs.points[0])
            draws = tempered(density, 0 * ones, ones.diag(), MOVES, generator)
        else:
            draws = self._drawn_near(self.runs.frame, density, generator)
        levels = density(candidates := torch.cat([draws.mean(0)[None], draws]))
        distances = ((candidates - candidates[0]) / draws.std(0)).norm(dim=1)
        likely = levels >= levels.quantile(UNLIKELY)
        return draws, candidates[distances.where(likely, math.inf).argmin()]

    def _drawn_near(self, frame: Tensor, density: "_Density", generator: torch.Generator) -> Tensor:
        mean, root, near = frame[0], frame[1:], self.runs.draws
        if near is None:
            near = design(FEW_PARTICLES, mean, root, generator)
        else:
            mean = near.mean(0)
            root = torch.linalg.qr(torch.cat([(near - mean) / math.sqrt(len(near)), root / 4])).R
        if not self.last and density.doubt(near) > ROUGH:
            return tempered(density, mean, START_WIDTH * root, MOVES, generator, FEW_PARTICLES)
        if not self.exact:
            return tempered(density, mean, START_WIDTH * root, MOVES, generator)
        _, sds, axes = torch.linalg.svd(root)
        sds = (START_WIDTH * sds).maximum((START_WIDTH_IF_SURE * sds).clamp(max=WIDEST_START))
        return tempered(density, mean, sds[:, None] * axes, MOVES_IF_EXACT, generator)

    def over_the_prior(self, generator: torch.Generator) -> Emulation:
        """Without a search, the emulator also gives the estimate, its Jacobian and the errors.

        Those are inferred at a first posterior, and a second one allows for them.
        """
        point, misfits = self.runs.points[self.chosen[0]], self.runs.misfits[self.chosen]
        model = replace(LocalModel.flat(point, misfits.shape[1]), misfit=scales.filled(misfits)[0])
        density = self.density(errors := self._errors(inference.levelled, model))
        draws, best = self._sampled(density, generator)
        model, there = self.linearised(draws, best), self.process.doubt(self.inputs(draws)).mean()
        if unsure := bool(there > UNDERRATED * self.typical_doubt):
            self.typical_doubt = there
        if unsure or any(group.statement.open for group in self.setting.groups):
            density = self.density(errors := self._errors(inference.inferred, model))
            draws, best = self._sampled(density, generator)
            model = self.linearised(draws, best)
        errors = errors if errors.inferred else self._errors(inference.levelled, model)
        found = self._judged(density, draws)
        return replace(found, model=model, errors=errors, beyond=self._beyond(draws))

    def _errors(self, infer: Callable[..., FittedErrors], model: LocalModel) -> FittedErrors:
        return trialwise.select(
            infer(self.setting, trialwise.alone(model), model.loss.new_zeros(1)), 0
        )

    def near_the_fit(self, fitted: FittedErrors, generator: torch.Generator) -> Emulation:
        """The search's estimate stands, and so do the errors that were found there."""
        density = self.density(fitted)
        return self._judged(density, self._sampled(density, generator)[0])

    def _judged(self, density: "_Density", draws: Tensor) -> Emulation:
        runs, process = self.runs, self.process
        doubt, errors = process.doubt(self.inputs(draws)).mean(), process.errors @ process.basis
        narrowing = (self.prior.sd / self.prior.from_white(draws).std(0)).nan_to_num(1.0)[None]
        unexplained = (process.optimism * errors).square().mean(0).sum()
        found = replace(
            runs,
            unaimed=min(runs.unaimed, len(runs.points)),
            draws=draws,
            narrowings=narrowing
            if runs.narrowings is None
            else torch.cat([runs.narrowings, narrowing]),
            error_variances=doubt * (errors.square() / process.error_sizes[:, None]).mean(0),
            doubt=density.doubt(draws),
            skill=1 - float(unexplained / process.basis.square().sum()),
        )
        found.rough_rounds = runs.rough_rounds + 1 if found.doubt > ROUGH else 0
        found.sure_draws = runs.sure_draws if found.rough_rounds else draws
        found.confirmed = (
            runs.draws is not None
            and _moved(runs.draws, draws) < CONFIRMING_CHANGE
            and found.doubt < (SURE_IF_EXACT if self.exact else SURE)
        )
        return found

    def _beyond(self, draws: Tensor) -> Tensor:
        values, known = (
            self.prior.to_physical(self.prior.from_white(white))
            for white in (draws, self.runs.points)
        )
        if (given := self.runs.given) is not None:
            known = torch.cat([given, known[len(given) :]])
        known = known[self.chosen]
        low, high = known.aminmax(dim=0)
        margin = BEYOND * (high - low) + ROUNDING * high.abs()
        outside = ((values < low - margin) | (values > high + margin)).double().mean(0) > MOSTLY
        # Columns that are tied to each other leave a blend of them without any range.
        _, sizes, blends = torch.linalg.svd(
            scales.Scale.of(known, False)(known), full_matrices=False
        )
        tied = (blends[sizes < TIED * sizes.max()].abs() > TIED**0.5).any(0) & (high > low)
        independent = self.prior.independent and len(known) > known.shape[1]
        return outside | (tied & independent)

    def next_runs(self, draws: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """Where the emulator is least sure within the posterior."""
        size = max(CANDIDATES, 4 * count)
        first, second, third = draws[torch.randint(len(draws), (3, size), generator=generator)]
        # Resampling has left copies among the draws, and no run should be made twice.
        candidates = first + CANDIDATE_JITTER * (second - third)
        if not self.exact:
            candidates = draws.mean(0) + REACH * (candidates - draws.mean(0))
        if self.runs.local and not self.exact:  # The emulator would not take runs from further out.
            distances = self._features(candidates).norm(dim=1)
            candidates = candidates[distances <= distances.quantile(INNER)]
        safety = self.log_success(self.inputs(candidates))
        candidates = candidates[safety >= min(math.log(SAFE), float(safety.median()))]
        return candidates[self.process.most_informative(self.inputs(candidates), count)]


@dataclass(frozen=True)
class _Density:
    """The misfit along the axes of the emulator's error, where all errors are independent."""

    surrogate: Surrogate
    offset: Tensor  # [axis]
    loadings: Tensor  # [component, axis]
    variances: Tensor  # [axis], of the emulator at a doubt of one
    nuggets: Tensor
    covered: Tensor  # So much of those is in the stated noise already.

    def _parts(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The `[m, axis]` misfits and the emulator's variances."""
        process = self.surrogate.process
        misfits = self.offset + process.scores(inputs, len(self.loadings)) @ self.loadings
        # Over a whole table, how the doubt varies is too crude to count as evidence.
        if not self.surrogate.runs.local:
            return misfits, (self.surrogate.typical_doubt * self.variances).expand_as(misfits)
        return misfits, process.doubt(inputs)[:, None] * self.variances

    def _deviance(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Its two `[m]` terms: the weighted squares of the misfits, and the log determinant."""
        misfits, variances = self._parts(inputs)
        variances = 1 + (variances - self.covered).clamp_min(0)
        return (misfits.square() / variances).sum(1), variances.log().sum(1)

    @cached_property
    def _least_squares(self) -> float:
        """Near a known best fit, no point fits much better than the best run does.

        Without this floor, doubt far from all runs would explain away the residuals of the best
        fit, and draw the posterior there. It leaves room for twice a typical draw's rise of the
        loss, which is one for each unknown.
        """
        surrogate = self.surrogate
        if not surrogate.runs.local:
            return 0.0
        points = surrogate.process.points
        return float(self._deviance(points)[0].min()) - 2 * points.shape[1]

    def __call__(self, white: Tensor) -> Tensor:
        """The logarithm of the posterior's density at `[m, unknown]` points, but for a constant."""
        inputs = self.surrogate.inputs(white)
        squares, determinant = self._deviance(inputs)
        deviance = squares.clamp_min(self._least_squares) + determinant + white.square().sum(1)
        return self.surrogate.log_success(inputs) - deviance / 2

    def doubt(self, draws: Tensor) -> float:
        """The variance that more runs could remove, along the misfits that vary over the draws."""
        misfits, variances = self._parts(self.surrogate.inputs(draws))
        shares = misfits.var(0).clamp_min(1e-300) / misfits.var(0).sum().clamp_min(1e-300)
        removable = (variances - self.nuggets).clamp_min(0)
        return float(removable.mean(0) @ shares)


def _covariance(errors: Tensor, near: Tensor) -> Tensor:
    """That of `[run, component]` errors. All runs show its shape, and the `near` ones its size.

    The shape tells in which blends of the outputs the emulator is right, and it needs many runs.
    """
    runs, count = errors.shape
    shape = errors.T @ errors / runs
    shape = shape.lerp(shape.diagonal().diag(), count / (count + runs))
    sizes = (errors @ torch.linalg.pinv(shape, hermitian=True) * errors).sum(1)
    return shape * (sizes[near].mean() / sizes.mean()).nan_to_num(1.0)


def _moved(before: Tensor, after: Tensor) -> float:
    """The largest change of a mean or a width, in standard deviations."""
    shifts = (after.mean(0) - before.mean(0)).abs() / after.std(0)
    return float(shifts.maximum((after.std(0) / before.std(0)).log().abs()).max())


def design(count: int, centre: Tensor, root: Tensor, generator: torch.Generator) -> Tensor:
    """`[count, unknown]` points that fill a Gaussian evenly."""
    seed = int(torch.randint(2**31, (), generator=generator))
    return centre + seeds.even_normal(count, len(centre), seed) @ root
