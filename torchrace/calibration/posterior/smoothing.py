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
from torchrace.problem.networks.directions import LONGER
from torchrace.problem.networks.prior import NetworkPrior
from torchrace.problem.prior import PriorMap

ROUGH_POWER = 3
"""The variance of Matérn's rough modes falls with this power of the length."""
ENLARGEMENTS = (1.0, 4.0, 16.0)
"""A longer length is also tried with these multiples of the variance. A smooth error that is larger
than `output_sd` would otherwise pass for a rough one, since only those are steep enough."""


def smoother_estimate(model: LocalModel, prior: PriorMap) -> Tensor | None:
    """From the weighted model, in the coordinates of the search's `prior` and those that joined.

    None if the data favour the stated length.
    """
    networks = [own for own in prior.networks.values() if own.smoother is not None]
    if not networks:
        return None
    at_mean, deviances, estimates = model.moved(-model.centre), [], []
    for covariance in _covariances(networks, prior.covariance.rank, len(model.centre)):
        root = algebra.cholesky(covariance).to(model.centre)
        fit = LocalModel(at_mean.centre, at_mean.misfit, model.jacobian @ root).gauss_newton()
        deviances.append(fit.deviance)
        estimates.append(root @ fit.mean)
    weights = (-torch.stack(deviances) / 2).softmax(0)
    return None if weights[0] > 1 / 2 else weights @ torch.stack(estimates)


def _covariances(networks: list[NetworkPrior], searched: int, size: int) -> Iterator[Tensor]:
    """The `[size, size]` priors that are compared. The stated one comes first."""
    stated = torch.eye(size, dtype=torch.float64)
    yield stated
    for (index, factor), enlargement in product(enumerate(LONGER), ENLARGEMENTS):
        covariance = stated.clone()
        covariance[searched:] *= enlargement / factor**ROUGH_POWER
        for own in networks:
            assert own.smoother is not None
            places = own.coordinates[:, None], own.coordinates
            covariance[places] = enlargement * own.smoother[index]
        yield covariance
