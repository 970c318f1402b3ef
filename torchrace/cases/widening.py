"""Error bars for estimated errors that persist from value to value, or that grow with the signal.

Each law has a correlation ρ between neighbours and a power γ of the signal. The posterior is
averaged over the laws by their evidence, and taken about the estimate, which stays as it is.
"""

import math

import torch
from torch import Tensor

from torchrace.cases.diagnosis import Neighbours, Pattern, has_outlier
from torchrace.cases.errors import CaseErrors
from torchrace.methods import algebra
from torchrace.methods.local import GaussNewton

WORTH_A_LOOK = 1.3
"""Errors are examined if a pattern stands out by so many standard errors, as one in ten does."""
CORRELATIONS = {0.0: 0.6, 0.3: 0.15, 0.5: 0.12, 0.7: 0.08, 0.85: 0.04, 0.95: 0.01}
POWERS = {0.0: 0.7, 0.5: 0.15, 1.0: 0.15}
"""The values of ρ and γ, with their prior probabilities. A short series cannot rule out much, so
plain errors have to be the likeliest."""
FLOOR = 0.05
"""The noise is (c + signal)^γ, with c at this share of the largest signal."""


def signal(errors: CaseErrors, misfit: Tensor) -> Tensor:
    """The `[case, n_d]` size of the fitted outputs, from zero to one within each group."""
    sizes = (errors.anchors + errors.sd * misfit).abs() * errors.seen
    parts = sizes.split([said.size for said in errors.stated.statements], 1)
    scaled = torch.cat([part / part.amax(1, True) for part in parts], 1).nan_to_num(0.0)
    return scaled.where(errors.stated.following("gaussian"), 1.0)


def excused(errors: CaseErrors, linear: GaussNewton, sizes: Tensor) -> Tensor:
    """The `[case]` ones that have no outlier if their noise grows in proportion to the signal."""
    assert errors.stated.groups
    factors = (FLOOR + sizes) ** -errors.stated.groups.members.sum(0)
    return ~has_outlier(errors, linear.model.scaled(factors).gauss_newton())


def suspect(errors: CaseErrors, linear: GaussNewton, found: Pattern, sizes: Tensor) -> Tensor:
    """The `[case]` ones whose estimated errors show either pattern."""
    assert errors.stated.groups
    kept = errors.seen * errors.stated.groups.members.sum(0)
    counts = kept.sum(1, True).clamp_min(1)
    misfits, signals = (
        (each - (each * kept).sum(1, True) / counts) * kept for each in (linear.misfit.abs(), sizes)
    )
    grows = torch.cosine_similarity(misfits, signals) * counts[:, 0].sqrt() > WORTH_A_LOOK
    estimated = errors.of_groups(lambda said: said.estimated)
    return grows | ((found.surprise > WORTH_A_LOOK) & estimated).any(1)


def stretch(
    errors: CaseErrors, linear: GaussNewton, sizes: Tensor, neighbours: Neighbours
) -> Tensor:
    """The `[case, axis, axis]` root of the covariance, in the standard errors of `linear`.

    The roots are averaged, since a rare and very wide law would rule a mean of covariances.
    """
    assert errors.stated.groups
    free = errors.seen * errors.stated.groups.members.sum(0)
    linked = free * errors.seen[:, neighbours.before] * neighbours.exists
    columns = torch.cat([linear.influence, linear.misfit[..., None]], -1)
    mean = linear.axes @ linear.mean[..., None]
    rest = torch.cat([(1 / linear.singular_values).diag_embed(), mean], -1)
    rest = torch.cat([rest, columns * (1 - free)[..., None]], 1)
    rest, counts = rest.mT @ rest, free.sum(1)
    spare, deviances, roots = (linear.spare * free).sum(1).clamp_min(1), [], []
    for power, of_power in POWERS.items():
        sd = (FLOOR + sizes) ** power
        scaled = columns * (free / sd)[..., None]
        earlier = scaled[:, neighbours.before]
        for correlation, of_correlation in CORRELATIONS.items():
            # These are the innovations of a first-order autoregression.
            innovation = (1 - correlation**2 * linked).sqrt()
            white = (scaled - correlation * linked[..., None] * earlier) / innovation[..., None]
            gram = white.mT @ white
            variance = gram[:, -1, -1] / spare
            shift = torch.cat(
                [-_solved(gram / variance[:, None, None] + rest)[1], sd[:, :1] ** 0], 1
            )
            variance = (shift * algebra.applied(gram, shift)).sum(1) / spare
            whole = gram / variance[:, None, None] + rest
            inverse, shift = _solved(whole)
            volume = counts * variance.log() + 2 * (free * (sd * innovation).log()).sum(1)
            least = whole[:, -1, -1] - (whole[:, -1, :-1] * shift).sum(1)
            deviances.append(
                volume + least - inverse.logdet() - 2 * math.log(of_power * of_correlation)
            )
            roots.append(algebra.cholesky(inverse + shift[..., None] * shift[:, None]).mT)
    shares = (-torch.stack(deviances, 1) / 2).nan_to_num(-1e300).softmax(1)
    return (shares[..., None, None] * torch.stack(roots, 1).nan_to_num(0.0)).sum(1)


def _solved(gram: Tensor) -> tuple[Tensor, Tensor]:
    """From the Gram matrix of the influences and the residual: the covariance, and the shift."""
    inverse = torch.linalg.inv_ex(gram[:, :-1, :-1]).inverse
    return inverse, algebra.applied(inverse, gram[:, :-1, -1])
