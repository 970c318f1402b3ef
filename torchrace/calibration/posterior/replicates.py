"""Observations as a fit expects them."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.calibration.fit import Fit, Way
from torchrace.calibration.posterior.prediction import outputs_at
from torchrace.emulation.emulator import Emulator
from torchrace.methods import algebra
from torchrace.methods.likelihoods import STUDENT_FREEDOM
from torchrace.problem.arrays import SavedProblem


@dataclass(frozen=True)
class Replicator:
    setup: SavedProblem
    fit: Fit  # This is one trial, without the trial dimension.
    emulator: Callable[[], Emulator]  # Where an emulator gave the estimate, it predicts too.

    def __call__(self, white: Tensor, generator: torch.Generator) -> Tensor:
        """`[count, n_d]` observations, for these `[count, unknown]` draws from the posterior."""
        errors, prior, fit = self.setup.errors, self.setup.prior, self.fit
        assert fit.prediction
        if fit.way == Way.TABLE:
            deviations = self.emulator().error_draws(len(white), generator)
            means = self.emulator().flat(prior.to_physical(prior.from_white(white)), deviations)
        else:
            means = outputs_at(errors, fit, white)
        noise, sd = (
            seeds.normal(tuple(means.shape), generator, means.device),
            fit.prediction.error_sd,
        )
        fitted = fit.errors.colour(noise[:, errors.present])
        noise *= sd
        level = errors.noise.expectation().mean_square.sqrt()
        noise[:, errors.present] = errors.noise.colour(fitted * level)
        if (heavy := errors.following("student")).any():
            shape = len(means), int(heavy.sum()), STUDENT_FREEDOM
            noise[:, heavy] /= algebra.rms(seeds.normal(shape, generator, means.device))
        found = (means * noise.exp()).where(errors.logarithmic, means + noise)
        if (counted := errors.following("poisson")).any():
            # Scatter beyond Poisson's moves the root of a count's mean, as it moves the deviance.
            beyond = (1 - sd[counted] ** -2).clamp_min(0).sqrt() * noise[:, counted]
            rates = (means[:, counted].clamp_min(0).sqrt() + beyond / 2).clamp_min(0).square()
            found[:, counted] = torch.poisson(rates.nan_to_num(0.0), generator) + 0 * rates
        return found
