"""A fit as a search leaves it, and as it is saved once the steps have been taken."""

import math
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.diagnosis.estimate import with_edges_judged, with_noise_judged
from torchrace.calibration.diagnosis.groups import with_groups_scored
from torchrace.calibration.diagnosis.outliers import unreachable
from torchrace.calibration.diagnosis.residuals import with_residuals_judged
from torchrace.calibration.diagnosis.search import (
    Searched,
    with_ensemble_judged,
    with_search_judged,
)
from torchrace.calibration.fit import Fit, Way
from torchrace.calibration.flags import Flag
from torchrace.calibration.maps.concluding import concluded_members
from torchrace.calibration.posterior.prediction import outputs_at, with_prediction
from torchrace.calibration.posterior.spread import widened
from torchrace.calibration.record import FitRecord
from torchrace.calibration.residuals.fitted import FittedErrors
from torchrace.calibration.residuals.inference import as_searched
from torchrace.calibration.setting import Setting
from torchrace.engine.screening import checked_misfits
from torchrace.methods import algebra
from torchrace.methods.base import Knowledge
from torchrace.methods.local import LocalModel
from torchrace.noise.errors import Errors


def after_search(
    setting: Setting, record: FitRecord, rows: Tensor, known: Knowledge | None = None
) -> Fit:
    """Of these `[trial]` rows of the record, whose searches have found out what is `known`."""
    errors, outputs = setting.errors, record.outputs[rows]
    estimate, rmse = setting.prior.to_white(record.estimate[rows]), record.rmse[rows]
    no, zeros = torch.zeros_like(rows, dtype=torch.bool), torch.zeros_like(rmse)
    model, measured, scatter, noisy = known or Knowledge(None, no, zeros, no)
    misfit = checked_misfits(errors, outputs, record.health, rows)[0]
    if model is None or not measured.all():
        imputed = ~algebra.finite_rows(misfit)
        misfit = errors.filled_misfit(outputs).where(imputed[:, None], misfit)
        blank, noisy = (
            LocalModel(estimate, misfit, misfit[..., None][..., :0]),
            noisy | (imputed & ~measured),
        )
        chosen = measured.nonzero()[:, 0]
        model = (
            trialwise.placed(blank, chosen, trialwise.select(model, chosen), len(rows))
            if len(chosen)
            else blank
        )
    assert model
    known = Knowledge(model, measured, scatter, noisy)
    fitted = as_searched(setting, model.misfit)
    fit = unchecked_fit(rows, estimate, record.physical[rows], outputs, known, fitted)
    return fit.changed(stated_rmse=rmse, rmse=rmse)


def unchecked_fit(
    rows: Tensor,
    estimate: Tensor,
    parameters: Tensor,
    outputs: Tensor,
    known: Knowledge,
    errors: FittedErrors,
) -> Fit:
    """Before any step, and with no limit on its runs."""
    assert known.model
    no, rmse = torch.zeros_like(known.measured), algebra.rms(known.model.misfit)
    return Fit(
        *(rows, estimate, parameters, outputs, rmse, rmse),
        flags=torch.full_like(rows, Flag.UNCHECKED.value),
        **known._asdict(),
        errors=errors,
        moved=no,
        room=torch.full_like(rmse, math.inf),
        cut_short=no,
        asked=0 * rows + Way.LINEAR,
        way=0 * rows + Way.LINEAR,
    )


def concluded(
    setting: Setting, fit: Fit, searched: Searched, table: NDArray[Any] | None, repeated: Tensor
) -> Fit:
    """`table` has the runs. Those at the estimate have the `repeated` `[trial, n_d]` mean."""
    prior, errors = setting.prior, setting.errors
    # Without error bars, the flags of the steps mean nothing.
    fit = fit.changed(flags=fit.flags * fit.measured)
    if (fit.way == Way.MEMBERS).all():
        return concluded_members(setting, fit, table)
    if fit.measured.any():
        fit = with_prediction(setting, fit.changed(spread=widened(setting, fit)), table)
        fit = _with_best_outputs(errors, fit, repeated, table is not None)
        fit = fit.flagged(
            Flag.NOT_SAMPLED, fit.measured & (fit.asked == Way.SAMPLED) & _unsampled(fit)
        )
    elif local := searched.record.local:  # The search's last model still shows what is far.
        fit = fit.changed(model=trialwise.select(local, fit.restart))
    fit = fit.changed(rmse=estimated_rmse(errors, fit.errors, fit.outputs, fit.stated_rmse))
    fit = diagnose(setting, with_search_judged(prior, fit, searched))
    if fit.prediction:
        first = torch.full_like(fit.outputs, math.nan)
        if table is not None and not table["failed"].all():
            first[:] = torch.tensor(table["outputs"][table["failed"].argmin()])
        fit = with_groups_scored(setting, fit, first)
        fit = fit.changed(unreachable=unreachable(errors, fit, table))
    return with_ensemble_judged(prior, fit, searched, errors.groups is None)


def _unsampled(fit: Fit) -> Tensor:
    return fit.way == Way.LINEAR


def diagnose(setting: Setting, fit: Fit) -> Fit:
    """With the flags that the estimate and its residuals raise."""
    if fit.measured.any():
        fit = with_residuals_judged(setting, fit)
    fit = fit.flagged(Flag.UNCHECKED, fit.has(Flag.UNCHECKED) & fit.whole)
    return with_noise_judged(setting, with_edges_judged(setting.prior, fit))


def _with_best_outputs(errors: Errors, fit: Fit, repeated: Tensor, has_runs: bool) -> Fit:
    """The steps' runs know more of the outputs at the estimate than the search's one run does."""
    outputs, rmse, table = fit.outputs, fit.stated_rmse, fit.way == Way.TABLE
    count = 0 * fit.restart if fit.repeats is None else fit.repeats.count
    if fit.repeats is not None:
        outputs, rmse = (
            repeated.where(count[:, None] > 0, outputs),
            fit.repeats.rmse.where(count > 0, rmse),
        )
    if (smoothed := table | (fit.whole & fit.scatters & (count < 2) & has_runs)).any():
        expected = outputs_at(errors, fit, fit.estimate[:, None])[:, 0]
        known = table[:, None] | (expected + outputs).isfinite()
        outputs = expected.where(smoothed[:, None] & known, outputs)
        level = algebra.rms(errors.filled_misfit(outputs)).hypot(fit.scatter)
        rmse = algebra.rms(fit.model.misfit).where(table, level).where(smoothed, rmse)
    return fit.changed(outputs=outputs, stated_rmse=rmse)


def estimated_rmse(stated: Errors, fitted: FittedErrors, outputs: Tensor, rmse: Tensor) -> Tensor:
    """The `[trial]` RMSE of `[trial, n_d]` outputs, against the noise that was estimated."""
    if (fitted.levels == 1).all():
        return rmse
    misfit = stated.filled_misfit(outputs)
    return rmse * ((misfit / fitted.levels).norm(dim=-1) / misfit.norm(dim=-1)).nan_to_num(1.0)
