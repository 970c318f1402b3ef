"""Batched ensemble algebra. Rows are members, and one trial's failure never touches another.

`X [trial, member, unknown]` and `G [trial, member, output]` are normalised anomalies, so that
`X.mT @ G` is a cross-covariance. Outputs have unit noise. Solves use the smaller of the two spaces.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchrace import seeds

EPSILON = torch.finfo(torch.float64).eps
LARGE = 2**20
"""From so many values in one trial's matrix on, large pages pay."""
LEAST_SINGULAR_VALUE = 1e-9
"""As a share of a Cholesky factor's norm. A smaller one is lost in the matrix's rounding."""
STABLE_SCALE = 1.6977
"""A larger scale would take the largest singular value near zero, where it loses its digits."""
MOST_AT_ONCE = 4096
"""CUDA's `eigh` takes half a megabyte for each matrix, however small."""


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def normal_like(values: Tensor, generator: torch.Generator) -> Tensor:
    return seeds.normal(tuple(values.shape), generator, values.device)


def finite_rows(values: Tensor) -> Tensor:
    """`[..., n]` -> `[...]`. A sum shows NaN and Inf, without a mask as large as `values`."""
    return values.sum(-1).abs() < math.inf


def rms(values: Tensor) -> Tensor:
    """The root mean square: `[..., n]` -> `[...]`."""
    norms: Tensor = torch.linalg.vector_norm(values, dim=-1)
    return norms / math.sqrt(values.shape[-1])


def applied(matrix: Tensor, vector: Tensor) -> Tensor:
    """`[..., m, n]` times `[..., n]` -> `[..., m]`."""
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


def sums_by(labels: Tensor, values: Tensor, count: int) -> Tensor:
    """`[trial, m, ...]` -> `[trial, count, ...]`, summed over the rows with each `[m]` label."""
    return values.new_zeros(len(values), count, *values.shape[2:]).index_add_(1, labels, values)


def empty(like: Tensor, *shape: int) -> Tensor:
    """Of float64. NumPy asks for large pages, which take far less time to touch first."""
    large = not like.is_cuda and math.prod(shape[1:]) >= LARGE
    return torch.from_numpy(np.empty(shape)) if large else like.new_empty(shape)


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, into large pages. NumPy's own product leaves threads that slow torch's."""
    return torch.matmul(left, right, out=empty(left, *left.shape[:-1], right.shape[-1]))


def cholesky(matrix: Tensor, shift: Tensor | float = 0.0) -> Tensor:
    """The factor of `matrix + shift * I`, NaN where there is none.

    The diagonal grows by its own rounding error, so a semi-definite Gram matrix has a factor too.
    """
    factor, failed = _padded_cholesky(matrix, 8 * matrix.shape[-1] * EPSILON, shift)
    if matrix.is_cuda or failed.any():  # On a GPU, asking costs more than factoring.
        # Each entry may be the sum of a million terms, with a rounding error to match.
        second, hopeless = _padded_cholesky(matrix, 1e-11, shift)
        factor = torch.where(failed, second.where(~hopeless, math.nan), factor)
    return factor


def _padded_cholesky(matrix: Tensor, share: float, shift: Tensor | float) -> tuple[Tensor, Tensor]:
    padded = matrix.clone()
    padded.diagonal(dim1=-2, dim2=-1).mul_(1 + share).add_(shift + 1e-290)
    factor, info = torch.linalg.cholesky_ex(padded)
    return factor, info[..., None, None] != 0


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors. Entries that are not finite count as zero, or it would raise
    an error for the whole batch."""
    matrix = matrix.nan_to_num(0.0, 0.0, 0.0)
    if not matrix.is_cuda or matrix.ndim == 2:
        return tuple(torch.linalg.eigh(matrix))
    values, vectors = zip(*map(torch.linalg.eigh, matrix.split(MOST_AT_ONCE)), strict=True)
    return torch.cat(values), torch.cat(vectors)


def forward_solve(factor: Tensor, right: Tensor) -> Tensor:
    solution: Tensor = torch.linalg.solve_triangular(factor, right, upper=False)
    return solution


def solve(matrix: Tensor, right: Tensor, shift: Tensor | float = 1.0) -> Tensor:
    """`(matrix + shift * I)⁻¹ @ right`, for a semi-definite matrix."""
    factor = cholesky(matrix, shift)
    solution: Tensor = torch.linalg.solve_triangular(
        factor.mT, forward_solve(factor, right), upper=True
    )
    return solution


def least_squares(matrix: Tensor, target: Tensor) -> Tensor:
    """The `[trial, column]` x with the least |A x - b|, by modified Gram-Schmidt (Björck 1967).

    That takes all trials through one column at a time, where CUDA's own solvers go through the
    trials in turn. The `[trial, row, column]` matrices have full rank.
    """
    both = torch.cat([matrix, target[..., None]], -1).mT
    scales = both.abs().amax(-1, keepdim=True).clamp_min(1e-300)  # Squares could overflow.
    rest, columns = both / scales, matrix.shape[-1]
    triangle = rest.new_zeros(len(rest), columns, columns + 1)
    for k in range(columns):
        overlaps = rest[:, k:] @ rest[:, k, :, None]
        shares = overlaps / overlaps[:, :1]
        triangle[:, k, k:] = shares[..., 0]
        rest[:, k + 1 :] -= shares[:, 1:] * rest[:, k, None]
    solution: Tensor = torch.linalg.solve_triangular(*triangle.split(columns, -1), upper=True)
    return (solution * scales[:, -1:] / scales[:, :-1])[..., 0]


def in_ensemble_space(G: Tensor) -> bool:
    return G.shape[-2] <= G.shape[-1]


def kalman_step(X: Tensor, G: Tensor, innovations: Tensor) -> Tensor:
    """The gain applied to `[trial, k, output]` innovations -> `[trial, k, unknown]`."""
    if in_ensemble_space(G):
        return solve(G @ G.mT, G @ innovations.mT).mT @ X
    return innovations @ solve(G.mT @ G, G.mT @ X)


def perturbed_step(
    X: Tensor, G: Tensor, mean: Tensor, scale: Tensor, generator: torch.Generator
) -> Tensor:
    """Each member's step toward zero, from outputs `mean + scale * G` with unit noise added."""
    if not in_ensemble_space(G):
        return -kalman_step(X, G, mean + scale * G + normal_like(G, generator))
    # Only the noise's projection on G matters. That is N(0, gram), and cheap to draw directly.
    gram = G @ G.mT
    projected = G @ mean.mT + scale * gram + cholesky(gram) @ normal_like(gram, generator)
    return product(-solve(gram, projected).mT, X)


def transform(X: Tensor, G: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
    """The mean's step toward zero `[trial, 1, unknown]`, and `(I + G Gᵀ)^(-1/2) @ X`."""
    if in_ensemble_space(G):
        root = inverse_root(G @ G.mT)
        anomalies = product(root, X)
        return -(mean @ G.mT @ root) @ anomalies, anomalies
    root = inverse_root(G.mT @ G)
    gain = root @ (root @ (G.mT @ X))
    return -mean @ gain, X - G @ solve(root, gain)


def inverse_root(gram: Tensor) -> Tensor:
    """The symmetric `(I + gram)^(-1/2)`."""
    if gram.is_cuda:
        return inverse_root_by_iteration(gram)
    usable = finite_rows(gram.flatten(-2))[..., None, None]  # eigh raises for the whole batch.
    values, vectors = torch.linalg.eigh(gram.where(usable, 0))
    root = (vectors * (1 + values.clamp_min(0)).rsqrt()[..., None, :]) @ vectors.mT
    return torch.where(usable, root, math.nan)


def inverse_root_by_iteration(gram: Tensor) -> Tensor:
    """The same without `eigh`, which CUDA runs one matrix at a time.

    If `L = H Q` is the polar form of the Cholesky factor, the root is `Q L⁻¹`. Newton and Schulz's
    iteration X ← aX (3 - a²XᵀX) / 2 finds Q by products alone, with Chen and Chow's scales a.
    """
    factor = cholesky(gram, 1.0)
    polar = factor / torch.linalg.matrix_norm(factor, keepdim=True)
    least = LEAST_SINGULAR_VALUE
    while least < 1 - 4 * EPSILON:
        a = min(STABLE_SCALE, math.sqrt(3 / (1 + least + least**2)))
        polar = polar.baddbmm(polar, polar.mT @ polar, beta=3 * a / 2, alpha=-(a**3) / 2)
        least = a * least * (3 - (a * least) ** 2) / 2
    root: Tensor = torch.linalg.solve_triangular(factor, polar, upper=False, left=False)
    return (root + root.mT) / 2


def weighted_anomalies(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The `[trial, 1, n]` mean of `[trial, member, n]` values, and their normalised anomalies."""
    shares = (weights / weights.sum(-1, keepdim=True))[..., None]
    mean = shares.mT @ values
    return mean, (values - mean).mul_(shares.sqrt())


def regress(X: Tensor, G: Tensor, information: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """`pinv(X) @ G` as `basis.mT @ coefficients`. The rows of `basis` are orthonormal or zero.

    Earlier runs can hold the coefficients at zero, with their XᵀX as `information`.
    """
    if information is not None:
        gram = information + X.mT @ X
        return identity_like(gram).expand_as(gram), solve(gram, X.mT @ G, 0.0)
    gram = X @ X.mT if in_ensemble_space(X) else X.mT @ X
    # The pseudo-inverse is the limit of a vanishing ridge.
    cutoff = 1e-12 * gram.diagonal(dim1=-2, dim2=-1).amax(-1, keepdim=True)
    if in_ensemble_space(X):
        factor = cholesky(gram, cutoff)
        return forward_solve(factor, X), forward_solve(factor, G)
    return identity_like(gram).expand_as(gram), solve(gram, X.mT @ G, cutoff)


def exact_normal(
    shape: tuple[int, int, int], generator: torch.Generator, device: torch.device
) -> Tensor:
    """`[trial, member, unknown]` points with mean zero and exactly unit covariance.

    Too few members span a random subspace evenly instead, with the same total variance.
    """
    trials, members, unknowns = shape
    rank = min(members - 1, unknowns)
    weights = seeds.normal((trials, members, rank), generator, device)
    points = orthonormal(weights - weights.mean(1, keepdim=True))
    if rank < unknowns:
        points = points @ orthonormal(seeds.normal((trials, unknowns, rank), generator, device)).mT
    return points * math.sqrt((members - 1) * unknowns / rank)


def orthonormal(columns: Tensor) -> Tensor:
    for _ in range(2):  # The second pass removes the first one's rounding error.
        columns = forward_solve(cholesky(columns.mT @ columns), columns.mT).mT
    return columns
