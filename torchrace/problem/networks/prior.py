"""A network's prior, from its weights and its typical inputs."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchrace import trialwise
from torchrace.errors import InputError
from torchrace.noise.covariance import Covariance
from torchrace.problem.blocks import Block
from torchrace.problem.networks import directions, heads, weight_norm
from torchrace.problem.networks.directions import Request, Tail
from torchrace.problem.networks.retraining import retrain
from torchrace.problem.networks.routes import Route, best_route
from torchrace.problem.networks.typical import Typical
from torchrace.problem.networks.weight_norm import Norms

RETRAINED_MODES = 12
"""Retraining aims at so many modes where the data are too few or too noisy to show later ones."""
DATA_FOR_A_MODE, FINEST_MODES = 2, 24
"""An exact model shows a mode for so many observations, as it takes two to see a wave. Aiming at
more modes than the second number only teaches the layers each of them less well."""
AIMING_STEP, AIMING_ERROR = 0.1, 0.03
"""`Designed.nearest` takes differences over the first number of prior sds. It tolerates an error of
the second number of `output_sd`."""


@dataclass(frozen=True)
class NetworkPrior(Block):
    """A network's weights, as a block of the prior. `Block` describes the last four fields."""

    network: str
    sd: Tensor  # [output]
    tails: dict[str, Tail]  # There is one for each head.
    norms: dict[str, Norms] = field(default_factory=dict)
    spread: float = 1.0
    share: float = directions.COVERED_IF_NOISY
    stand_ins: Tensor | None = None
    smoother: Tensor | None = None

    @property
    def name(self) -> str:
        return self.network

    def completed(self, u: Tensor) -> Tensor:
        for norms in self.norms.values():
            u = norms.followed(u)
        return u

    @property
    def tail_size(self) -> int:
        return sum(tail.size for tail in self.tails.values())

    def with_tail(self, u: Tensor, white: Tensor) -> Tensor:
        tails = self.tails.values()
        for tail, part in zip(tails, white.split([tail.size for tail in tails], 1), strict=True):
            u = tail.added(u, part)
        return u

    @property
    def searched_share(self) -> float:
        return self.share

    @property
    def spread_ratio(self) -> float:
        return self.spread

    @property
    def lacking(self) -> Tensor | None:
        return self.stand_ins

    @property
    def smoother_priors(self) -> Tensor | None:
        return self.smoother


class Designed(NamedTuple):
    typical: Typical
    route: Route
    sd: Tensor  # [output]
    retrained: bool

    @property
    def norms(self) -> dict[str, str]:
        """For each fitted v of a layer with weight normalisation, the name of its g."""
        layers = (
            process.head
            for process in self.route.processes
            if isinstance(process.head, heads.Layer)
        )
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

    def placed(self, name: str, places: dict[str, Tensor]) -> NetworkPrior:
        """With its parameters at these places among the unknowns."""
        route, entries = self.route, torch.cat([places[n].flatten() for n in self.route.names])
        tails = [replace(tail, places=entries[tail.places]) for tail in route.tails]
        norms = [Norms(places[g].flatten(), places[v].flatten(1)) for v, g in self.norms.items()]
        entries = torch.cat([entries, *(layer.lengths for layer in norms)])
        return NetworkPrior(
            entries,
            Covariance.of_root(trialwise.padded(route.root, [len(entries)]).double()),
            name,
            self.sd,
            {str(index): tail for index, tail in enumerate(tails)},
            {str(index): layer for index, layer in enumerate(norms)},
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
        modes = _modes_to_span(request, len(scales), process.head.width)
        if retrained := retrain(process, modes, scales, request.sd):
            route = Route.of(route.processes, request)
    return Designed(typical, route, request.sd, retrained)


def _modes_to_span(request: Request, channels: int, width: int) -> int:
    """For each of the channels of a last layer with so many features."""
    modes = min(request.most_directions(channels) // channels, RETRAINED_MODES)
    if not request.noisy:
        modes = max(modes, min(request.observations // DATA_FOR_A_MODE, FINEST_MODES) // channels)
    return max(2, min(modes, width - 1))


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
