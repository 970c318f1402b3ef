"""The kernels of the emulator's Gaussian processes, and how they are fitted.

k(x, y) = s² ((1 - w) Matérn₅⸝₂(d) + w exp(-d² / 2)) + Σⱼ bⱼ² xⱼ yⱼ + c, for d = |(x - y) / ℓ|.
Each input is first bent, as x + a √(1 + (x - x₀)²), since many models change fastest near one end.
The hyperparameters maximise the marginal likelihood times a weak prior.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.methods.correlations import matern

RPROP_STEPS = 36
"""Rprop has settled to a few per cent after so many steps."""
JITTER = 1e-9
"""The nugget is at least this share of the variance, which keeps the factorisation stable."""
OFFSET = 4.0
"""This is c, the prior variance of the mean of a standardised component."""
LENGTH_SD = 2.5
"""The prior sd of a length's logarithm lets a parameter matter a hundred times more or less."""
IN_CACHE = 2**15
"""So many entries of a kernel's matrix stay in the processor's cache."""
OTHER_SDS = (3.0, 6.0, 3.0)
"""These are the prior sds of `Kernels.others`. The nugget may be anything from rounding to all."""
SMOOTH_START = 5.0
"""The logit of w starts here. From a smooth kernel the likelihood leads to a rough one where that
is needed, but any Matérn share hides how much better a smooth one would be."""
IDLE = 0.02
"""An input whose slope and inverse length are below this does nothing. A sparse prior gives each
of those a Cauchy distribution of this scale (after Eriksson and Jankowiak 2021)."""


@dataclass(frozen=True)
class Kernels:
    """The logarithms of the hyperparameters, with a row for each kernel."""

    lengths: Tensor  # [kernel, input]
    slopes: Tensor  # [kernel, input]
    bends: Tensor  # [kernel, 2, input]: atanh(a), and x₀
    others: Tensor  # [kernel, 3]: s², the nugget, and the logit of w

    @classmethod
    def typical(cls, count: int, inputs: int) -> Self:
        """The prior's centre. More inputs put points further apart (Hvarfner et al. 2024)."""
        zeros = torch.zeros(count, inputs, dtype=torch.float64)
        others = zeros.new_tensor([0.0, -4.0, 0.0]).repeat(count, 1)
        lengths, slopes = zeros + math.log(2 * math.sqrt(inputs)), zeros - 1 - math.log(inputs) / 2
        return cls(lengths, slopes, torch.stack([zeros, zeros], 1), others)

    def row(self, index: int) -> Self:
        return trialwise.select(self, [index])

    def _bent(self, points: Tensor) -> Tensor:
        """`[m, input]` -> `[kernel, m, input]`."""
        strength, place = self.bends[:, :1].tanh(), self.bends[:, 1:]
        rise = (1 + (points - place).square()).sqrt() - (1 + place.square()).sqrt()
        return (points + strength * rise) / (1 - strength * place / (1 + place.square()).sqrt())

    @property
    def effects(self) -> Tensor:
        """`[2, kernel, input]`: the inverse lengths and the slopes."""
        return torch.stack([-self.lengths, self.slopes]).exp()

    @property
    def nugget(self) -> Tensor:
        return self.others[:, 1].exp() + JITTER * (1 + self.others[:, 0].exp())

    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        """`[m, input]` and `[n, input]` -> `[kernel, m, n]`."""
        scales, slopes = (-self.lengths).exp()[:, None], self.slopes.exp()[:, None]
        first, second = self._bent(first), self._bent(second)
        left, right = first * scales, second * scales
        norms = left.square().sum(-1)[:, :, None] + right.square().sum(-1)[:, None]
        squares = torch.baddbmm(norms, left, right.mT, alpha=-2).clamp_min(1e-30)
        variance, share = (
            self.others[:, 0, None, None].exp(),
            self.others[:, 2, None, None].sigmoid(),
        )
        curved = variance * _blend(squares.sqrt(), share) + OFFSET
        return torch.baddbmm(curved, first * slopes, (second * slopes).mT)

    def times(self, points: Tensor, known: Tensor, weights: Tensor) -> Tensor:
        """The one kernel's `[m, run]` matrix times `[run, k]` weights, for a sampler.

        Without gradients it works on pieces that stay in the cache.
        """
        if points.requires_grad:
            return self(points, known)[0] @ weights
        first, second = self._bent(points)[0], self._bent(known)[0]
        slopes, scales = self.slopes[0].exp(), (-self.lengths[0]).exp()
        linear = first * slopes**2 @ (second.T @ weights) + OFFSET * weights.sum(0)
        left, right, parts = first * scales, second * scales, []
        norms, share = right.square().sum(1), float(self.others[0, 2].sigmoid())
        for piece in left.split(max(1, IN_CACHE // len(known))):
            squares = torch.addmm(norms, piece, right.T, alpha=-2).add_(
                piece.square().sum(1)[:, None]
            )
            parts.append(_blend(squares.clamp_min_(0).sqrt_(), share) @ weights)
        return linear + self.others[0, 0].exp() * torch.cat(parts)

    def variances(self, points: Tensor) -> Tensor:
        """`[kernel, m]`, of the process without its nugget."""
        linear = (self._bent(points) * self.slopes.exp()[:, None]).square().sum(-1)
        return self.others[:, :1].exp() + OFFSET + linear

    def gram(self, points: Tensor) -> Tensor:
        return self(points, points) + self.nugget[:, None, None] * torch.eye(len(points))


def _blend(distances: Tensor, share: Tensor | float) -> Tensor:
    return matern(distances, 5 / 2).lerp(matern(distances, math.inf), share)


@torch.inference_mode(False)
def fitted(points: Tensor, columns: Tensor, shortest: float, sparse: bool = False) -> Kernels:
    """Each kernel's `[kernel, run, k]` columns Y have Y Yᵀ as the mean of its components' y yᵀ."""
    points = points.clone()  # Autograd cannot keep a tensor from inference mode.
    centre = Kernels.typical(len(columns), points.shape[1])
    start = replace(centre, others=centre.others + centre.others.new_tensor([0, 0, SMOOTH_START]))
    kernels = trialwise.mapped(start, lambda part: part.clone().requires_grad_())
    optimiser = torch.optim.Rprop(trialwise.flatten(kernels).values(), 0.2, step_sizes=(1e-3, 1.0))
    for _ in range(RPROP_STEPS):
        optimiser.zero_grad()
        with torch.enable_grad():
            for some in torch.arange(len(columns)).split(max(1, IN_CACHE // len(points) ** 2)):
                gram = trialwise.select(kernels, some).gram(points)
                inverse = torch.cholesky_inverse(root_of(gram.detach()))
                # This is the deviance's derivative, so autograd need not follow the factorisation.
                solved = inverse @ columns[some]
                gram.backward(inverse - solved @ solved.mT)
            if sparse:
                penalty = 2 * (kernels.effects / IDLE).square().log1p().sum()
            else:
                penalty = ((kernels.lengths - centre.lengths) / LENGTH_SD).square().sum()
                penalty += ((kernels.slopes - centre.slopes) / LENGTH_SD).square().sum()
            penalty += ((kernels.others - centre.others) / torch.tensor(OTHER_SDS)).square().sum()
            (penalty + kernels.bends.square().sum()).backward()
        optimiser.step()
        kernels.lengths.data.clamp_(min=math.log(shortest))
    return trialwise.mapped(kernels, Tensor.detach)


def root_of(gram: Tensor) -> Tensor:
    """Where rounding has spoiled a matrix, its diagonal grows until it can be factored."""
    for power in range(-9, 1):
        root, failed = torch.linalg.cholesky_ex(gram)
        if not failed.any():
            break
        gram = gram + (10.0**power * failed.bool()[:, None] * gram.diagonal(0, 1, 2)).diag_embed()
    factor: Tensor = root
    return factor
