"""Observations that stand out: stray ones, and those that no parameters can reach."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import special
from torch import Tensor

from torchrace.calibration.evidence import Observations
from torchrace.calibration.fit import Fit
from torchrace.calibration.posterior.prediction import outputs_at
from torchrace.calibration.residuals.chance import (
    ALL_BUT_INFINITE,
    FALSE_ALARM,
    TEST_LEVEL,
    by_scipy,
)
from torchrace.methods.local import GaussNewton
from torchrace.noise.errors import Errors

MOST_NAMED = 5
"""So many observations are named. More are no stray values, but a poor fit."""
GROSS = 7.0
"""An outlier is at least so many times as large as the other residuals."""
DOMINANT = 0.2
"""A model that is wrong misses some events by far, as it does a flood. Among errors that persist, a
value is only an outlier if it has this share of the sum of squares by itself."""
PRIOR_REACH = 3.0
"""The parameters are taken to be free within so many prior sds."""


def outliers(errors: Errors, linear: GaussNewton, seen: Tensor | None = None) -> Observations:
    """Observations far from a fit to the rest, however far they have pulled this one.

    The worst is left out in turn, since two of them can hide each other. Where trials have gaps,
    `seen` is one for the `[trial, data]` values that they do have.
    """
    # Heavy tails allow for stray values, and noise from samples has a level that is uncertain.
    judged = ~errors.heavy / errors.noise.expectation().mean_square.sqrt().clamp_min(1)
    if (judged != 1).any():
        linear = linear.model.scaled(judged.expand_as(linear.misfit)).gauss_newton()
    misfit, influence = linear.misfit, linear.influence
    kept = torch.ones_like(misfit) if seen is None else seen
    turns, least = [], float(errors.groups is None or errors.groups.floors is not None)
    if least and (linear.model.loss - linear.decrement < GROSS**2).all():
        # Leaving one out lowers the loss by its squared size, so none can be gross.
        none = misfit.new_zeros(len(misfit), MOST_NAMED, dtype=torch.int64)
        return Observations(none, none[:, 0])
    for _ in range(MOST_NAMED):
        spare = (1 - influence.square().sum(-1)).clamp_min(1e-6)
        freedom = (spare * kept).sum(1) - 1
        size, worst = (misfit.abs() * spare.rsqrt() * kept).max(1, keepdim=True)
        left, row = spare.gather(1, worst), influence.take_along_dim(worst[..., None], 1)
        pulls = influence @ row.mT
        misfit = misfit + pulls[..., 0] * misfit.gather(1, worst) / left
        influence = influence + (1 / (left.sqrt() + left))[..., None] * pulls * row
        kept = kept.scatter(1, worst, 0)
        turns.append(
            torch.stack([worst[:, 0], size[:, 0], freedom, (misfit * kept).norm(dim=1)], 1)
        )
    rows, sizes, freedom, rest = torch.stack(turns, 1).unbind(2)
    limit = -by_scipy(special.stdtrit, freedom, FALSE_ALARM / misfit.shape[1] / 2)
    found = sizes > (rest / freedom.sqrt()).clamp_min(least) * limit.clamp_min(GROSS)
    # Exact data leave rounding errors, which are far below the least noise that is estimated.
    found &= (freedom >= 2) & (sizes > 1)
    named = found.flip(1).cumsum(1).flip(1) > 0
    return Observations(rows.long() * named, named.sum(1))


def dominated(residuals: Tensor) -> Tensor:
    """The `[trial]` ones of whose `[trial, data]` residuals one outweighs many others."""
    squares = residuals.square().nan_to_num(0.0, 0.0)
    return squares.amax(1) > DOMINANT * squares.sum(1)


def unreachable(errors: Errors, fit: Fit, table: NDArray[Any] | None) -> Observations:
    """The observations that neither the fit's plane within the prior comes near, nor any run."""
    assert fit.spread and fit.prediction
    outputs = outputs_at(errors, fit, fit.spread.mean[:, None])[:, 0]
    slopes = (fit.prediction.plane[:, 1:] / fit.spread.widths()[..., None]).norm(dim=1)
    reach = (PRIOR_REACH + fit.spread.mean.norm(dim=1, keepdim=True)) * slopes[:, errors.present]
    sizes = ((errors.departures(outputs).abs() - reach) / errors.noise.sd).nan_to_num(0.0)
    if table is not None and len(made := table["outputs"][~table["failed"]]):
        ends = torch.from_numpy(np.stack([np.fmin.reduce(made), np.fmax.reduce(made)])).to(sizes)
        low, high = errors.departures(ends) / errors.noise.sd
        sizes = sizes.fmin(low.maximum(-high))
    unjudged = errors.observations.isnan() | errors.where(lambda said: said.noise == "estimate")
    sizes *= ~(unjudged[errors.present] | errors.heavy)
    freedom = errors.noise.expectation().freedom.min().clamp(max=ALL_BUT_INFINITE)
    far = sizes > -by_scipy(special.stdtrit, freedom, TEST_LEVEL / errors.count / 2)
    return Observations(sizes.topk(min(MOST_NAMED, errors.count)).indices, far.sum(1))
