"""Whether error bars can be trusted, and if not, why and what to do."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchrace.calibration.diagnosis import listed
from torchrace.calibration.posterior import residuals
from torchrace.calibration.posterior.check import LARGEST_RISE, LARGEST_SHIFT
from torchrace.calibration.posterior.distribution import (
    LinearPosterior,
    Posterior,
    SampledPosterior,
)
from torchrace.calibration.posterior.method import PosteriorState
from torchrace.calibration.posterior.sampling import DRIFTING, FEW_SAMPLES
from torchrace.calibration.posterior.widening import Widening, described, structures
from torchrace.methods.auto.multistart import UNEXPLAINED_SHARE
from torchrace.methods.local import NOISY, GaussNewton
from torchrace.problem.arrays import SavedProblem

CLOSE = 0.5
"""An estimate has converged within this squared distance of the best fit, in standard errors."""
CLOSE_FOR_EACH = 0.25
"""Where chance scatters an estimate, so much more is allowed for each unknown."""
THIN = 10
"""A valley is too thin to follow if it still curves by so many of its widths."""
SHORT = 0.7
"""A sampler that finds less than this share of the linear width has seen a stretch of it only."""
WIDTHS_AGREE = 0.6
"""An ensemble's own sampling error may explain this much of the logarithm of its width."""
LEFT_PATTERN = 0.3
"""No AR(1) noise would leave such a correlation among its innovations."""
FEW_DEGREES = 2.5
"""With fewer degrees of freedom, an estimated noise has no variance."""


@dataclass
class Reliability:
    state: PosteriorState
    setup: SavedProblem

    def __post_init__(self) -> None:
        self.linear, self.weighting = self.state.weighted(self.setup.errors.groups)
        self._structures = structures(self.linear, self.weighting.weights, self.setup)

    @cached_property
    def widening(self) -> Widening | None:
        measured = {name: pair for name, pair in self._structures.items() if pair[1].measured}
        return Widening(self.linear, measured, self.weighting.freedom) if measured else None

    @property
    def widened(self) -> GaussNewton:
        return self.widening.linear if self.widening else self.linear

    @property
    def _freedom(self) -> float:
        return (self.widening or self.weighting).freedom

    @property
    def _linear_posterior(self) -> Posterior:
        return LinearPosterior(self.setup.prior, self.widened, self._freedom)

    @cached_property
    def posterior(self) -> Posterior:
        sampler, valley = self.state.sampler, self.state.valley
        if sampler and valley and sampler.losses.isfinite().any():
            return SampledPosterior(self.setup.prior, self.linear, sampler, valley, self.widening)
        return self._linear_posterior

    @property
    def noise(self) -> float:
        return self.state.own_noise(self.weighting)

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
        yield from self._stray_observations()
        if self.weighting.freedom < FEW_DEGREES:
            yield (
                "The error bars are unreliable: too few observations are left over to estimate "
                "the noise. Give `noise_sd`."
            )
        if self.setup.errors.groups and (pattern := self._pattern()):
            yield (
                f"The error bars are unreliable: neighbouring residuals are alike (correlation "
                f"{pattern:.2f}), so they are not independent noise. The search may be in a poor "
                "local minimum, so try more `restarts`; or the model misses something."
            )
        if isinstance(self.posterior, SampledPosterior):
            yield from self._few_samples(self.posterior.effective_sample_size or 0)
        elif not self.linear.whole:
            yield (
                "The error bars are unreliable: the Jacobian was measured in only "
                f"{len(self.linear.axes)} directions. Use fewer unknowns, or a sampler such as "
                "`esmda`."
            )
        else:
            yield from self._nonlinearity()

    def _pattern(self) -> float:
        """The correlation of neighbouring residuals, unless noise that persists explains it."""
        pattern = residuals.pattern(self.linear.misfit)
        if not self.widening:
            return pattern
        # In nominal units, the data's own spread is one.
        large = (self.linear.misfit / self.weighting.weights).square().mean() > UNEXPLAINED_SHARE**2
        smooth = residuals.pattern(self.widening.innovations, LEFT_PATTERN)
        if smooth or self._freedom < FEW_DEGREES:
            return residuals.pattern(self.linear.misfit, 0) or smooth
        return pattern * bool(large)

    def remarks(self) -> Iterator[str]:
        if short := {name: pair for name, pair in self._structures.items() if not pair[1].measured}:
            yield (
                f"The error bars may be too narrow: {described(short)}, but the series is too "
                "short to allow for that. If you know their covariance, give `noise_covariance`."
            )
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

    def _stray_observations(self) -> Iterator[str]:
        linear = self.linear
        if self.widening:
            linear = linear.model.scaled(1 / self.widening.sizes).gauss_newton()
        if stray := residuals.outliers(linear, self.setup.errors.groups is None):
            names = [self.setup.describe_observation(index) for index in stray]
            yield (
                f"The error bars are unreliable because of a gross outlier: {listed(names)}. "
                "Correct it, or mark it as missing."
            )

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
        remedy = 'Use uncertainty = "sampled", or narrow the prior.'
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
