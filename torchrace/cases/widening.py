"""Error bars for estimated errors that persist from value to value, or that grow with the signal.

Each law has a correlation ρ between neighbours and a power γ of the signal. The posterior is
averaged over the laws by their evidence, and taken about the estimate, which stays as it is.
"""

import torch
from torch import Tensor

from torchrace.cases.diagnosis import Neighbours, Pattern
from torchrace.cases.errors import CaseErrors
from torchrace.methods import algebra
from torchrace.methods.local import GaussNewton

WORTH_A_LOOK = 1.3
"""Errors are examined if a pattern stands out by so many standard errors, as one in ten does."""
CORRELATIONS = (0.0, 0.25, 0.5, 0.7, 0.85, 0.95)
POWERS, FLOOR = (0.0, 0.5, 1.0), 0.05
"""The noise is (c + signal)^γ, for γ among the first and c at this share of the signal's range."""


def signal(errors: CaseErrors, misfit: Tensor) -> Tensor:
    """The `[case, n_d]` size of the fitted outputs, from zero to one within each group."""
    sizes = (errors.anchors + errors.sd * misfit).abs() * errors.seen
    parts = sizes.split([said.size for said in errors.stated.statements], 1)
    scaled = torch.cat([part / part.amax(1, True) for part in parts], 1).nan_to_num(0.0)
    return scaled.where(errors.stated.following("gaussian"), 1.0)


def suspect(errors: CaseErrors, linear: GaussNewton, found: Pattern, sizes: Tensor) -> Tensor:
    """The `[case]` ones whose estimated errors show either pattern."""
    assert errors.stated.groups
    kept = errors.seen * errors.stated.groups.members.sum(0)
    counts = kept.sum(1, True).clamp_min(1)
    centred = (
        (each - (each * kept).sum(1, True) / counts) * kept for each in (linear.misfit.abs(), sizes)
    )
    grows = torch.cosine_similarity(*centred) * counts[:, 0].sqrt() > WORTH_A_LOOK
    estimated = torch.tensor([said.estimated for said in errors.stated.statements]).to(grows)
    return grows | ((found.surprise > WORTH_A_LOOK) & estimated).any(1)


def covariance(
    errors: CaseErrors, linear: GaussNewton, neighbours: Neighbours, sizes: Tensor
) -> Tensor:
    """`[case, axis, axis]`, in the standard errors of `linear`."""
    assert errors.stated.groups
    free = errors.seen * errors.stated.groups.members.sum(0)
    linked = free * errors.seen[:, neighbours.before] * neighbours.exists
    columns = torch.cat([linear.influence, linear.misfit[..., None]], -1)
    mean = linear.axes @ linear.mean[..., None]
    rest = torch.cat([(1 / linear.singular_values).diag_embed(), mean], -1)
    rest = torch.cat([rest, columns * (1 - free)[..., None]], 1)
    rest, counts = rest.mT @ rest, free.sum(1)
    spare, deviances, covariances = (linear.spare * free).sum(1).clamp_min(1), [], []
    for power in POWERS:
        sd = (FLOOR + sizes) ** power
        scaled = columns * (free / sd)[..., None]
        earlier = scaled[:, neighbours.before]
        for correlation in CORRELATIONS:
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
            deviances.append(volume + least - inverse.logdet())
            covariances.append(inverse + shift[..., None] * shift[:, None])
    shares = (-torch.stack(deviances, 1) / 2).nan_to_num(-1e300).softmax(1)
    return (shares[..., None, None] * torch.stack(covariances, 1).nan_to_num(0.0)).sum(1)


def _solved(gram: Tensor) -> tuple[Tensor, Tensor]:
    """From the Gram matrix of the influences and the residual: the covariance, and the shift."""
    inverse = torch.linalg.inv_ex(gram[:, :-1, :-1]).inverse
    return inverse, algebra.applied(inverse, gram[:, :-1, -1])
