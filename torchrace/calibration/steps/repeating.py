"""Verify the estimate by fresh runs, if it has moved or if one run says little of the fit."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrace.calibration.evidence import Repeats
from torchrace.calibration.fit import Fit, Way
from torchrace.calibration.flags import FAILED_CHECK, POOR_SAMPLE, Flag
from torchrace.calibration.posterior.smoothing import smoother_estimate
from torchrace.calibration.steps.base import Step
from torchrace.methods import algebra
from torchrace.methods.local import TWIN

LARGE_SCATTER, REPEATS = 0.8, 12
"""A model with this share of the data's noise is run so often at the estimate. The paper's have
0.7, and the runs of their search show that well enough."""
POOR_RMSE = 1.4
"""So is any noisy model whose RMSE seems to be above this, which may be bias or may be scatter."""


def _unsure(fit: Fit, white: Tensor) -> Tensor:
    """Whether one run at these `[trial, unknown]` points would say little of the fit."""
    linear = fit.linear
    level = algebra.rms(linear.misfit + linear.change((white - linear.mean)[:, None])[:, 0])
    return (fit.noise > LARGE_SCATTER) | (fit.scatters & (level.hypot(fit.noise) > POOR_RMSE))


def spare_runs(fit: Fit) -> Tensor:
    """The `[trial]` runs that are left, beside those that the estimate will need."""
    return fit.room - torch.where(_unsure(fit, fit.model.centre), REPEATS, 1)


@dataclass
class Fresh:
    estimate: Tensor  # [trial, unknown]
    moved: Tensor  # [trial]; that is not the search's.
    count: Tensor  # [trial]; so many runs are due.
    found: Repeats | None = None


class RepeatEstimate(Step[Fresh]):
    state_type, at_estimate = Fresh, REPEATS

    def applies(self, fit: Fit) -> Tensor:
        checked = fit.whole & ~fit.has(Flag.UNCHECKED)
        due = fit.elsewhere | checked & (fit.moved | (fit.scatters & (fit.way != Way.EMULATED)))
        return due if fit.repeats is None else due & (fit.repeats.count == 0)

    def chosen(self, fit: Fit) -> tuple[Tensor, Tensor]:
        """The `[trial, unknown]` estimates, and which of them are not the search's."""
        moved, estimate = fit.moved, fit.linear.mean
        if not self.setting.prior.has_functions:
            # A step on a linear model that has failed its check may land anywhere.
            failed = fit.has(FAILED_CHECK | POOR_SAMPLE) & ~fit.scatters
            estimate = fit.model.centre.where(failed[:, None], estimate)
        else:
            smoother, favoured = smoother_estimate(fit.linear.model, self.setting.prior)
            estimate = smoother.where((favoured & fit.scatters)[:, None], estimate)
            # Where draws miss the data, a step on the linear model would not hold either.
            holds = ~fit.has(Flag.DRAWS_MISS_DATA) | fit.errors.inferred
            moved = ((moved | favoured) & holds).where(fit.scatters, moved)
        return estimate.where(moved[:, None], fit.estimate), moved | fit.elsewhere

    def init(self, fit: Fit, generator: torch.Generator) -> Fresh:
        estimate, moved = self.chosen(fit)
        count = torch.where(_unsure(fit, estimate), REPEATS, 0).minimum(fit.room).maximum(moved)
        return Fresh(estimate, moved, count)

    def ask(self, state: Fresh, fit: Fit) -> tuple[Tensor, Tensor]:
        # Points that differ in their last digits are separate runs to a user who caches them.
        places = torch.arange(REPEATS).to(state.count)
        nudges = TWIN * places[:, None] * fit.linear.root.sum(1, True)
        return state.estimate[:, None] + nudges, places < state.count[:, None]

    def tell(self, state: Fresh, fit: Fit, misfits: Tensor, generator: torch.Generator) -> Fresh:
        count, white = algebra.finite_rows(misfits).sum(1), fit.errors.whiten(misfits)
        variance = (white - white.nanmean(1, True)).square().nansum(1).mean(1) / (count - 1)
        scatter = variance.sqrt().nan_to_num(0.0, 0.0)
        found = Repeats(count, algebra.rms(misfits).nanmean(1), scatter)
        # The linear model has promised a good fit, and one run cannot overrule it.
        surprised = (state.count == 1) & fit.scatters & (algebra.rms(white[:, 0]) > POOR_RMSE)
        return replace(
            state, count=REPEATS * (surprised & (fit.room >= REPEATS)).to(state.count), found=found
        )

    def finish(self, state: Fresh, fit: Fit) -> Fit:
        if state.found is None:
            return fit
        arrived = state.moved & (state.found.count > 0)
        return fit.at(self.setting.prior, arrived, state.estimate).changed(repeats=state.found)
