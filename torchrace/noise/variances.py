"""Variances that are each measured poorly, and may be alike."""

import math

from torch import Tensor

FEWEST_VARIANCES = 4
"""Fewer variances than this cannot show how alike they are."""


def moderated(variances: Tensor, freedom: Tensor) -> tuple[Tensor, Tensor]:
    """`[..., n]` variances drawn towards their common value, and their `[...]` freedom then.

    The more they differ beyond their sampling error, the less they move (Smyth 2004).
    """
    positive = variances > 0
    count, logs = positive.sum(-1), variances.where(positive, math.nan).log()
    mean = logs.nanmean(-1)
    excess = (logs - mean[..., None]).square().nansum(-1) / (count - 1) - (freedom / 2).polygamma(1)
    # A χ² of ν degrees of freedom has a logarithm of variance 2 / ν. Pooling them all is the limit.
    lent = (2 / excess.clamp_min(1e-9)).minimum(freedom * (count - 1))
    lent = lent.where(count >= FEWEST_VARIANCES, 0)
    common = (mean + _log_bias(lent + freedom) - _log_bias(freedom)).exp()
    pooled = variances.lerp(common[..., None], (lent / (freedom + lent))[..., None])
    return pooled.where(positive, 0), (freedom + lent).where(count > 0, math.inf)


def _log_bias(freedom: Tensor) -> Tensor:
    """The mean logarithm of a sample variance over the true one."""
    return (freedom / 2).digamma() - (freedom / 2).log()
