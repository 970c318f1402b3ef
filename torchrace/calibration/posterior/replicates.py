"""Observations as a fit expects them."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.calibration.fit import Fit, Way
from torchrace.calibration.posterior.prediction import outputs_at
from torchrace.calibration.residuals.laws import Memory
from torchrace.calibration.residuals.smooth import MOST_CELLS
from torchrace.emulation.emulator import Emulator
from torchrace.methods import algebra
from torchrace.methods.likelihoods import STUDENT_FREEDOM
from torchrace.noise.errors import Errors
from torchrace.problem.arrays import SavedProblem


@dataclass(frozen=True)
class Replicator:
    setup: SavedProblem
    fit: Fit  # This is one trial, without the trial dimension.
    emulator: Callable[[], Emulator]  # Where an emulator gave the estimate, it predicts too.

    def __call__(self, white: Tensor, generator: torch.Generator) -> Tensor:
        """`[count, n_d]` observations, for these `[count, unknown]` draws from the posterior."""
        assert self.fit.prediction
        means, sd = self.means(white, generator), self.fit.prediction.error_sd
        return observed(self.setup.errors, means, self._errors(means, generator), sd, generator)

    def means(self, white: Tensor, generator: torch.Generator) -> Tensor:
        """The same without the errors."""
        prior, fit = self.setup.prior, self.fit
        assert fit.prediction
        if fit.way == Way.TABLE:
            deviations = self.emulator().error_draws(len(white), generator)
            return self.emulator().flat(prior.to_physical(prior.from_white(white)), deviations)
        if (drawn := fit.prediction.drawn) is None:
            return outputs_at(self.setup.errors, fit, white)
        order = torch.randperm(max(len(drawn), len(white)), generator=generator)
        return drawn[order[: len(white)] % len(drawn)]

    def _errors(self, means: Tensor, generator: torch.Generator) -> Tensor:
        """`[count, n_d]` Gaussian errors, on the scale on which they add."""
        errors, fit, forms = self.setup.errors, self.fit, self.setup.forms
        assert fit.prediction
        noise, sd = algebra.normal_like(means, generator), fit.prediction.error_sd
        fitted = fit.errors.colour(noise[:, errors.present])
        noise *= sd
        level = errors.noise.expectation().mean_square.sqrt()
        noise[:, errors.present] = errors.noise.colour(fitted * level)
        residuals = errors.all_departures(fit.outputs) / sd + 0 * errors.observations
        groups = zip(forms.groups.values(), forms.slices().values(), errors.statements, strict=True)
        each_fitted = (group for group in groups if not group[2].validate)
        for (form, span, said), share in zip(each_fitted, fit.errors.smooth_share, strict=True):
            if share.isnan() or said.sampled:
                continue
            # The fit's own correlations end at its gaps, and at the size of its cells.
            seen = residuals[span].isfinite()
            exact = seen & (fit.errors.roots is not None and bool(fit.errors.roots.any()))
            if not (exact := exact & (seen.sum() <= MOST_CELLS)).all():
                drawn = Memory.of(residuals[None, span], form.lattice).draws(len(means), generator)
                noise[:, span] = noise[:, span].where(exact, drawn[:, 0] * sd[span])
        return noise


def observed(
    errors: Errors, means: Tensor, noise: Tensor, sd: Tensor, generator: torch.Generator
) -> Tensor:
    """`[count, ..., n_d]` outputs and Gaussian errors of this `sd` -> values of the stated kind."""
    if (heavy := errors.following("student")).any():
        shape = *noise[..., heavy].shape, STUDENT_FREEDOM
        noise[..., heavy] /= algebra.rms(seeds.normal(shape, generator, means.device))
    found = (means * noise.exp()).where(errors.logarithmic, means + noise)
    if (counted := errors.following("poisson")).any():
        # Scatter beyond Poisson's moves the root of a count's mean, as it moves the deviance.
        rates = (means.relu().sqrt() + (1 - sd**-2).relu().sqrt() * noise / 2).relu().square()
        counts = torch.poisson(rates.nan_to_num(0.0).where(counted, 0), generator) + 0 * rates
        found = counts.where(counted, found)
    return found
