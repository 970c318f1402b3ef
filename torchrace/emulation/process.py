"""Gaussian processes on the principal components of many outputs.

Each leading component has a kernel of its own, and the rest share one, so that none is dropped:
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

SEPARATE_KERNELS = 12
"""So many components have their own lengths. Later ones are too weak to show theirs."""
SHARED_FITTED = 24
"""The kernel that the rest share is fitted to so many of them."""
MOST_FOR_FITTING = 300
"""The hyperparameters are fitted to at most so many runs, since each step costs their cube."""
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
WEAKEST = 1e-7
"""A component with less than this share of the first one's size is rounding."""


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
def _fitted(points: Tensor, columns: Tensor, shortest: float) -> Kernels:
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
                inverse = torch.cholesky_inverse(_root(gram.detach()))
                # This is the deviance's derivative, so autograd need not follow the factorisation.
                solved = inverse @ columns[some]
                gram.backward(inverse - solved @ solved.mT)
            penalty = ((kernels.lengths - centre.lengths) / LENGTH_SD).square().sum()
            penalty += ((kernels.slopes - centre.slopes) / LENGTH_SD).square().sum()
            penalty += ((kernels.others - centre.others) / torch.tensor(OTHER_SDS)).square().sum()
            (penalty + kernels.bends.square().sum()).backward()
        optimiser.step()
        kernels.lengths.data.clamp_(min=math.log(shortest))
    return trialwise.mapped(kernels, Tensor.detach)


def _root(gram: Tensor) -> Tensor:
    """Where rounding has spoiled a matrix, its diagonal grows until it can be factored."""
    for power in range(-9, 1):
        root, failed = torch.linalg.cholesky_ex(gram)
        if not failed.any():
            break
        gram = gram + (10.0**power * failed.bool()[:, None] * gram.diagonal(0, 1, 2)).diag_embed()
    factor: Tensor = root
    return factor


@dataclass(frozen=True)
class GaussianProcess:
    """Outputs are `mean + scores(x) @ basis`."""

    points: Tensor  # [run, input]; each input is of about unit size.
    mean: Tensor  # [output]
    basis: Tensor  # [component, output]; the rows are orthogonal, and the scores have unit size.
    kernels: Kernels
    weights: Tensor  # [run, component]
    errors: Tensor  # [run, component], of each run when it is predicted from the others
    # The kernel that errs most stands for all in saying where the process is unsure.
    reference: Kernels
    inverse_root: Tensor  # [run, run], of its Gram matrix
    error_sizes: Tensor  # [run]; these are its variances of those errors.

    @classmethod
    def fit(
        cls, points: Tensor, outputs: Tensor, shortest: float = 1e-3, least: float = 0.0
    ) -> Self:
        """No kernel has a length below `shortest`, and no component a size below `least`."""
        mean, count = outputs.mean(0), len(points)
        left, values, right = torch.linalg.svd(outputs - mean, full_matrices=False)
        rank = max(
            1, int((values > max(WEAKEST * float(values[0]), least * math.sqrt(count))).sum())
        )
        scores, sizes = left[:, :rank] * math.sqrt(count), values[:rank] / math.sqrt(count)
        some = torch.linspace(0, count - 1, min(count, MOST_FOR_FITTING)).round().long()
        shared = sizes[SEPARATE_KERNELS : SEPARATE_KERNELS + SHARED_FITTED]
        columns = scores.new_zeros(len(_shares(rank)), len(some), max(1, len(shared)))
        columns[:SEPARATE_KERNELS, :, 0] = scores[some, :SEPARATE_KERNELS].T
        if len(shared):
            columns[-1] = scores[some, SEPARATE_KERNELS:][:, : len(shared)] * shared / shared.norm()
        kernels = _fitted(points[some], columns, shortest)
        weights, errors, worst = torch.empty_like(scores), torch.empty_like(scores), (-1.0, 0)
        for index, components in enumerate(_shares(rank)):
            inverse = torch.cholesky_inverse(_root(kernels.row(index).gram(points)))[0]
            weights[:, components] = inverse @ scores[:, components]
            errors[:, components] = (
                weights[:, components] / inverse.diagonal()[:, None]
            )  # (Dubrule 1983)
            worst = max(
                worst, (float((errors * sizes)[:, components].square().sum(0).max()), index)
            )
        reference = kernels.row(worst[1])
        root = _root(reference.gram(points))[0]
        inverse_root = torch.linalg.solve_triangular(root, torch.eye(count).double(), upper=False)
        unsure = reference, inverse_root, 1 / inverse_root.square().sum(0)
        return cls(points, mean, sizes[:, None] * right[:rank], kernels, weights, errors, *unsure)

    def scores(self, points: Tensor, count: int | None = None) -> Tensor:
        """`[m, input]` -> `[m, component]`, of all components or of the first `count`."""
        weights, parts = self.weights[:, :count], []
        for index, components in enumerate(_shares(weights.shape[1])):
            parts.append(self.kernels.row(index).times(points, self.points, weights[:, components]))
        return torch.cat(parts, 1)

    def __call__(self, points: Tensor) -> Tensor:
        return self.mean + self.scores(points) @ self.basis

    def explained(self, points: Tensor) -> Tensor:
        """`[m, run]`; its Gram matrix is the covariance that the runs have taken away."""
        return self.reference.times(points, self.points, self.inverse_root.T)

    def doubt(self, points: Tensor) -> Tensor:
        """The `[m]` variance of a run there, in the units of `error_sizes`."""
        left = self.reference.variances(points)[0] - self.explained(points).square().sum(1)
        return left.clamp_min(0) + self.reference.nugget

    @property
    def optimism(self) -> float:
        """True errors are so many times the left-out ones, which the hyperparameters have seen."""
        return 1 + 2 * (self.points.shape[1] + 2) / len(self.points)

    @property
    def nuggets(self) -> Tensor:
        """The `[component]` variance that no further runs could explain."""
        return self.kernels.nugget[torch.arange(len(self.basis)).clamp(max=SEPARATE_KERNELS)]

    def most_informative(self, candidates: Tensor, count: int) -> Tensor:
        """The indices of so many candidates, each the least certain given those before it."""
        explained, chosen = self.explained(candidates), list[int]()
        covariance = self.reference(candidates, candidates)[0] - explained @ explained.T
        for _ in range(count):
            variances = covariance.diagonal().index_fill(0, torch.tensor(chosen).long(), -math.inf)
            chosen.append(best := int(variances.argmax()))
            total = covariance[best, best].clamp_min(0) + self.reference.nugget
            covariance = covariance - covariance[best].outer(covariance[best]) / total
        return torch.tensor(chosen)


def _shares(rank: int) -> list[slice]:
    """The components of each kernel."""
    single = [slice(index, index + 1) for index in range(min(rank, SEPARATE_KERNELS))]
    return single + ([slice(SEPARATE_KERNELS, rank)] if rank > SEPARATE_KERNELS else [])
