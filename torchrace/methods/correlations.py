"""How alike two places are, at a distance that is given in correlation lengths."""

import math

from torch import Tensor

FAINTEST = -60.0
"""A correlation's logarithm stops here, since products of smaller ones are denormal, and slow."""


def powered_exponential(distances: Tensor, exponent: Tensor | float) -> Tensor:
    """exp(-dᵖ). Its functions are rough at p = 1, and perfectly smooth at p = 2."""
    return (-distances.pow(exponent)).clamp_min(FAINTEST).exp()


def matern(distances: Tensor, smoothness: float) -> Tensor:
    """Matérn's, for a smoothness ν of 1/2, 3/2, 5/2 or infinity.

    With r = √(2ν) d these are e⁻ʳ, (1 + r) e⁻ʳ and (1 + r + r² / 3) e⁻ʳ, and then exp(-d² / 2).
    """
    if smoothness == math.inf:
        return powered_exponential(distances / math.sqrt(2), 2)
    r = math.sqrt(2 * smoothness) * distances
    decay = (-r).clamp_min(FAINTEST).exp()
    if smoothness == 1 / 2:
        return decay
    return decay.addcmul(decay, r if smoothness == 3 / 2 else r.addcmul(r, r, value=1 / 3))
