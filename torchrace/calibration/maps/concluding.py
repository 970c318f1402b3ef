"""What the members of a fit of maps show, once they have been run for the last time."""

import math
from typing import Any

import torch
from numpy.typing import NDArray
from scipy import special

from torchrace.calibration.diagnosis.groups import with_groups_scored
from torchrace.calibration.evidence import Edges, Search
from torchrace.calibration.fit import Fit, Prediction, Spread
from torchrace.calibration.flags import Flag
from torchrace.calibration.posterior.prediction import error_sd
from torchrace.calibration.residuals.chance import TEST_LEVEL
from torchrace.calibration.setting import Setting
from torchrace.methods import algebra

SURPRISING = 3.0
"""Data may vary so many times more than the prior and the noise allow. Curvature can do that."""
COLLAPSED = 0.65
"""Members that have less than this share of the variance that should be left have collapsed, having
fitted their own accidents. Their intervals then hold under 89 %."""


def concluded_members(setting: Setting, fit: Fit, table: NDArray[Any] | None) -> Fit:
    """The last rows of the `table` are the members' runs, unless they were never verified."""
    assert fit.draws is not None and fit.shares is not None and fit.ensemble
    errors, sound, found = setting.errors, fit.shares[0] > 0, fit.ensemble
    variance = fit.draws[0].var(0).mean()
    drawn = fit.outputs.new_full((len(sound), len(errors.observations)), math.nan)
    first = drawn[:1].clone()
    if table is not None and not fit.has(Flag.UNCHECKED):
        drawn = torch.tensor(table["outputs"][-len(sound) :])
        first = torch.tensor(table["outputs"][: len(sound)]).nanmean(0, True)
    # Where a search has given the estimate, it has run it too.
    outputs = fit.outputs if fit.rmse.isfinite() else drawn[sound].nanmean(0, True)
    misfit = errors.misfit(outputs)
    zeros, nothing = 0 * fit.rmse.nan_to_num(0.0), fit.estimate[:, None][:, :0]
    none = zeros.long()
    fit = fit.changed(
        outputs=outputs,
        stated_rmse=algebra.rms(misfit),
        rmse=algebra.rms(misfit / fit.errors.levels),
        spread=Spread(fit.estimate, nothing, nothing[..., 0], zeros + math.inf),
        prediction=Prediction(
            outputs[:, None], error_sd(setting, fit, outputs), drawn[None, sound]
        ),
        edges=Edges(0 * fit.parameters, 0 * fit.parameters),
        search=Search(none, none, none, none, none, none, zeros == 0),
    )
    by_chance = special.chdtri(errors.count, TEST_LEVEL) / errors.count
    surprising = found.surprise > max(SURPRISING, by_chance)
    collapsed = variance < COLLAPSED * found.variance_left
    # Without maps, a surprise only shows how much of the Jacobian is missing.
    fit = fit.flagged(Flag.SURPRISING_DATA, surprising & bool(setting.prior.fields))
    fit = fit.flagged(Flag.FEW_MEMBERS, collapsed | (surprising & (not setting.prior.fields)))
    return fit if fit.has(Flag.UNCHECKED) else with_groups_scored(setting, fit, first)
