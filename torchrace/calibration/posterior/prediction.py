"""The outputs that a fit expects, of fitted observations and of all others, without another run."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrace.calibration.fit import Fit, Prediction, Spread
from torchrace.calibration.setting import Setting
from torchrace.noise.errors import Errors

NEAREST_PER_UNKNOWN = 12
"""The regression takes at most so many of the nearest runs for each unknown."""
OFF_THE_PLANE = 0.01
"""A run d standard errors away is taken to leave the plane by this share of d² noise sds."""
ON_THE_PLANE = 1e-4
"""No run is taken to be closer to the plane than this share of the noise."""
ROWS_AT_ONCE = 256
"""The table of runs is read in pieces of so many, since it need not fit in memory."""


def predicted(setting: Setting, fit: Fit, spread: Spread, table: NDArray[Any] | None) -> Prediction:
    """Where a misfit is linear in its output, the fit's Jacobian gives the plane. The `table` of
    runs has to give the rest."""
    errors, model = setting.errors, fit.model
    steps = torch.cat([(spread.mean - model.centre)[:, None], spread.root], 1)
    misfits = (steps if model.basis is None else steps @ model.basis.mT) @ model.jacobian.mT
    misfits[:, 0] += model.misfit
    plane = errors.noise.colour(misfits)
    plane[:, 0] += _on_scale(errors, errors.observations)[errors.present]
    direct = ~errors.following("student", "poisson") & errors.observations.isfinite()
    if (direct := direct[errors.present]).sum() < len(errors.observations):
        regressed = _regressed(setting, fit, spread, table)
        plane = regressed.index_copy_(2, errors.present[direct], plane[..., direct])
    return Prediction(plane, _error_sd(setting, fit, physical(errors, plane[:, 0])))


def _on_scale(errors: Errors, outputs: Tensor) -> Tensor:
    return outputs.clamp_min(1e-300).log().where(errors.logarithmic, outputs)


def physical(errors: Errors, values: Tensor) -> Tensor:
    """`[..., n_d]` values of the plane -> outputs."""
    return values.exp().where(errors.logarithmic, values)


def outputs_at(errors: Errors, fit: Fit, white: Tensor) -> Tensor:
    """`[point, unknown]` -> `[point, n_d]`."""
    assert fit.spread and fit.prediction
    offsets, plane = white - fit.spread.mean[..., None, :], fit.prediction.plane
    return physical(
        errors, plane[..., :1, :] + fit.spread.standardised(offsets) @ plane[..., 1:, :]
    )


def _regressed(setting: Setting, fit: Fit, spread: Spread, table: NDArray[Any] | None) -> Tensor:
    """By weighted least squares on the nearest runs."""
    size = len(fit.flags), 1 + spread.axes.shape[1], len(setting.errors.observations)
    if table is None or len(table) < size[1]:
        return fit.rmse.new_full(size, math.nan)
    prior = setting.prior.extended(None if fit.joined is None else fit.joined[0])
    pieces = np.split(table["parameters"], range(0, len(table), ROWS_AT_ONCE)[1:])
    white = torch.cat([prior.whitened(torch.tensor(piece)) for piece in pieces])
    offsets = spread.standardised(white - spread.mean[:, None])
    squares = offsets.square().mean(-1).nan_to_num(math.inf, math.inf)
    squares[:, torch.tensor(table["failed"])] = math.inf
    count = min(int(squares.isfinite().sum(1).min()), NEAREST_PER_UNKNOWN * size[1])
    if count < size[1]:
        return fit.rmse.new_full(size, math.nan)
    nearest = squares.argsort()[:, :count].sort().values
    outputs = _on_scale(setting.errors, torch.tensor(table["outputs"][nearest.numpy()]))
    weights = 1 / (ON_THE_PLANE + fit.noise[:, None] + OFF_THE_PLANE * squares.gather(1, nearest))
    weights, offsets = weights[..., None], offsets.take_along_dim(nearest[..., None], 1)
    # The intercept is taken out first, so that outputs far from zero keep their digits.
    origin = outputs.take_along_dim(weights.argmax(1, True), 1)
    design = torch.cat([weights, offsets * weights], -1)
    plane: Tensor = torch.linalg.pinv(design) @ ((outputs - origin) * weights)
    plane[:, :1] += origin
    return plane


def _error_sd(setting: Setting, fit: Fit, outputs: Tensor) -> Tensor:
    """`[trial, n_d]`. Those that are not fitted are like their group's."""
    errors = setting.errors
    stated = math.nan * errors.observations if errors.stated_sd is None else errors.stated_sd
    stated = stated.index_copy(0, errors.present, errors.noise.sd)
    if errors.count == len(stated):
        return stated * fit.errors.sd
    factors = torch.full_like(outputs, math.nan).index_copy_(1, errors.present, fit.errors.sd)
    for span, said in zip(setting.spans, errors.statements, strict=True):
        sd, part = stated[span], factors[:, span]
        if said.validate and said.estimated:  # Its residuals are all there is to go by.
            sizes = (errors.all_departures(outputs)[:, span] / sd).square().nanmean(1, True).sqrt()
            part[:] = sizes if said.noise == "estimate" else sizes.clamp_min(1)
        sd[:] = sd.where(sd > 0, sd.nanmedian())
        if (fitted := part.isfinite().all(0)).any() and not fitted.all():
            part[:, ~fitted] = _lent(sd[fitted], part[:, fitted], sd[~fitted])
    return stated * factors.nan_to_num(1.0)


def _lent(sd: Tensor, factors: Tensor, others: Tensor) -> Tensor:
    """The `[trial, m]` factors of these `[m]` stated sds, interpolated at the `others`."""
    levels, which = sd.unique(return_inverse=True)
    squares = factors.new_zeros(len(factors), len(levels)).index_add_(1, which, factors.square())
    means = (squares / which.bincount()).sqrt()
    above = torch.searchsorted(levels, others).clamp(max=len(levels) - 1)
    below = (above - 1).clamp_min(0)
    shares = (
        ((others - levels[below]) / (levels[above] - levels[below])).nan_to_num(0.0).clamp(0, 1)
    )
    return means[:, below].lerp(means[:, above], shares)
