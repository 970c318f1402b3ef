"""A network's estimate on a noisy model, where many functions fit about equally well.

The best fit under the default length follows the noise with wiggles, and returns to the starting
network beside the data. A chaotic model pays for both with scatter, which no loss of its means can
see. So the estimate is averaged over longer lengths too, by their evidence. The band stays that of
the stated prior.
"""

from collections.abc import Iterator
from itertools import product

import torch
from torch import Tensor

from torchrace.methods import algebra
from torchrace.methods.local import LocalModel
from torchrace.problem.blocks import LONGER
from torchrace.problem.prior import PriorMap

ROUGH_POWER = 3
"""The variance of Matérn's rough modes falls with this power of the length."""
ENLARGEMENTS = (1.0, 4.0, 16.0)
"""A longer length is also tried with these multiples of the variance. A smooth error that is larger
than `output_sd` would otherwise pass for a rough one, since only those are steep enough."""


def smoother_estimate(model: LocalModel, prior: PriorMap) -> tuple[Tensor, Tensor]:
    """The `[trial, unknown]` estimates, and the `[trial]` ones whose data favour a longer length.

    The model is the whitened one, in the coordinates of the searched `prior` and those that joined.
    """
    at_mean, deviances, estimates = model.moved(-model.centre), [], []
    for covariance in _covariances(prior, algebra.identity_like(model.centre)):
        root = algebra.cholesky(covariance)
        linear = LocalModel(at_mean.centre, at_mean.misfit, model.jacobian @ root).gauss_newton()
        deviances.append(linear.deviance)
        estimates.append(linear.mean @ root.T)
    weights = (-torch.stack(deviances) / 2).softmax(0)
    return (weights[..., None] * torch.stack(estimates)).sum(0), weights[0] <= 1 / 2


def _covariances(prior: PriorMap, stated: Tensor) -> Iterator[Tensor]:
    """The `[unknown, unknown]` priors that are compared. The stated one comes first."""
    yield stated
    parts = [(b.smoother_priors, span) for b, span in prior.parts if b.smoother_priors is not None]
    for (index, factor), enlargement in product(enumerate(LONGER), ENLARGEMENTS if parts else ()):
        covariance = stated.clone()
        covariance[prior.rank :] *= enlargement / factor**ROUGH_POWER
        for smoother, span in parts:
            covariance[span, span] = enlargement * smoother[index]
        yield covariance
