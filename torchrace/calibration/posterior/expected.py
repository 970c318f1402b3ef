"""The outputs that a fit expects, of fitted observations and of all others, without another run."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrace import seeds
from torchrace.calibration.residuals.mixing import Weighing
from torchrace.emulation.emulator import Emulator
from torchrace.errors import InputError
from torchrace.methods import algebra
from torchrace.methods.likelihoods import STUDENT_FREEDOM
from torchrace.methods.local import GaussNewton
from torchrace.problem.arrays import SavedProblem

RUNS_PER_UNKNOWN = 12
"""The regression takes at most so many of the nearest runs for each unknown."""
CURVATURE = 0.01
"""A run d standard errors away is taken to leave the plane by this share of d² noise sds."""
NEAR = 1e-4
"""No run is taken to be closer to the plane than this share of the noise."""
ROWS_AT_ONCE = 256
"""The table of runs is read in pieces of so many, since it need not fit in memory."""


@dataclass(frozen=True)
class Expected:
    """Outputs are a plane in the whitened unknowns. For a lognormal group their logarithms are."""

    setup: SavedProblem
    table: NDArray[Any] | None  # This is the table of runs.
    linear: GaussNewton
    weighing: Weighing
    own_noise: float
    scales: Tensor  # [present]; this is each error's size over the stated one.
    best: Tensor | None = None  # [unknown]; an emulator gave this estimate, and so it predicts too.

    @cached_property
    def emulator(self) -> Emulator:
        if self.table is None:
            raise InputError("the run folder has no table of runs to make an emulator from")
        parameters, outputs = (torch.tensor(self.table[name]) for name in ("parameters", "outputs"))
        return Emulator(self.setup.prior.layout, self.setup.forms, parameters, outputs)

    @cached_property
    def _logarithmic(self) -> Tensor:
        return self.setup.errors.logarithmic

    @cached_property
    def plane(self) -> Tensor:
        """`[1 + axis, n_d]`: the outputs at the posterior's mean, and their change per sd.

        It is NaN where neither the runs nor the fit's own Jacobian show an output.
        """
        errors, linear = self.setup.errors, self.linear
        direct = ~errors.where(lambda own: own.distribution in ("student", "poisson"))
        direct = (direct & errors.observations.isfinite())[errors.present]
        if direct.sum() == len(errors.observations):
            plane = linear.misfit.new_empty(1 + len(linear.axes), len(direct))
        else:
            plane = self._regressed()
        nominal = self.weighing.undone(linear.model)
        changes = (nominal.jacobian @ linear.turned.T * linear.widths()).T
        centre = nominal.misfit + nominal.jacobian @ linear.turned.T @ (linear.axes @ linear.step())
        departures = errors.noise.colour(torch.cat([centre[None], changes]))
        observed = errors.observations.log().where(self._logarithmic, errors.observations)
        departures[0] += observed[errors.present]
        plane[:, errors.present[direct]] = departures[:, direct]
        return plane

    def _regressed(self) -> Tensor:
        """By weighted least squares on the nearest runs."""
        prior, linear, size = self.setup.prior, self.linear, len(self._logarithmic)
        unknown = linear.misfit.new_full((1 + len(linear.axes), size), math.nan)
        if self.table is None or not len(self.table):
            return unknown
        pieces = np.split(self.table["parameters"], range(0, len(self.table), ROWS_AT_ONCE)[1:])
        white = [prior.whitened(torch.tensor(own)) for own in pieces]
        offsets = (torch.cat(white) - linear.mean) @ linear.axes.T / linear.widths()
        squares = offsets.square().mean(1).nan_to_num(math.inf, math.inf)
        squares[torch.tensor(self.table["failed"])] = math.inf
        count = min(int(squares.isfinite().sum()), RUNS_PER_UNKNOWN * len(unknown))
        nearest = squares.argsort()[:count].sort().values
        outputs = torch.tensor(self.table["outputs"][nearest.numpy()])
        outputs = outputs.clamp_min(1e-300).log().where(self._logarithmic, outputs)
        weights = 1 / (NEAR + self.own_noise + CURVATURE * squares[nearest, None])
        design = torch.cat([torch.ones_like(weights), offsets[nearest]], 1) * weights
        if count < len(unknown):
            return unknown
        # The intercept is taken out first, so that outputs far from zero keep their digits.
        origin = outputs[weights.argmax()]
        plane = torch.linalg.pinv(design) @ ((outputs - origin) * weights)
        plane[0] += origin
        return plane

    def _physical(self, values: Tensor) -> Tensor:
        return values.exp().where(self._logarithmic, values)

    @property
    def outputs(self) -> Tensor:
        """`[n_d]`, at the estimate."""
        return self._physical(self.plane[0]) if self.best is None else self.outputs_at(self.best)

    def outputs_at(self, white: Tensor) -> Tensor:
        """`[..., unknown]` -> `[..., n_d]`."""
        offsets = (white - self.linear.mean) @ self.linear.axes.T / self.linear.widths()
        return self._physical(self.plane[0] + offsets @ self.plane[1:])

    @cached_property
    def error_sd(self) -> Tensor:
        """`[n_d]`, on the scale on which errors add. Those not fitted are like their group's."""
        errors = self.setup.errors
        sd = (
            math.nan * errors.observations if errors.stated_sd is None else errors.stated_sd.clone()
        )
        sd[errors.present] = errors.noise.sd
        factors = torch.full_like(sd, math.nan).index_copy(0, errors.present, self.scales)
        for span, statement in zip(
            self.setup.forms.slices().values(), errors.statements, strict=True
        ):
            own = factors[span]
            if statement.validate and statement.estimated:  # Its own residuals are all there is.
                departures = errors.all_departures(self.outputs)[span] / sd[span]
                floor = float(statement.noise != "estimate")
                own[:] = algebra.rms(departures[departures.isfinite()]).clamp_min(floor)
            sd[span] = sd[span].where(sd[span] > 0, sd[span].nanmedian())
            if (fitted := own.isfinite()).any() and not fitted.all():
                # Of the fitted ones, those whose stated noise is most alike lend their factor.
                levels, which = sd[span][fitted].unique(return_inverse=True)
                means = (which.bincount(own[fitted].square()) / which.bincount()).sqrt()
                own[~fitted] = torch.from_numpy(np.interp(sd[span][~fitted], levels, means))
        return sd * factors.nan_to_num(1.0)

    def replicates(self, white: Tensor, generator: torch.Generator) -> Tensor:
        """`[count, n_d]` observations, for these `[count, unknown]` draws from the posterior."""
        errors, prior = self.setup.errors, self.setup.prior
        if self.best is not None:
            deviations = self.emulator.error_draws(len(white), generator)
            means = self.emulator.flat(prior.to_physical(prior.from_white(white)), deviations)
        else:
            means = self.outputs_at(white)
        noise = seeds.normal(tuple(means.shape), generator, means.device)
        fitted, mixing = noise[:, errors.present], self.weighing.mixing
        fitted = (mixing.inverse()(fitted) if mixing else fitted) * self.weighing.diagonal.scales
        noise *= self.error_sd
        noise[:, errors.present] = errors.noise.colour(
            fitted * errors.noise.expectation().mean_square.sqrt()
        )
        if (heavy := errors.where(lambda own: own.distribution == "student")).any():
            shape = len(means), int(heavy.sum()), STUDENT_FREEDOM
            noise[:, heavy] /= algebra.rms(seeds.normal(shape, generator, means.device))
        found = (means * noise.exp()).where(self._logarithmic, means + noise)
        if (counted := errors.where(lambda own: own.distribution == "poisson")).any():
            # Scatter beyond a count's own moves the root of its mean, as it moves the deviance.
            beyond = (1 - self.error_sd[counted] ** -2).clamp_min(0).sqrt() * noise[:, counted]
            rates = (means[:, counted].clamp_min(0).sqrt() + beyond / 2).clamp_min(0).square()
            found[:, counted] = torch.poisson(rates.nan_to_num(0.0), generator) + 0 * rates
        return found
