"""Keep the fit of a model that is wrong, where correlated errors would trade it away.

Weighing by a long memory fits the changes from one value to the next, and lets the level go. That
is only right if the errors are exactly as inferred. So where it costs too much of the fit, the
plain estimate stands, and its covariance is the sandwich Aᵀ C A, for the influences A of the
observations and the covariance C that the residuals show (Newey and West 1987).
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.residuals.correlated import HEAVIEST_TAILS
from torchrace.calibration.residuals.fitted import FittedErrors
from torchrace.calibration.residuals.laws import Memory, laws_of
from torchrace.calibration.setting import FittedGroup, Setting
from torchrace.methods import algebra
from torchrace.methods.local import GaussNewton, LocalModel

AFFORDABLE = 0.01
"""The errors may move the estimate by so much of the data's variance that it explains. In
hydrology, that share is the Nash-Sutcliffe efficiency."""
LONG_SERIES, SELDOM = 10, 6
"""A series with fewer independent values than the first number gives a poor sandwich. It may lose
the second number times what the right weights lose on average, which they exceed once in
seventy."""


@dataclass(frozen=True)
class _Shown:
    """What one group's residuals show of its errors, in nominal units."""

    group: FittedGroup
    sd: Tensor  # [trial, m]
    memory: Memory
    independent: Tensor  # [trial]; its values are worth so many, beside those that were fitted.
    absorbed: Tensor  # [trial]; the errors have so many times the variance of the residuals.

    def scatter(self, loadings: Tensor) -> Tensor:
        """`[trial, k, k]`, for `[trial, k, m]` weights of the errors."""
        placed = self.group.grid.spread(loadings * self.sd[:, None], 0.0)
        return self.absorbed[:, None, None] * self.memory.scatter(placed)


def _shown(setting: Setting, group: FittedGroup, linear: GaussNewton, even: FittedErrors) -> _Shown:
    stated, grid = setting.errors, group.grid
    residuals = (linear.misfit / even.weights)[:, grid.rows]
    signal = stated.anchors[stated.present[grid.rows]] + stated.noise.sd[grid.rows] * residuals
    signal = signal.abs() * (group.statement.distribution == "gaussian")
    sizes = (even.scales / even.levels)[:, grid.rows]
    growth, memory = laws_of(
        grid.spread(residuals / sizes, math.nan), grid.spread(signal, math.nan), grid.shape
    )
    count = len(grid.rows) / memory.span
    spare = (count - (1 - linear.spare[:, grid.rows]).sum(1)).clamp_min(1e-3)
    return _Shown(group, sizes * growth(signal), memory, spare, count / spare)


def _covariance(linear: GaussNewton, errors: FittedErrors, shown: list[_Shown]) -> Tensor:
    """`[trial, axis, axis]`, in the standard errors of `linear`."""
    found = algebra.identity_like(linear.turned)
    for each in shown:
        rows = each.group.grid.rows
        loadings = linear.influence[:, rows].mT
        found = found + each.scatter(loadings * errors.weights[:, None, rows])
        found = found - loadings @ loadings.mT
    return found


def with_fit_kept(
    setting: Setting, model: LocalModel, even: FittedErrors, found: FittedErrors, misfit: Tensor
) -> tuple[FittedErrors, Tensor]:
    """The errors to go by, and the `[trial]` ones for which those are not the `found` ones.

    `model` is at the plain fit, whose errors are `even`. The `found` errors move that to the
    nominal `[trial, data]` misfit.
    """
    # A model's error need not follow the stated noise, so the plain fit keeps the sizes found.
    factors = torch.ones_like(even.scales)
    for group in setting.groups:
        if group.statement.noise != "estimate":
            factors[:, group.rows] = (even.scales / found.scales)[:, group.rows]
    even = even.times(factors, even.freedom)
    groups, linear = setting.errors.groups, even.applied(model).gauss_newton()
    assert groups
    spreads = 1 if groups.spreads is None else groups.spread(groups.spreads)
    variance = (groups.members.sum(0) * (spreads * even.weights).square()).sum(1)
    lost = even.whiten(misfit[:, None])[:, 0].square().sum(1) - linear.misfit.square().sum(1)
    if not (traded := found.correlated & (lost > AFFORDABLE * variance)).any():
        return found, traded
    shown = [
        _shown(setting, group, linear, even)
        for group in setting.groups
        if group.statement.estimated
    ]
    freedom = torch.stack([each.independent for each in shown]).amin(0)
    expected = _covariance(linear, even, shown).diagonal(0, 1, 2).sum(1)
    traded &= (freedom >= LONG_SERIES) | (lost > SELDOM * expected)
    plain = _tempered(linear, even, shown)
    linear = plain.applied(model).gauss_newton()
    plain = replace(
        plain,
        posterior_root=algebra.cholesky(_covariance(linear, plain, shown)).mT @ linear.root,
        freedom=plain.freedom.minimum(freedom.clamp_min(HEAVIEST_TAILS)),
        inferred=traded,
        smooth_share=found.smooth_share,
        exponent=found.exponent,
        size_ratio=found.size_ratio,
    )
    rows = traded.nonzero()[:, 0]
    return trialwise.placed(found, rows, trialwise.select(plain, rows), len(traded)), traded


def _tempered(linear: GaussNewton, even: FittedErrors, shown: list[_Shown]) -> FittedErrors:
    """Each group counts for what it is worth on average, so that the prior and the checks meet a
    posterior of about the true width."""
    weights, sd = even.weights.clone(), even.sd.clone()
    for each in shown:
        rows = each.group.grid.rows
        loadings = linear.influence[:, rows].mT
        scatter = each.scatter(loadings * even.weights[:, None, rows]).diagonal(0, 1, 2).sum(1)
        inflation = (scatter / loadings.square().sum((1, 2))).nan_to_num(1.0).clamp_min(1)
        weights[:, rows] /= inflation.sqrt()[:, None]
        sd[:, rows] = each.sd
    return replace(even, weights=weights, scales=sd, sd=sd)
