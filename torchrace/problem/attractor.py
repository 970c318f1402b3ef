"""Sample a model at the true parameters: initial states, data, and the data's covariance."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.errors import InputError
from torchrace.models.base import OdeModel

NEARBY = 0.01
"""A start lies within this share of each variable, so that the variable keeps its sign."""


class Climate(NamedTuple):
    states: Tensor  # [count, n_z], independent points on the attractor
    statistics: Tensor  # [count, n_d], of the run that starts from each


def spun_up(model: OdeModel, truth: Tensor, count: int, seed: int, near: Tensor | None) -> Climate:
    """Spin up `count` random states for one whole run, then run each once more.

    They are standard normal; or if the model fails from such, close to the `[n_z]` state `near`.
    """
    generator = seeds.generator("climate", seed)
    noise = seeds.normal((count, model.size), generator, truth.device)
    parameters = truth.to(model.dtype).expand(count, -1)
    _, states = model.run_from(parameters, model.starting(noise, generator))
    if near is not None and not states.isfinite().all():
        draws = model.starting(near * (1 + NEARBY * noise), generator)
        _, states = model.run_from(parameters, model.initial_states(parameters, draws))
    statistics, _ = model.run_from(parameters, model.starting(states, generator))
    return Climate(states.double(), statistics.double())


def sample_climate(
    model: OdeModel, truth: Tensor, count: int, seed: int, near: Tensor | None
) -> Climate:
    states, statistics = spun_up(model, truth, count, seed, near)
    if not statistics.isfinite().all():
        raise InputError(
            "the model blows up at the true parameters (or, without any, at the prior's mean); "
            f"a smaller model.dt may help. {model.first_error}".strip()
        )
    return Climate(states, statistics)


def climatological_factor(states: Tensor, fraction: float) -> Tensor:
    """`[n_z, n_z]` root of `fraction` times the covariance of `[count, n_z]` states."""
    values, vectors = torch.linalg.eigh(torch.atleast_2d(fraction * states.T.cov()))
    factor: Tensor = (vectors * values.clamp_min(0).sqrt()) @ vectors.T
    return factor


def run_once(model: OdeModel, truth: Tensor, mean: Tensor, seed: int) -> Tensor:
    """The `[n_d]` data: one run from the mean initial state itself."""
    draws = model.starting(mean[None], seeds.generator("data", seed))
    return model.run(truth.to(model.dtype)[None], draws)[0].double()
