"""A fit: all that the steps after the search find out, and all that results and reports read."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torchrace.calibration import evidence
from torchrace.calibration.flags import REMARKS, Flag
from torchrace.calibration.residuals.fitted import FittedErrors
from torchrace.methods import algebra
from torchrace.methods.local import NOISY, Gaussian, GaussNewton, LocalModel
from torchrace.problem.prior import PriorMap

CLOSE_FOR_EACH = 0.25
"""Where chance scatters an estimate, its squared distance from the best fit may be larger by so
many standard errors for each unknown."""


class Way(IntEnum):
    """Where a posterior comes from. Run folders store these numbers."""

    LINEAR = 0
    SAMPLED = 1
    EMULATED = 2  # The emulator covers the surroundings of the search's estimate.
    TABLE = 3  # The emulator covers the prior, and gives the estimate too.
    MENDED = 4
    MEMBERS = 5  # These have each been fitted, as maps are.


@dataclass(frozen=True)
class Spread(Gaussian):
    """The linear posterior, with all that is open about the errors."""

    mean: Tensor
    axes: Tensor
    data_precision: Tensor
    freedom: Tensor  # The size of the noise is known with so many degrees of freedom.


@dataclass(frozen=True)
class Prediction:
    """The outputs as a plane in the whitened unknowns; for a lognormal group, their logarithms."""

    # [1 + axis, n_d]: at the posterior's mean, and the change for one sd along each of its axes.
    # It is NaN where neither the runs nor the fit's Jacobian show an output.
    plane: Tensor
    error_sd: Tensor  # [n_d], on the scale on which errors add
    # [draw, n_d]: the outputs of real runs that stand for the posterior, where there are such.
    drawn: Tensor | None = None


@dataclass
class Fit:
    """Every shape has a trial dimension in front, and a field without a shape is `[trial]`.

    An optional field is None until some trial needs it, and then zeros for the other trials.
    """

    restart: Tensor  # This row of the search gave it.
    estimate: Tensor  # [unknown], whitened
    parameters: Tensor  # [n_u], physical
    outputs: Tensor  # [n_d]
    stated_rmse: Tensor  # This is against the stated noise,
    rmse: Tensor  # and this against the fitted one.
    flags: Tensor  # These are the bits of `Flag`.

    model: LocalModel  # It is in nominal units. Its Jacobian has no column until one is known.
    measured: Tensor  # That Jacobian is good enough for error bars.
    noisy: Tensor  # Finite differences would show only the model's noise.
    scatter: Tensor  # This is the RMS of that noise, in nominal units.
    errors: FittedErrors
    moved: Tensor  # The best fit under those errors is not the search's.

    room: Tensor  # The budget has so many runs left.
    cut_short: Tensor  # More runs would have been used.
    asked: Tensor  # The user has asked for this `Way`,
    way: Tensor  # and has got this one.
    draws: Tensor | None = None  # [draw, unknown]
    shares: Tensor | None = None  # [draw] weights, which sum to one
    run_draws: Tensor | None = None  # [draw, unknown]; the model was run at these draws.
    rivals: evidence.Rivals | None = None
    relocated: Tensor | None = None  # A better minimum than the search's has been found.

    # Draws from the prior's tails may have joined the unknowns, as the last ones.
    tail_effects: Tensor | None = None  # [data], the mean square of the misfit's change for a draw
    embedding: Tensor | None = None  # [direction, draw]; each direction is this blend of the draws.
    joined: Tensor | None = None  # [direction, n_u]

    # These exist once it is concluded.
    spread: Spread | None = None
    prediction: Prediction | None = None

    linearity: evidence.Linearity | None = None
    drawn_runs: evidence.DrawnRuns | None = None
    repeats: evidence.Repeats | None = None
    ensemble: evidence.Ensemble | None = None
    emulated: evidence.Emulated | None = None
    search: evidence.Search | None = None
    edges: evidence.Edges | None = None
    residuals: evidence.Residuals | None = None
    outliers: evidence.Observations | None = None
    unreachable: evidence.Observations | None = None
    scores: evidence.GroupScores | None = None
    numerics: evidence.Numerics | None = None

    def changed(self, **fields: Any) -> Self:
        """Like `dataclasses.replace`, but the linear fit is only factored again if it must be."""
        fit = object.__new__(type(self))
        vars(fit).update(vars(self), **fields)
        if "model" in fields or "errors" in fields:
            vars(fit).pop("linear", None)
        return fit

    def flagged(self, flag: Flag, raised: Tensor | bool) -> Self:
        """With this flag set in the `[trial]` raised ones, and cleared in the others."""
        cleared = self.flags & ~flag.value
        return self.changed(
            flags=cleared if raised is False else cleared.add_(raised, alpha=flag.value)
        )

    def has(self, flag: Flag) -> Tensor:
        return self.flags & flag.value != 0

    @property
    def elsewhere(self) -> Tensor:
        return torch.zeros_like(self.moved) if self.relocated is None else self.relocated

    @property
    def spare_room(self) -> Tensor:
        """The runs that are left, beside one at an estimate that is not the search's."""
        return self.room - (self.moved | self.elsewhere).long()

    @property
    def reliable(self) -> Tensor:
        return self.measured & ~self.has(~REMARKS)

    @property
    def unknowns(self) -> int:
        return self.model.centre.shape[-1]

    @property
    def whole(self) -> Tensor:
        """Whether the Jacobian was measured in every direction."""
        return self.measured & ~self.has(Flag.PARTIAL_JACOBIAN)

    @property
    def spans_unknowns(self) -> bool:
        """Whether there is a Jacobian with all columns, even if it is too rough for error bars."""
        return self.model.jacobian.shape[-1] == self.unknowns

    @cached_property
    def linear(self) -> GaussNewton:
        """The best fit of the local model under the fitted errors."""
        return self.errors.applied(self.model).gauss_newton()

    @property
    def noise(self) -> Tensor:
        """The model's noise over the data's."""
        return self.scatter * algebra.rms(self.errors.weights)

    @property
    def scatters(self) -> Tensor:
        return self.noise > NOISY

    def distance(self, white: Tensor) -> Tensor:
        """The squared distance of `[unknown]` points from the best fit, in standard errors."""
        return self.linear.squared_length((white - self.linear.mean)[..., None, :])[..., 0]

    def colour(self, prior: PriorMap, offsets: Tensor) -> Tensor:
        """`[point, unknown]` -> `[point, n_u]`, for the `prior` that was searched."""
        departures = prior.colour(offsets[..., : prior.rank])
        if self.joined is None:
            return departures
        return departures + offsets[..., prior.rank :] @ self.joined

    def at(self, prior: PriorMap, chosen: Tensor, white: Tensor) -> Self:
        """With the estimates of the `[trial]` chosen ones at these `[unknown]` points."""
        values = prior.to_physical(prior.mean + self.colour(prior, white[:, None])[:, 0])
        return self.changed(
            estimate=white.where(chosen[:, None], self.estimate),
            parameters=values.where(chosen[:, None], self.parameters),
        )

    def drawn_sd(self, prior: PriorMap) -> Tensor:
        """The `[n_u]` standard deviations of its draws, in Gaussian coordinates."""
        assert self.draws is not None and self.shares is not None
        values, shares = self.colour(prior, self.draws), self.shares[:, None]
        return torch.sqrt(shares @ (values - shares @ values).square())[:, 0]
