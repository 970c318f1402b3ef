"""Gaussian processes for many outputs.

Each leading principal component has a kernel of its own, and the rest share one, so that none is
dropped. Components mix outputs that follow different inputs. So among few outputs, each may also
have a sparse process of its own, and the runs that are left out weigh the two.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.emulation.kernels import IDLE, Kernels, fitted, root_of
from torchrace.emulation.leaving_out import Folds

SEPARATE_KERNELS = 12
"""So many components have their own lengths. Later ones are too weak to show theirs."""
SHARED_FITTED = 24
"""The kernel that the rest share is fitted to so many of them."""
MOST_FOR_FITTING = 300
"""The hyperparameters are fitted to at most so many runs, since each step costs their cube."""
WEAKEST = 1e-7
"""A component with less than this share of the first one's size is rounding."""
MOST_SINGLES, FEWEST_INPUTS = 100, 5
"""More outputs are a field, which components suit. Fewer inputs leave nothing to be sparse in."""
SOLVED = 0.01
"""An output needs no process of its own if components leave less than this share unexplained."""
SLIGHT = 0.1
"""A process with a smaller share of the prediction does not pay for its time."""
CHOSEN_AT_ONCE = 200
"""A larger round is chosen in parts of this size, since the work grows as their cube."""


@dataclass(frozen=True)
class Singles:
    """Processes for single outputs, which correct those of the components."""

    kernels: Kernels
    weights: Tensor  # [single, run, 1]
    components: Tensor  # [component, single]; these give the same outputs from the scores.
    corrections: Tensor  # [single, component]; this share of the difference goes into the scores.

    def blended(self, scores: Tensor, own: Tensor) -> Tensor:
        """From all `[m, component]` scores and the `[m, single]` values of these processes."""
        return scores + (own - scores @ self.components) @ self.corrections

    def __call__(self, points: Tensor, known: Tensor) -> Tensor:
        each = enumerate(self.weights)
        return torch.cat([self.kernels.row(i).times(points, known, w) for i, w in each], 1)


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
    optimism: Tensor  # True errors are so many times those, which the hyperparameters have seen.
    singles: Singles | None = None

    @classmethod
    def fit(
        cls,
        points: Tensor,
        outputs: Tensor,
        shortest: float = 1e-3,
        least: float = 0.0,
        local: bool = False,
    ) -> Self:
        """No kernel has a length below `shortest`, and no component a size below `least`.

        `local` runs were drawn around a best fit, along axes that are no model's own inputs.
        """
        folds = Folds([], len(points)) if local else Folds.of(points)
        mean, count = outputs.mean(0), len(points)
        left, values, right = torch.linalg.svd(outputs - mean, full_matrices=False)
        rank = max(
            1, int((values > max(WEAKEST * float(values[0]), least * math.sqrt(count))).sum())
        )
        scores, sizes = left[:, :rank] * math.sqrt(count), values[:rank] / math.sqrt(count)
        some = _for_fitting(count)
        shared = sizes[SEPARATE_KERNELS : SEPARATE_KERNELS + SHARED_FITTED]
        columns = scores.new_zeros(len(_shares(rank)), len(some), max(1, len(shared)))
        columns[:SEPARATE_KERNELS, :, 0] = scores[some, :SEPARATE_KERNELS].T
        if len(shared):
            columns[-1] = scores[some, SEPARATE_KERNELS:][:, : len(shared)] * shared / shared.norm()
        kernels = fitted(points[some], columns, shortest)
        weights, errors, worst = torch.empty_like(scores), torch.empty_like(scores), (-1.0, 0)
        for index, components in enumerate(_shares(rank)):
            inverse = torch.cholesky_inverse(root_of(kernels.row(index).gram(points)))[0]
            weights[:, components] = inverse @ scores[:, components]
            errors[:, components] = folds.errors(inverse, weights[:, components])[0]
            worst = max(
                worst, (float((errors * sizes)[:, components].square().sum(0).max()), index)
            )
        reference = kernels.row(worst[1])
        root = root_of(reference.gram(points))[0]
        inverse_root = torch.linalg.solve_triangular(root, torch.eye(count).double(), upper=False)
        variances = folds.errors(inverse_root.T @ inverse_root, weights[:, :0])[1]
        optimism = mean.new_tensor(_optimism(points.shape[1], folds))
        unsure = reference, inverse_root, variances, optimism
        found = cls(points, mean, sizes[:, None] * right[:rank], kernels, weights, errors, *unsure)
        return found if local else found._with_singles(outputs - mean, folds)

    def _with_singles(self, anomalies: Tensor, folds: Folds) -> Self:
        """The `[run, output]` anomalies are the outputs less their mean."""
        points, sd = self.points, anomalies.square().mean(0).sqrt()
        unexplained = (self.errors @ self.basis / sd).square().mean(0).nan_to_num(0.0, 0.0)
        weak = ((unexplained > SOLVED) & (sd > WEAKEST * sd.max())).nonzero()[:, 0]
        if points.shape[1] < FEWEST_INPUTS or len(sd) > MOST_SINGLES or not len(weak):
            return self
        columns, some = (anomalies / sd).T[weak, :, None], _for_fitting(len(points))
        kernels = fitted(points[some], columns[:, some], 1e-3, sparse=True)
        weights, own = torch.empty_like(columns), columns.new_empty(len(points), len(weak))
        for index, column in enumerate(columns):
            inverse = torch.cholesky_inverse(root_of(kernels.row(index).gram(points)))[0]
            weights[index] = inverse @ column
            own[:, index] = folds.errors(inverse, weights[index])[0][:, 0]
        components = (self.basis / sd)[:, weak]
        active = (kernels.effects > IDLE).any(0).sum(1)
        shares = _best_shares(
            self.optimism * self.errors @ components, _optimism(active, folds) * own
        )
        if not (kept := shares > SLIGHT).any():
            return self
        to_scores = (self.basis / self.basis.square().sum(1, keepdim=True)).T.nan_to_num(0.0)
        corrections = (shares * sd[weak])[:, None] * to_scores[weak]
        parts = trialwise.select(kernels, kept), weights[kept], components[:, kept]
        singles = Singles(*parts, corrections[kept])
        # Picking an input among d adapts as log d free numbers would (Foster and George 1994).
        optimisms = _optimism(active * math.log(points.shape[1]), folds)
        mixed = self.optimism + ((optimisms - self.optimism) * shares)[kept].sum() / (sd > 0).sum()
        errors = singles.blended(self.errors, own[:, kept])
        return replace(self, singles=singles, errors=errors, optimism=mixed)

    def scores(self, points: Tensor, count: int | None = None) -> Tensor:
        """`[m, input]` -> `[m, component]`, of all components or of the first `count`."""
        weights, parts = self.weights[:, : None if self.singles else count], []
        for index, components in enumerate(_shares(weights.shape[1])):
            parts.append(self.kernels.row(index).times(points, self.points, weights[:, components]))
        scores = torch.cat(parts, 1)
        if self.singles:
            scores = self.singles.blended(scores, self.singles(points, self.points))
        return scores[:, :count]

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
    def nuggets(self) -> Tensor:
        """The `[component]` variance that no further runs could explain."""
        return self.kernels.nugget[torch.arange(len(self.basis)).clamp(max=SEPARATE_KERNELS)]

    def most_informative(self, candidates: Tensor, count: int) -> Tensor:
        """The indices of so many candidates, each the least certain given those before it."""
        if (parts := math.ceil(count / CHOSEN_AT_ONCE)) > 1:
            rows = (torch.arange(first, len(candidates), parts) for first in range(parts))
            picks = [
                each[self.most_informative(candidates[each], len(range(first, count, parts)))]
                for first, each in enumerate(rows)
            ]
            return torch.cat(picks)
        explained, chosen = self.explained(candidates), list[int]()
        covariance = self.reference(candidates, candidates)[0] - explained @ explained.T
        for _ in range(count):
            variances = covariance.diagonal().index_fill(0, torch.tensor(chosen).long(), -math.inf)
            chosen.append(best := int(variances.argmax()))
            total = covariance[best, best].clamp_min(0) + self.reference.nugget
            covariance.addr_(row := covariance[best].clone(), row / total, alpha=-1)
        return torch.tensor(chosen)


def _shares(rank: int) -> list[slice]:
    """The components of each kernel."""
    single = [slice(index, index + 1) for index in range(min(rank, SEPARATE_KERNELS))]
    return single + ([slice(SEPARATE_KERNELS, rank)] if rank > SEPARATE_KERNELS else [])


def _for_fitting(count: int) -> Tensor:
    return torch.linspace(0, count - 1, min(count, MOST_FOR_FITTING)).round().long()


def _optimism(inputs: Any, folds: Folds) -> Any:
    """Each input that a kernel uses lets it adapt to the runs left out."""
    return 1 + 2 * (inputs + 2) / folds.distinct


def _best_shares(first: Tensor, second: Tensor) -> Tensor:
    """The `[k]` shares w of the second that make `[run, k]` errors (1 - w) e₁ + w e₂ least."""
    gaps = first - second
    return ((first * gaps).sum(0) / gaps.square().sum(0)).nan_to_num(0.0).clamp(0, 1)
