"""How alike two places are, at a distance that is given in correlation lengths."""

import math

from scipy import special
from torch import Tensor

ALL_BUT_GAUSSIAN = 30
"""From this smoothness on, Matérn's correlation is within a hundredth of its limit."""
FAINTEST = -60.0
"""A correlation's logarithm stops here, since products of smaller ones are denormal, and slow."""


def powered_exponential(distances: Tensor, exponent: Tensor | float) -> Tensor:
    """exp(-dᵖ). Its functions are rough at p = 1, and perfectly smooth at p = 2."""
    return (-distances.pow(exponent)).clamp_min(FAINTEST).exp()


def matern(distances: Tensor, smoothness: float) -> Tensor:
    """Matérn's, for the smoothness ν: 2 (r / 2)^ν Kν(r) / Γ(ν), with r = √(2ν) d.

    At 1/2, 3/2 and 5/2 that is e⁻ʳ, (1 + r) e⁻ʳ and (1 + r + r² / 3) e⁻ʳ, and it tends to
    exp(-d² / 2). Only those have gradients.
    """
    if smoothness > ALL_BUT_GAUSSIAN:
        return powered_exponential(distances / math.sqrt(2), 2)
    r = math.sqrt(2 * smoothness) * distances
    if smoothness not in (1 / 2, 3 / 2, 5 / 2):
        bessel = r.new_tensor(special.kv(smoothness, r.numpy(force=True)))
        return (2 * (r / 2) ** smoothness * bessel / math.gamma(smoothness)).nan_to_num(1.0, 1.0)
    decay = (-r).clamp_min(FAINTEST).exp()
    if smoothness == 1 / 2:
        return decay
    return decay.addcmul(decay, r if smoothness == 3 / 2 else r.addcmul(r, r, value=1 / 3))
