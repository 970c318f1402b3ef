"""Whether error bars can be trusted, and if not, why and what to do."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from scipy import special
from torch import Tensor

from torchrace import seeds
from torchrace.calibration.diagnosis import listed
from torchrace.calibration.posterior.check import LARGEST_RISE, LARGEST_SHIFT
from torchrace.calibration.posterior.distribution import (
    LinearPosterior,
    MendedPosterior,
    Posterior,
    SampledPosterior,
)
from torchrace.calibration.posterior.draws import Draws
from torchrace.calibration.posterior.emulated import Emulation
from torchrace.calibration.posterior.method import (
    CLOSE_FOR_EACH,
    LARGEST_SAMPLED,
    NOISE_FOR_SAMPLING,
)
from torchrace.calibration.posterior.sampling import DRIFTING, FEW_SAMPLES
from torchrace.calibration.posterior.state import PosteriorState
from torchrace.calibration.residuals.checks import Checks
from torchrace.calibration.residuals.inference import Examiner
from torchrace.methods import algebra
from torchrace.methods.local import NOISY, GaussNewton
from torchrace.noise.series import SHORT_RECORD
from torchrace.problem.arrays import SavedProblem

CLOSE = 0.5
"""An estimate has converged within this squared distance of the best fit, in standard errors."""
THIN = 10
"""A valley is too thin to follow if it still curves by so many of its widths."""
SHORT = 0.7
"""A sampler that finds less than this share of the linear width has seen a stretch of it only."""
WIDTHS_AGREE = 0.6
"""An ensemble's own sampling error may explain this much of the logarithm of its width."""
NARROWEST = 0.2
"""Few samples may show no scatter by chance, so they narrow no error bar below this share."""
QUANTILE = 0.975
"""At this quantile, a sample's tails are matched to those of the noise's estimate."""
NOTABLE_ERROR = 0.7
"""A model error below this share of the noise may be chance, and is not worth a line."""
LEAST_SKILL = 0.5
"""An emulator that explains less of the variance than this is mostly noise."""
SLIGHT_DOUBT = 0.02
"""An emulator's error below this share of the noise's variance leaves the residuals alone."""
FEW_DEGREES = 2.5
"""With fewer degrees of freedom, an estimated noise has no variance."""


@dataclass
class Reliability:
    state: PosteriorState
    setup: SavedProblem

    def __post_init__(self) -> None:
        state, self.examiner = self.state, Examiner(self.setup.errors, self.setup.forms)
        self.linear, self.weighing = state.weighted(self.examiner)
        self.plain, self.inferred = self.examiner.plain(state.model, state.noise), state.inferred
        if not state.examined and self.linear.whole:
            # An older folder has no run at a better estimate, so the error bars stay at its own.
            self.inferred = self.examiner.infer(state.model, state.noise, self.linear.mean)

    @cached_property
    def checks(self) -> Checks:
        fit = self.linear
        if self.inferred and not self.state.inferred:
            fit = self.inferred.weighing.applied(self.state.model).gauss_newton()
        emulation = self.state.emulation
        if (
            emulation
            and not emulation.local
            and (variances := emulation.error_variances) is not None
        ):
            widths = (1 + variances * self.weighing.diagonal.weights.square()).sqrt()
            fit = fit.model.scaled(1 / widths).gauss_newton()
        return Checks(self.setup, self.examiner, fit, self.plain, self.inferred)

    @property
    def scales(self) -> Tensor:
        """`[present]`: the size of each error, over the nominal noise."""
        return self.inferred.sd if self.inferred else self.plain.scales

    @cached_property
    def _spread(self) -> Tensor | None:
        """The `[axis, axis]` covariance in the standard errors of `linear`, unless that is I.

        Noise from samples adds the sandwich's excess: how much more they scatter the fit than the
        covariance that it weighs by would (White 1980).
        """
        linear, inferred, noise, spread = self.linear, self.inferred, self.setup.errors.noise, None
        if inferred and (inferred.root is not None or not self.state.inferred):
            root = inferred.root
            if root is None:
                weighted = self.checks.fit
                shift = weighted.mean - linear.mean
                root = torch.cat([weighted.widths()[:, None] * weighted.axes, shift[None]])
            root = root @ linear.axes.T / linear.widths()
            spread = root.T @ root
        if noise.expectation().freedom.isinf().all():
            return spread
        scale = self.weighing.diagonal.weights / self.examiner.units(self.state.noise)
        loadings = self.weighing.mixed(linear.influence.T) * scale
        excess = noise.scatter(loadings) - loadings @ loadings.T
        return excess + (algebra.identity_like(excess) if spread is None else spread)

    @cached_property
    def _stretch(self) -> Tensor | None:
        """The symmetric root of that."""
        if self._spread is None:
            return None
        values, vectors = torch.linalg.eigh(self._spread)
        stretch: Tensor = vectors * values.clamp_min(NARROWEST**2).sqrt() @ vectors.T
        return stretch

    @cached_property
    def widened(self) -> GaussNewton:
        """The linear posterior, with all that is open about the errors."""
        linear = self.linear
        if self._stretch is None:
            return linear
        _, widths, turned = torch.linalg.svd(self._stretch * linear.widths())
        residual = -(turned @ linear.axes @ linear.step()) / widths
        model = replace(linear.model, jacobian_noise=None)
        return GaussNewton(model, turned @ linear.turned, 1 / widths, residual)

    @property
    def _freedom(self) -> float:
        weighing = self.inferred.weighing if self.inferred else self.weighing
        sampled = float(self.setup.errors.noise.expectation().freedom.min())
        return min(weighing.diagonal.freedom, sampled)

    @property
    def _linear_posterior(self) -> Posterior:
        return LinearPosterior(self.setup.prior, self.widened, self._freedom)

    @cached_property
    def posterior(self) -> Posterior:
        sampler, valley, linear = self.state.sampler, self.state.valley, self.linear
        if (draws := self.state.draws) is not None:
            return self._emulated(draws)
        if sampler and valley and sampler.losses.isfinite().any():
            # The sampler has averaged over the noise's size, unless more was inferred than that.
            averaged = self.setup.errors.groups and not (self.inferred and self.inferred.reweighs)
            used = sampler.weights > 0
            weights, points = sampler.weights[used], sampler.points[: len(used)][used]
            if (stretch := self._stretch if averaged else self._tailed_stretch) is not None:
                # This adds what is open about the errors, which no loss shows.
                points = weights @ points + (points - weights @ points) @ stretch
            white = linear.mean + linear.offsets(valley.followed(points))
            return SampledPosterior(self.setup.prior, self.widened, white, weights)
        if (mended := self.state.checked_draws) and mended.mending and mended.hold:
            aims, white = mended.aims[mended.sound], linear.mean + mended.offsets[mended.sound]
            if (stretch := self._tailed_stretch) is not None:
                white += linear.offsets(aims @ linear.axes.T / linear.widths() @ stretch) - aims
            return MendedPosterior(self.setup.prior, self.widened, white)
        return self._linear_posterior

    @property
    def _tailed_stretch(self) -> Tensor | None:
        """`_stretch`, with the tails that an estimate of the noise gives to the data's part."""
        if self._freedom == math.inf:
            return self._stretch
        tails = float(special.stdtrit(self._freedom, QUANTILE) / special.ndtri(QUANTILE))
        factors = (self.linear.widths(tails**2) / self.linear.widths()).diag()
        return factors if self._stretch is None else self._stretch @ factors

    def _emulated(self, draws: Tensor) -> Posterior:
        if self._spread is not None:  # What is open about the errors comes on top.
            values, vectors = torch.linalg.eigh(self._spread)
            normal = algebra.normal_like(draws, seeds.generator("emulated"))
            draws = draws + self.linear.offsets(normal * (values - 1).relu().sqrt() @ vectors.T)
        posterior = SampledPosterior(
            self.setup.prior, self.widened, draws, torch.ones_like(draws[:, 0]) / len(draws)
        )
        posterior.emulated = True
        return posterior

    def _emulator_objections(self, emulation: Emulation) -> Iterator[str]:
        if emulation.skill < LEAST_SKILL and not emulation.local:
            yield (
                "The posterior stays wide, because the emulator has little skill: it explains "
                f"{max(emulation.skill, 0):.0%} of the variance of runs that were left out. Add "
                "runs, or fix some parameters; and check that the rows of `runs` belong together."
            )
        elif emulation.beyond is not None and emulation.beyond.any():
            labels = self.setup.prior.labels()
            names = listed([labels[index] for index in emulation.beyond.nonzero()[:, 0]])
            yield (
                f"The error bars are unreliable: the posterior leaves the range of the runs in "
                f"{names}, where the emulator can only guess. Allow more `rounds`, or narrow the "
                "prior to the runs' range."
            )
        elif emulation.stops_early and not emulation.confirmed:
            yield (
                "The error bars are unreliable: fresh runs had not confirmed the emulator when it "
                "stopped. Raise `budget` if it is set, or narrow the prior."
            )

    @property
    def noise(self) -> float:
        return self.state.own_noise(self.weighing)

    def is_close(self, estimate: Tensor, scattered: bool) -> bool:
        """Whether a whitened `[n_u]` estimate is at the best fit, as far as the Jacobian shows."""
        distance = float(self.linear.squared_length(estimate - self.linear.mean))
        allowed = CLOSE + CLOSE_FOR_EACH * len(estimate) * (scattered or self.noise > NOISY)
        return self.linear.whole and distance < allowed

    def agrees_with(self, ensemble: Tensor) -> bool:
        """Whether a sampler's `[member, n_u]` ensemble, in Gaussian coordinates, is as wide."""
        ratio = ensemble.std(0) / self.posterior.gaussian_sd
        return bool(ratio[self.setup.prior.covariance.sd > 0].log().abs().max() < WIDTHS_AGREE)

    def objections(self) -> Iterator[str]:
        """Each one makes the error bars unreliable."""
        emulation = self.state.emulation if self.state.draws is not None else None
        # An emulator's own error leaves patterns that are no fault of the stated errors.
        if not emulation or emulation.local or emulation.doubt < SLIGHT_DOUBT:
            yield from self.checks.objections()
        if self.plain.freedom < FEW_DEGREES:
            yield (
                "The error bars are unreliable: too few observations are left over to estimate "
                "the noise. Give `noise_sd`."
            )
        for name, own, *_ in self.examiner.groups:
            if own.memories < SHORT_RECORD:
                yield (
                    f"The error bars are unreliable: the record{f' of {name}' * bool(name)} is too "
                    f"short for its memory, being only {own.memories:.0f} times as long where "
                    f"{SHORT_RECORD} are needed. Give a longer `series`, or take out its trend."
                )
        yield from self._further_directions()
        if emulation:
            yield from self._emulator_objections(emulation)
        elif (draws := self.state.checked_draws) and draws.rounds:
            yield from self._missed_data(draws)
        elif isinstance(self.posterior, SampledPosterior):
            yield from self._few_samples(self.posterior.effective_sample_size or 0)
        elif not self.linear.whole:
            yield (
                "The error bars are unreliable: the Jacobian was measured in only "
                f"{len(self.linear.axes)} directions. Use fewer unknowns, or a sampler such as "
                "`esmda`."
            )
        else:
            yield from self._nonlinearity()

    def _further_directions(self) -> Iterator[str]:
        if self.state.unprobed or (self.state.further and self.state.further.too_few):
            yield (
                "The error bars are unreliable: too few runs were made along the networks' "
                "directions that were not searched. Raise `budget` if it is set, and leave "
                "`rounds` out; or give a longer `length`."
            )

    def _missed_data(self, draws: Draws) -> Iterator[str]:
        if draws.hold:
            return
        remedy = "They could not be mended; a smaller `output_sd` would keep them closer."
        if draws.starved:
            remedy = "Resume with a larger `calibrate.budget` to have them mended."
        outcome = f"have an RMSE of {draws.rmse:.2g}" if draws.rmse < math.inf else "mostly fail"
        yield (
            "The error bars are unreliable: the model is not linear across them, and runs at draws "
            f"from the posterior {outcome}. {remedy}"
        )

    def findings(self) -> Iterator[str]:
        """What the error bars allow for, beyond what was stated."""
        if (emulation := self.state.emulation) and self.state.draws is not None:
            yield (
                f"The emulator explains {emulation.skill:.1%} of the variance of runs that were "
                f"left out. More runs could remove an error of {emulation.doubt**0.5:.2g} noise sd."
            )
        if self.state.further and (error := self.state.further.unrepresented):
            yield (
                f"The error bars allow for {error:.2g} times the noise of detail that the networks "
                "have too few hidden units to represent."
            )
        for group in self.examiner.groups:
            excess = (
                float(
                    algebra.rms((self.scales * self.examiner.units(self.state.noise))[group.rows])
                )
                ** 2
                - 1
            )
            stated = (
                group.statement.model_error == "estimate" and group.statement.noise != "estimate"
            )
            if stated and excess > NOTABLE_ERROR**2:
                subject = f" in {group.name}" * bool(group.name)
                yield f"The model is wrong{subject}, by {excess**0.5:.2g} times the noise."
        for index, (name, *_) in enumerate(self.examiner.groups if self.inferred else ()):
            assert self.inferred
            share, ratio = float(self.inferred.smooth_share[index]), self.inferred.size_ratio[index]
            found = [f"are {share:.0%} smooth along their axes"] * (not math.isnan(share))
            if found := found + [f"vary in size by a factor of {ratio:.3g}"] * bool(ratio > 1):
                subject = f"the errors{f' of {name}' * bool(name)}"
                yield f"The fit allows for what it has found: {subject} {' and '.join(found)}."

    def remarks(self) -> Iterator[str]:
        yield from self.checks.remarks()
        if self.state.sampled and not isinstance(self.posterior, SampledPosterior):
            yield (
                "The error bars are linear, not sampled: sampling needs a model without much noise "
                "of its own, at most 100 unknowns, and a budget of thousands of runs."
            )

    def _few_samples(self, samples: float) -> Iterator[str]:
        if not samples >= FEW_SAMPLES:
            yield (
                f"The error bars are unreliable: the effective sample size is only {samples:.0f}. "
                "Raise `budget` if it is set, narrow the prior, or fix some parameters."
            )
        elif self._lost_in_valley() or (self.state.sampler and self.state.sampler.drift > DRIFTING):
            yield (
                "The error bars are unreliable: the sampler was still finding more of the "
                "posterior when it stopped. Raise `budget` if it is set, or narrow the prior."
            )

    def _lost_in_valley(self) -> bool:
        """A valley too thin to follow holds the sampler to one stretch, which looks complete."""
        linear = self._linear_posterior
        short = (linear.narrowings / self.posterior.narrowings).min() < SHORT
        return bool(short and self.state.valley and self.state.valley.error > THIN)

    def _nonlinearity(self) -> Iterator[str]:
        check, root = self.state.check, self.setup.prior.covariance.root
        if check is None or not check.rounds:
            yield (
                "The error bars are unreliable: no runs were left to check them. Resume with a "
                "larger `calibrate.budget`."
            )
            return
        found = check.findings(self.linear, self.noise, torch.zeros(0) if root is None else root)
        if found.holds:
            return
        way = (
            "sampled"
            if self.noise <= NOISE_FOR_SAMPLING and len(self.linear.mean) <= LARGEST_SAMPLED
            else "emulated"
        )
        remedy = f'Use uncertainty = "{way}", or narrow the prior.'
        if found.shift.max() > LARGEST_SHIFT:
            everything, sd = self.setup.prior.labels(), self.setup.prior.covariance.sd
            labels = [label for label, free in zip(everything, sd > 0, strict=True) if free]
            curved = [labels[i] for i in (found.shift > LARGEST_SHIFT).nonzero()[:, 0]]
            cause = (
                f"the model is not linear across them, and the posterior curves in {listed(curved)}"
            )
        elif found.rise > LARGEST_RISE:
            cause = "the model is not linear across them, and the loss there is not as they imply"
        else:
            cause, remedy = "the model fails within them", "Bound the prior to where it works."
        yield f"The error bars are unreliable: {cause}. {remedy}"
