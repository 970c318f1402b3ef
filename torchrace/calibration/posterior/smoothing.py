"""A network's estimate on a noisy model, where many functions fit about equally well.

The best fit under the default length follows the noise with wiggles, and returns to the starting
network beside the data. A chaotic model pays for both with scatter, which no loss of its means can
see. So the estimate is averaged over longer lengths too, by their evidence. The band stays that of
the stated prior.
"""

import torch
from torch import Tensor

from torchrace.methods import algebra
from torchrace.methods.local import LocalModel
from torchrace.problem.networks.directions import LONGER
from torchrace.problem.prior import PriorMap

ROUGH_POWER = 3
"""The variance of Matérn's rough modes falls with this power of the length."""


def smoother_estimate(model: LocalModel, prior: PriorMap) -> Tensor | None:
    """From the weighted model, in the coordinates of the search's `prior` and those that joined.

    None if the data favour the stated length.
    """
    networks = [own for own in prior.networks.values() if own.smoother is not None]
    at_mean, deviances, estimates = model.moved(-model.centre), [], []
    for index, factor in enumerate((1.0, *LONGER) if networks else ()):
        covariance = torch.eye(len(model.centre), dtype=torch.float64)
        covariance[prior.covariance.rank :] /= factor**ROUGH_POWER
        for own in networks if index else ():
            assert own.smoother is not None
            covariance[own.coordinates[:, None], own.coordinates] = own.smoother[index - 1]
        root = algebra.cholesky(covariance).to(model.centre)
        fit = LocalModel(at_mean.centre, at_mean.misfit, model.jacobian @ root).gauss_newton()
        deviances.append(fit.deviance)
        estimates.append(root @ fit.mean)
    if not networks or (weights := (-torch.stack(deviances) / 2).softmax(0))[0] > 1 / 2:
        return None
    return weights @ torch.stack(estimates)
