"""A network's prior, from its weights and its typical inputs."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrace.errors import InputError
from torchrace.models.modules import real
from torchrace.problem.networks import directions, heads
from torchrace.problem.networks.directions import Tail
from torchrace.problem.networks.process import Process
from torchrace.problem.networks.retraining import retrain
from torchrace.problem.networks.typical import Typical

RETRAINED_MODES = 12
"""Retraining aims at so many modes, since later ones hold too little of the variance to matter."""


@dataclass(frozen=True)
class NetworkPrior:
    """What a `PriorMap` knows of one network."""

    entries: Tensor  # These are its weights' places among the unknowns.
    coordinates: Tensor  # These are its directions' places among the whitened coordinates.
    sd: Tensor  # [output]
    tails: dict[str, Tail]  # There is one for each head.


class Designed(NamedTuple):
    names: list[str]  # These parameters are fitted.
    root: Tensor  # [direction, weight], over those end to end
    tails: list[Tail]  # Their places are among the same weights.
    sd: Tensor  # [output]
    share: float  # This share of the prior's variance is searched.
    dimension: int  # The inputs have so many dimensions.
    retrained: bool


@torch.no_grad()
def designed(
    typical: Typical, sd: Tensor, length: float | None, count: int | None, noisy: bool
) -> Designed:
    """`sd` has one value, or one for each output. The network of `typical` may be retrained."""
    layers = heads.last_layers(typical)
    outputs = (
        len(sd) if len(sd) > 1 else sum(len(layer.places()) for layer in layers) or _width(typical)
    )
    found = typical.outputs(outputs)
    if found.shape[1] != len(sd) > 1:
        raise InputError(
            f"output_sd has {len(sd)} values, and the outputs have no dimension of that size"
        )
    if not found.isfinite().all():
        raise InputError(
            "its outputs at the typical inputs are not finite; give `inputs` at which they are"
        )
    sd = sd.expand(found.shape[1]).clone()
    chosen: list[heads.Head] = [*layers] or [heads.by_jacobian(typical, sd)]
    names, roots, tails, shares, retrained = list[str](), list[Tensor](), [], list[float](), False
    for head in chosen:
        process = Process.over(head, typical, length)
        scales = head.scales(typical, sd).double()
        places = head.places()
        own = count and max(1, count // len(chosen))
        if len(chosen) == 1:
            modes = (own or directions.default_count(len(scales))) // len(scales)
            retrained = retrain(
                process, max(2, min(modes, RETRAINED_MODES, places.shape[1] - 1)), scales, sd
            )
        parameters = dict(typical.network.named_parameters())
        weights = torch.cat([real(parameters[name]).flatten() for name in head.names]).double()
        searched, left, share = directions.chosen(process, weights[places], own, noisy)
        root = weights.new_zeros(len(searched), len(weights))
        root[:, places] = searched * scales[:, None]
        tails.append(Tail(left, scales, places + sum(part.shape[1] for part in roots)))
        names, roots, shares = names + head.names, [*roots, root[root.any(1)]], [*shares, share]
    if not sum(map(len, roots)):
        raise InputError(
            "no weight moves its outputs at the typical inputs, as when a last ReLU is off; start "
            "from other weights, or give other `inputs`"
        )
    dimension = process.points.shape[1]
    return Designed(names, torch.block_diag(*roots), tails, sd, min(shares), dimension, retrained)


def _width(typical: Typical) -> int:
    """The number of outputs, where no layer tells it."""
    found = typical.called(*(argument[0] for argument in typical.calls))
    return found.shape[-1] if found.ndim > 1 else 1


def placed(design: Designed, entries: Tensor, first: int) -> NetworkPrior:
    """Its weights at these places, and its directions from the `first` coordinate on."""
    tails = {
        str(i): replace(tail, places=entries[tail.places]) for i, tail in enumerate(design.tails)
    }
    return NetworkPrior(entries, first + torch.arange(len(design.root)), design.sd, tails)
