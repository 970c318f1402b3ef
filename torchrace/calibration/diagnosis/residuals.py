"""Whether each group's residuals are what its errors were said to be.

Every test counts the degrees of freedom that the fit has used.
"""

import math
from dataclasses import replace
from functools import reduce

import torch
from scipy import special
from torch import Tensor

from torchrace.calibration.diagnosis.outliers import dominated, outliers
from torchrace.calibration.evidence import Residuals
from torchrace.calibration.fit import Fit, Way
from torchrace.calibration.flags import Flag
from torchrace.calibration.posterior.spread import freedom
from torchrace.calibration.residuals.chance import ALL_BUT_INFINITE, TEST_LEVEL, by_scipy
from torchrace.calibration.residuals.correlated import typical
from torchrace.calibration.setting import FittedGroup, Setting
from torchrace.methods import algebra
from torchrace.methods.auto.multistart import UNEXPLAINED_SHARE
from torchrace.methods.local import GaussNewton

TOLERATED_RMSE = 1.2
"""An RMSE up to this draws no warning, since few people know their noise better."""
HARMFUL = 1.7
"""A variance that is off by less than this factor leaves 95 % intervals holding 87 % or more."""
CLIPPED, CLIPPED_MEAN_SQUARE = 2.0, 1.35
"""Student's misfits are judged with their tails cut at the first, which leaves the second."""
HEAVY_TAILS, FEWEST_FOR_TAILS = 2.0, 20
"""Errors have heavy tails if their rms is so many times their robust sd, of at least so many."""
MEDIAN_OF_NORMAL = 0.6745
"""This is the median size of a standard normal value."""
CURVE_SHARE, CURVE_EXPONENT = 0.9, 1.75
"""Errors with so large a smooth share, and so large an exponent, are a curve and not noise."""
SHARED_DIRECTION = 0.01
"""A group can only disagree with the others where both have this share of the information."""
SLIGHT_DOUBT = 0.02
"""An emulator's error below this share of the noise's variance leaves the residuals alone."""
OF_THE_SHAPE = Flag.OUTLIER | Flag.HEAVY_TAILS | Flag.CORRELATED_RESIDUALS
OF_THE_SHAPE |= Flag.MISSING_FEATURE | Flag.GROUPS_DISAGREE


def with_residuals_judged(setting: Setting, fit: Fit) -> Fit:
    linear, judged = fit.linear, fit.measured.long() * -1  # All bits are set where it is measured.
    if fit.emulated is not None:
        # An emulator's error leaves patterns that are no fault of the stated errors.
        table = fit.way == Way.TABLE
        variances = fit.emulated.variances * fit.errors.weights.square() * table[:, None]
        linear = linear.model.scaled((1 + variances).rsqrt()).gauss_newton()
        judged &= ~(OF_THE_SHAPE.value * (table & (fit.emulated.doubt >= SLIGHT_DOUBT)))
    strays = outliers(setting.errors, linear)
    if fit.errors.correlated.any():
        gross = ~fit.errors.correlated | dominated(
            linear.misfit / fit.errors.weights / fit.errors.scales
        )
        strays = replace(strays, count=strays.count * gross)
    each = [
        _judged(setting, fit, linear, index, strays.count > 0)
        for index in range(len(setting.groups))
    ]
    found = Residuals(*(torch.stack(field, 1) for field in zip(*each, strict=True)))
    raised = reduce(
        torch.bitwise_or, found.flags.unbind(1), Flag.OUTLIER.value * (strays.count > 0)
    )
    return fit.changed(residuals=found, outliers=strays, flags=fit.flags | (raised & judged))


def worth_refining(setting: Setting, fit: Fit, failed: Tensor) -> Tensor:
    """Those of the `[trial]` failed error bars that the residuals have not ruled out anyway."""
    ruled_out = Flag.OUTLIER | Flag.MISFIT_ABOVE_NOISE | Flag.MISSING_FEATURE
    return failed & ~with_residuals_judged(setting, fit).has(ruled_out) if failed.any() else failed


def _judged(
    setting: Setting, fit: Fit, linear: GaussNewton, index: int, has_outlier: Tensor
) -> tuple[Tensor, ...]:
    """One group's part of `Residuals`."""
    group, level = setting.groups[index], TEST_LEVEL / len(setting.groups)
    # The prior's pull leaves some misfit even where the fit could remove all.
    spare, no = linear.spare[:, group.rows].sum(1).clamp_min(1), torch.zeros_like(has_outlier)
    smooth, too_smooth, raised = fit.errors.smooth_share[:, index].isfinite(), no, {}
    if not group.statement.estimated:
        settled = fit.whole & ~fit.has(Flag.NOT_CONVERGED)
        raised[Flag.MISFIT_ABOVE_NOISE] = (
            _above_noise(setting, group, linear, spare, level) & settled
        )
    raised[Flag.HEAVY_TAILS] = _heavy_tails(group, linear) & ~has_outlier & ~smooth
    excess, series = 0 * spare, no.long()
    if not group.statement.sampled:  # Few samples cannot whiten noise, and the sandwich knows that.
        sample = typical(setting, group, linear, fit.errors.levels)
        # A pattern far below the stated noise cannot make the error bars too narrow.
        found, excess, series, tentative = sample.clearest(
            level, HARMFUL / sample.variance.clamp(max=1)
        )
        raised[Flag.CORRELATED_RESIDUALS] = found & ~smooth & ~tentative
        raised[Flag.MAYBE_CORRELATED] = found & ~smooth & tentative
    if group.statement.noise == "estimate" and group.statement.model_error == "none":
        too_smooth, too_large = _no_noise(setting, fit, index)
        raised[Flag.MISSING_FEATURE] = too_smooth | too_large
    if len(setting.groups) > 1:
        raised[Flag.GROUPS_DISAGREE] = _pull_by_chance(setting, fit, linear, group) < level
    flags = reduce(torch.bitwise_or, (flag.value * chosen for flag, chosen in raised.items()))
    rmse = algebra.rms(linear.misfit[:, group.rows])
    return flags, rmse, (spare / group.size).sqrt(), excess, series, too_smooth


def _above_noise(
    setting: Setting, group: FittedGroup, linear: GaussNewton, spare: Tensor, level: float
) -> Tensor:
    mean_square, level_freedom, known = (
        part[group.rows] for part in setting.errors.noise.expectation()
    )
    squares = linear.misfit[:, group.rows].square()
    if group.statement.distribution == "student":
        squares = squares.clamp(max=CLIPPED**2) / CLIPPED_MEAN_SQUARE
    ratio, freedom = (squares / mean_square).sum(1) / spare, spare.minimum(level_freedom.min())
    known = known.min().clamp(max=ALL_BUT_INFINITE) * (freedom / 2).clamp_min(1)
    return (ratio > TOLERATED_RMSE**2) & (by_scipy(special.fdtrc, freedom, known, ratio) < level)


def _heavy_tails(group: FittedGroup, linear: GaussNewton) -> Tensor:
    residuals, count = linear.misfit[:, group.grid.rows], len(group.grid.rows)
    if group.statement.distribution in ("student", "poisson") or count < FEWEST_FOR_TAILS:
        return torch.zeros_like(linear.misfit[:, 0], dtype=torch.bool)
    robust = (residuals - residuals.median(1, True).values).abs().median(
        1
    ).values / MEDIAN_OF_NORMAL
    # The median of few values is itself unsure, and errors below the stated noise do no harm.
    least = HEAVY_TAILS * (1 + 1 / math.sqrt(count)) * robust
    return algebra.rms(residuals) > (
        least if group.statement.estimated else least.clamp_min(TOLERATED_RMSE)
    )


def _no_noise(setting: Setting, fit: Fit, index: int) -> tuple[Tensor, Tensor]:
    """Whether a smooth part is too smooth to pass for an error, and whether it is too large."""
    groups, errors = setting.errors.groups, fit.errors
    assert groups
    levels = (
        errors.levels if groups.spreads is None else errors.levels / groups.spread(groups.spreads)
    )
    size, share = levels[:, setting.groups[index].grid.rows].mean(1), errors.smooth_share[:, index]
    curve = (share > CURVE_SHARE) & (errors.exponent[:, index] > CURVE_EXPONENT)
    return curve, (size > UNEXPLAINED_SHARE) & (share > 1 / 2)


def _pull_by_chance(setting: Setting, fit: Fit, linear: GaussNewton, group: FittedGroup) -> Tensor:
    """The probability that a group's best parameters differ so much from the others'.

    Its gradient Aᵀr has the covariance H - H², for its share H = AᵀA of the information.
    """
    influence = linear.influence[:, group.rows]
    shares, axes = algebra.eigh(influence.mT @ influence)
    variances = shares * (1 - shares)
    shared = variances > SHARED_DIRECTION
    scaled = (influence @ axes * variances.rsqrt().where(shared, 0)[:, None]).mT
    ratio = algebra.applied(scaled, linear.misfit[:, group.rows]).square().sum(1) / shared.sum(1)
    loadings = -scaled @ influence @ linear.influence.mT
    loadings[..., group.rows] += scaled
    scatter = setting.errors.noise.scatter(loadings).diagonal(0, 1, 2).sum(1)
    ratio = ratio / (scatter / loadings.square().sum((1, 2))).clamp_min(1)
    known = freedom(setting, fit).clamp(max=ALL_BUT_INFINITE)
    return by_scipy(special.fdtrc, shared.sum(1), known, ratio)
