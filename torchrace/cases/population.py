"""The sds of the populations, and the posterior that allows for their being estimates.

Each sd has a half-Cauchy prior, whose scale is the stated sd of the population's centre.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrace.cases.schur import Elimination, Quadratic
from torchrace.methods import algebra

LARGEST_CHANGE = 3.0
"""One update changes an sd by at most this factor, since the fit has yet to follow it."""
DRAWS, PROPOSAL_WIDTH = 128, 1.6
"""The sds are averaged over so many draws, from a Gaussian so many times too wide."""
KNOWN_WITHIN = 0.03
"""Sds whose logarithms have smaller standard errors than this count as known."""


def updated_sds(fit: Elimination) -> Tensor:
    """d² ← d² (Σ z² + 1) / (Σ determined + 2 d² / (1 + d²)) leads to the mode of log d."""
    sds, standard = fit.point.sds, fit.best.standard[:, fit.point.sharing.pooled]
    shrinking = fit.determined.sum(0) + 2 * sds**2 / (1 + sds**2)
    factors = ((standard.square().sum(0) + 1) / shrinking).sqrt().nan_to_num(1.0)
    return sds * factors.clamp(1 / LARGEST_CHANGE, LARGEST_CHANGE)


class Moments(NamedTuple):
    common: Tensor  # [common]
    root: Tensor  # [common, common]
    local: Tensor  # [case, local]
    coupling: Tensor  # [case, common, local], for a standard normal value behind each row of `root`
    conditional: Tensor  # [case, local, local]
    variances: Tensor  # [pooled]


def averaged(data: Quadratic, mode: Elimination) -> Moments:
    """The Gaussian with the moments of the mixture over the sds."""
    draws, log_proposal = _draws(mode)

    def fits() -> Iterator[Elimination]:
        return (Elimination.of(data, replace(mode.point, sds=sds)) for sds in draws)

    log_prior = (draws / (1 + draws**2)).log().sum(1)
    deviances = torch.stack([fit.deviance for fit in fits()])
    shares = (log_prior - deviances / 2 - log_proposal).nan_to_num(-1e300).softmax(0)
    sums: list[Tensor] = []
    for share, fit in zip(shares, fits(), strict=True):
        x, v = fit.best.common - mode.best.common, fit.best.local - mode.best.local
        cross = fit.coupling @ fit.covariance
        squares = fit.conditional + cross @ fit.coupling.mT + v[..., None] * v[:, None]
        terms = x, v, fit.covariance + x.outer(x), cross + v[..., None] * x, squares
        sums = [s + share * t for s, t in zip(sums or [0 * t for t in terms], terms, strict=True)]
    x, v, common, cross, local = sums
    factor = algebra.cholesky(common - x.outer(x))
    coupling = algebra.forward_solve(factor, (cross - v[..., None] * x).mT)
    conditional = local - v[..., None] * v[:, None] - coupling.mT @ coupling
    means = mode.best.common + x, mode.best.local + v
    return Moments(means[0], factor.mT, means[1], coupling, conditional, shares @ draws.square())


def _draws(mode: Elimination) -> tuple[Tensor, Tensor]:
    """`[draw, pooled]` sds, and the logarithm of the density that their logarithms came from."""
    sds, errors = mode.point.sds, (1 + 2 * mode.determined.square().sum(0)).rsqrt()
    if not (errors > KNOWN_WITHIN).any():
        return sds[None], sds.new_zeros(1)
    engine = torch.quasirandom.SobolEngine(len(sds), scramble=True, seed=0)
    normal = torch.special.ndtri(engine.draw(DRAWS, dtype=torch.float64)).to(sds)
    return sds * (PROPOSAL_WIDTH * errors * normal).exp(), -normal.square().sum(1) / 2
