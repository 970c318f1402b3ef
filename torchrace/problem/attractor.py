"""Sample a model at the true parameters: initial states, data, and the data's covariance."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.errors import InputError
from torchrace.models.dynamics import InitialState, OdeModel


class Climate(NamedTuple):
    states: Tensor  # [count, n_z], independent points on the attractor
    statistics: Tensor  # [count, n_d], of the run that starts from each


def sample_climate(model: OdeModel, truth: Tensor, count: int, seed: int) -> Climate:
    """Spin up `count` random states for one whole run, then run each once more."""
    noise = seeds.normal((count, model.size), seeds.generator("climate", seed), truth.device)
    parameters = truth.to(model.dtype).expand(count, -1)
    _, states = model.run_from(parameters, noise)
    statistics, _ = model.run_from(parameters, states)
    if not statistics.isfinite().all():
        raise InputError(
            "the model blows up at the true parameters (or, without any, at the prior's mean); "
            "a smaller model.dt may help"
        )
    return Climate(states.double(), statistics.double())


def climatological_factor(states: Tensor, fraction: float) -> Tensor:
    """`[n_z, n_z]` root of `fraction` times the covariance of `[count, n_z]` states."""
    values, vectors = torch.linalg.eigh(torch.atleast_2d(fraction * states.T.cov()))
    factor: Tensor = (vectors * values.clamp_min(0).sqrt()) @ vectors.T
    return factor


def run_once(model: OdeModel, truth: Tensor, initial: InitialState) -> Tensor:
    """The `[n_d]` data: one run from the mean initial state itself."""
    return model.run(truth.to(model.dtype)[None], initial.mean[None])[0].double()
