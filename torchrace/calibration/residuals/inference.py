"""From the residuals of a linear fit to the errors that they show.

Estimated noise is white and of one size unless the residuals say otherwise, so that a fit whose
errors are independent keeps its error bars. A stated model error always has its smooth part.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.diagnosis.outliers import MOST_NAMED, outliers
from torchrace.calibration.residuals.correlated import with_correlations
from torchrace.calibration.residuals.fitted import FittedErrors
from torchrace.calibration.residuals.sandwich import with_fit_kept
from torchrace.calibration.residuals.sizes import Sizes, beside_noise, sizes
from torchrace.calibration.setting import FittedGroup, Setting
from torchrace.methods.likelihoods import STUDENT_INFORMATION
from torchrace.methods.local import GaussNewton, LocalModel
from torchrace.methods.noise import EM_ITERATIONS

LEVEL_TURNS, SIZE_TURNS = 4, 3
"""The noise changes the fit, and with it the residuals. So many turns let both settle."""
LEAST_FREEDOM = 0.5
"""This keeps the estimate finite. With so few degrees of freedom it is unreliable anyway."""


def as_searched(setting: Setting, misfit: Tensor) -> FittedErrors:
    """For `[trial, data]` misfits without a Jacobian, whose degrees of freedom are not known."""
    groups = setting.errors.groups
    levels = groups.spread(groups.variances(misfit).sqrt()) if groups else torch.ones_like(misfit)
    return FittedErrors.of_levels(levels, len(setting.groups))


def levelled(setting: Setting, model: LocalModel, scatter: Tensor) -> FittedErrors:
    """One size for each group, from the residuals and their degrees of freedom."""
    units, groups = setting.units(scatter), setting.errors.groups
    errors = FittedErrors.of_levels(1 / units, len(setting.groups))
    if groups is None:
        return errors
    likelihood, misfit = groups.likelihood, model.misfit

    def under(variances: Tensor) -> FittedErrors:
        levels = groups.spread(variances).sqrt() / units
        information, offsets, _ = likelihood.expanded(misfit, levels)
        even = {"levels": levels, "scales": levels, "sd": levels}
        return replace(errors, weights=information.sqrt() / levels, offsets=offsets, **even)

    variances = groups.variances(misfit * units).nan_to_num(1.0)
    for _ in range(LEVEL_TURNS if likelihood.gaussian else EM_ITERATIONS):
        errors = under(variances)
        linear = errors.applied(model).gauss_newton()
        misfit = linear.misfit / errors.weights - errors.offsets
        freedom = (linear.spare @ groups.members.T).clamp_min(LEAST_FREEDOM)
        squares = likelihood.expanded(misfit, errors.levels).squares * units.square()
        variances = groups.floored(squares @ groups.members.T / freedom)
    errors = under(variances)
    if likelihood.heavy is not None:
        weights = (math.sqrt(STUDENT_INFORMATION) * errors.weights).where(
            likelihood.heavy, errors.weights
        )
        errors = replace(errors, weights=weights)
    if likelihood.limits is not None:
        freedom = (freedom - groups.members.sum(1) + groups.observed).clamp_min(1)
    if groups.floors is not None:  # The given part of the noise is no estimate.
        freedom = freedom / (1 - groups.floors / variances).square()
    return replace(errors, level_freedom=freedom.amin(1), freedom=freedom.amin(1))


def inferred(setting: Setting, model: LocalModel, scatter: Tensor) -> FittedErrors:
    """With uneven sizes and a smooth part too, where the residuals show them."""
    even, groups = levelled(setting, model, scatter), setting.errors.groups
    if not any(group.statement.open for group in setting.groups):
        return even
    errors = _sized(setting, model, even)
    if errors.reweighs.any() and len(rows := _misled(setting, model, even, errors.reweighs)):
        errors = trialwise.placed(errors, rows, trialwise.select(even, rows), len(scatter))
    errors = with_correlations(setting, model, errors, scatter)
    limited = groups is not None and groups.likelihood.limits is not None
    errors = replace(errors, inferred=errors.reweighs | limited)
    if groups is None or not errors.correlated.any():
        return errors
    return with_fit_kept(setting, model, even, errors, misfit_at_best(model, errors))[0]


def misfit_at_best(model: LocalModel, errors: FittedErrors) -> Tensor:
    """The nominal `[trial, data]` misfit at the best fit under these errors."""
    return model.moved(errors.applied(model).gauss_newton().step()).misfit


def _misled(setting: Setting, model: LocalModel, even: FittedErrors, shown: Tensor) -> Tensor:
    """The trials whose residuals have `shown` uneven sizes only because outliers bent the fit."""
    strays = outliers(setting.errors, even.applied(model).gauss_newton())
    if not len(rows := (shown & (strays.count > 0)).nonzero()[:, 0]):
        return rows
    model, strays = trialwise.select(model, rows), trialwise.select(strays, rows)
    meant = torch.arange(MOST_NAMED, device=rows.device) < strays.count[:, None]
    left_out = torch.zeros_like(model.misfit).scatter_add_(1, strays.rows, meant.double())
    rest = model.scaled(1 - left_out)
    return rows[~_sized(setting, rest, levelled(setting, rest, 0 * left_out[:, 0])).reweighs]


def _sized(setting: Setting, model: LocalModel, even: FittedErrors) -> FittedErrors:
    """A group whose noise has once looked even stays so."""
    errors = even
    uneven = torch.ones_like(even.size_ratio, dtype=torch.bool)
    for _ in range(SIZE_TURNS):
        linear, ratios = errors.applied(model).gauss_newton(), torch.ones_like(even.size_ratio)
        factors, freedom = torch.ones_like(even.weights), even.freedom
        for index, group in enumerate(setting.groups):
            if found := _sizes_of(group, setting, linear, errors):
                variances, known = Sizes.where(uneven[:, index], *found)
                factors[:, group.rows], freedom = variances.rsqrt(), freedom.minimum(known)
                ratios[:, index] = (variances.amax(1) / variances.amin(1)).sqrt()
        errors, uneven = replace(even.times(factors, freedom), size_ratio=ratios), ratios > 1
        if not uneven.any():
            break
    return errors


def _sizes_of(
    group: FittedGroup, setting: Setting, linear: GaussNewton, errors: FittedErrors
) -> Sizes | None:
    said, stated, rows = group.statement, setting.errors, group.rows
    # Heavy tails and limits give residuals other sizes than their errors have.
    if not said.estimated or said.distribution == "student" or group.size > len(group.grid.rows):
        return None
    nominal, sd = (linear.misfit / errors.weights)[:, rows], stated.noise.sd[rows]
    # An observation that was left out has no residual, and says nothing of the sizes.
    spare, levels = linear.spare[:, rows] * (nominal != 0), errors.levels[:, rows]
    if said.noise != "estimate":
        return beside_noise(sd, nominal, spare, levels) if stated.noise.independent else None
    signal = (stated.anchors[stated.present[rows]] + sd * nominal).abs()
    additive = said.distribution != "lognormal"
    return sizes(group.grid, nominal / levels, spare, signal if additive else None)
