"""Variances that are each measured poorly, and may be alike."""

import math

from scipy import special
from torch import Tensor

FEWEST = 4
"""Fewer variances than this cannot show how alike they are."""


def moderated(variances: Tensor, freedom: float) -> tuple[Tensor, float]:
    """`[n]` variances drawn towards their common value, and their degrees of freedom then.

    The more they differ beyond their sampling error, the less they move (Smyth 2004).
    """
    logs = variances[variances > 0].log()
    if len(logs) < FEWEST:
        return variances, freedom if len(logs) else math.inf
    chance = float(special.polygamma(1, freedom / 2))
    # A χ² of ν degrees of freedom has a logarithm of variance 2 / ν. Pooling them all is the limit.
    lent = min(2 / max(float(logs.var()) - chance, 1e-9), freedom * (len(logs) - 1))
    common = math.exp(float(logs.mean()) + _log_bias(lent + freedom) - _log_bias(freedom))
    pooled = (freedom * variances + lent * common) / (freedom + lent)
    return pooled * (variances > 0), freedom + lent


def _log_bias(freedom: float) -> float:
    """The mean logarithm of a sample variance over the true one."""
    return float(special.digamma(freedom / 2)) - math.log(freedom / 2)
