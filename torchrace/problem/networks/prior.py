"""A network's prior, from its weights and its typical inputs."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchrace.errors import InputError
from torchrace.problem.networks import directions, heads, weight_norm
from torchrace.problem.networks.directions import Request, Tail
from torchrace.problem.networks.retraining import retrain
from torchrace.problem.networks.routes import Route, best_route
from torchrace.problem.networks.typical import Typical
from torchrace.problem.networks.weight_norm import Norms

RETRAINED_MODES = 12
"""Retraining aims at so many modes, since later ones hold too little of the variance to matter."""
AIMING_STEP, AIMING_ERROR = 0.1, 0.03
"""`Designed.nearest` takes differences over the first number of prior sds. It tolerates an error of
the second number of `output_sd`."""


@dataclass(frozen=True)
class NetworkPrior:
    """What a `PriorMap` knows of one network."""

    entries: Tensor  # These are its weights' places among the unknowns.
    coordinates: Tensor  # These are its directions' places among the whitened coordinates.
    sd: Tensor  # [output]
    tails: dict[str, Tail]  # There is one for each head.
    norms: dict[str, Norms] = field(default_factory=dict)
    spread: float = 1.0  # Its draws move the outputs by so many times `sd`.
    share: float = directions.COVERED_IF_NOISY  # The directions hold this share of the variance.
    # [direction + 1]. No weights can represent the roughest part of the prior. With these factors
    # on their variances, the directions and then the tails stand in for it.
    stand_ins: Tensor | None = None
    # [length, direction, direction]; these are the directions' covariances under longer lengths.
    smoother: Tensor | None = None


class Designed(NamedTuple):
    typical: Typical
    route: Route
    sd: Tensor  # [output]
    retrained: bool

    @property
    def norms(self) -> dict[str, str]:
        """For each fitted v of a layer with weight normalisation, the name of its g."""
        layers = (own.head for own in self.route.processes if isinstance(own.head, heads.Layer))
        named = ((layer.names[0], weight_norm.parts(layer.layer)) for layer in layers)
        return {v: v.removesuffix(parts[1]) + parts[0] for v, parts in named if parts}

    @torch.no_grad()
    def nearest(self, aim: nn.Module | None) -> Tensor:
        """The whitened point whose function is closest to that of `aim`, or else to zero."""
        typical, route, count = self.route.processes[0].inside, self.route, len(self.sd)
        outputs = 0 if aim is None else Typical.of(aim, typical.calls).outputs(count)
        gaps = ((outputs - typical.outputs(count)) / self.sd).flatten().nan_to_num(0.0, 0.0, 0.0)
        slopes = typical.changes(route.names, AIMING_STEP * route.root, count) / AIMING_STEP
        slopes = (slopes / self.sd).flatten(1).nan_to_num(0.0, 0.0, 0.0)
        ridge = len(gaps) * AIMING_ERROR**2 * torch.eye(len(slopes))
        point: Tensor = torch.linalg.solve(slopes @ slopes.T + ridge, slopes @ gaps.double())
        return point

    def placed(self, places: dict[str, Tensor], first: int) -> NetworkPrior:
        """With its parameters at these places, and directions from the `first` coordinate on."""
        route, entries = self.route, torch.cat([places[n].flatten() for n in self.route.names])
        tails = [replace(tail, places=entries[tail.places]) for tail in route.tails]
        norms = [Norms(places[g].flatten(), places[v].flatten(1)) for v, g in self.norms.items()]
        return NetworkPrior(
            torch.cat([entries, *(own.lengths for own in norms)]),
            first + torch.arange(len(route.root)),
            self.sd,
            {str(index): tail for index, tail in enumerate(tails)},
            {str(index): own for index, own in enumerate(norms)},
            route.spread,
            route.share,
            route.stand_ins,
            route.smoother,
        )


@torch.no_grad()
def designed(typical: Typical, request: Request) -> Designed:
    """`request.sd` has one value, or one for each output. The network may be retrained."""
    request = replace(request, sd=_for_each_output(typical, request.sd))
    route, retrained = best_route(typical, request), False
    if len(route.processes) == 1:
        (process,), scales = route.processes, route.tails[0].scales
        modes = request.most_directions(len(scales)) // len(scales)
        modes = max(2, min(modes, RETRAINED_MODES, process.head.width - 1))
        if retrained := retrain(process, modes, scales, request.sd):
            route = Route.of(route.processes, request)
    return Designed(typical, route, request.sd, retrained)


def _for_each_output(typical: Typical, sd: Tensor) -> Tensor:
    count = len(sd)
    if count == 1:
        first = typical.called(*(argument[0] for argument in typical.calls))
        count = sum(len(layer.places()) for layer in heads.last_layers(typical, ()))
        count = count if count in first.shape else first.shape[-1] if first.ndim > 1 else 1
    found = typical.outputs(count)
    if found.shape[1] != len(sd) > 1:
        raise InputError(
            f"output_sd has {len(sd)} values, and the outputs have no dimension of that size"
        )
    if not found.isfinite().all():
        raise InputError(
            "its outputs at the typical inputs are not finite; give `inputs` at which they are"
        )
    return sd.expand(found.shape[1]).clone()
