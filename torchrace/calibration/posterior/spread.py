"""How what is open about the errors widens the linear posterior.

Matrices are `[trial, axis, axis]`, in the standard errors of `Fit.linear`.
"""

import math

import torch
from scipy import special
from torch import Tensor

from torchrace.calibration.fit import Fit, Spread
from torchrace.calibration.residuals.chance import ALL_BUT_INFINITE, by_scipy
from torchrace.calibration.setting import Setting

NARROWEST = 0.2
"""Few samples may show no scatter by chance, so they narrow no error bar below this share."""
MATCHED_QUANTILE = 0.975
"""At this quantile, the tails of draws are matched to those of the noise's estimate."""


def _from_samples(setting: Setting) -> bool:
    return setting.errors.noise.expectation().freedom.min().item() < math.inf


def freedom(setting: Setting, fit: Fit) -> Tensor:
    """The `[trial]` degrees of freedom with which the size of the errors is known."""
    return fit.errors.freedom.minimum(setting.errors.noise.expectation().freedom.min())


def covariance(setting: Setting, fit: Fit) -> Tensor:
    """Noise from samples adds the sandwich's excess: how much more they scatter the fit than the
    covariance that it weighs by would (White 1980)."""
    linear, errors = fit.linear, fit.errors
    found = torch.ones_like(linear.singular_values).diag_embed()
    if errors.posterior_root is not None:
        root = linear.standardised(errors.posterior_root)
        found = (root.mT @ root).where(root.flatten(1).any(1)[:, None, None], found)
    if _from_samples(setting):
        scale = errors.weights / setting.units(fit.scatter)
        loadings = errors.mixed(linear.influence.mT) * scale[:, None]
        found = found + setting.errors.noise.scatter(loadings) - loadings @ loadings.mT
    return found.nan_to_num(0.0, 0.0, 0.0)


def stretch(setting: Setting, fit: Fit) -> Tensor:
    """The symmetric root of that."""
    values, vectors = torch.linalg.eigh(covariance(setting, fit))
    root: Tensor = vectors * values.clamp_min(NARROWEST**2).sqrt()[:, None] @ vectors.mT
    return root


def tailed_stretch(setting: Setting, fit: Fit) -> Tensor:
    """The same, with the tails that an estimate of the noise gives to the data's part."""
    known = freedom(setting, fit).clamp(max=ALL_BUT_INFINITE)
    tails = by_scipy(special.stdtrit, known, MATCHED_QUANTILE) / special.ndtri(MATCHED_QUANTILE)
    factors = fit.linear.widths(tails[:, None] ** 2) / fit.linear.widths()
    return stretch(setting, fit) * factors[:, None]


def widened(setting: Setting, fit: Fit) -> Spread:
    linear, root = fit.linear, fit.errors.posterior_root
    axes, precision = linear.axes, linear.data_precision
    if (sampled := _from_samples(setting)) or root is not None:
        changed = fit.measured if sampled or root is None else root.flatten(1).any(1)
        root = stretch(setting, fit) * linear.widths()[:, None]
        _, widths, turned = torch.linalg.svd(root.nan_to_num(0.0, 0.0, 0.0))
        axes = (turned @ axes).where(changed[:, None, None], axes)
        precision = (widths**-2 - 1).relu().where(changed[:, None], precision)
    return Spread(linear.mean, axes, precision, freedom(setting, fit))
