"""Choose the weights that carry a network's prior, by trying its draws on the network alone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchrace import seeds
from torchrace.errors import InputError
from torchrace.problem.blocks import TOLERATED_SPREAD
from torchrace.problem.networks import directions
from torchrace.problem.networks.directions import Request, Tail
from torchrace.problem.networks.heads import Head, last_layers
from torchrace.problem.networks.jacobian import by_jacobian
from torchrace.problem.networks.process import OutputProcess
from torchrace.problem.networks.typical import Typical

ROUTES = 3
"""So many sets of layers are tried, and so many Jacobians."""
DRAWS = 8
"""So many draws measure the spread. Their signs are a Hadamard matrix's, so the products of the
leading modes cancel, even where those are not orthogonal."""
RIGHT = 1.15
"""A spread that is off by more than this factor is corrected."""
CORRECTIONS, MOST_STRETCH = 4, 3.0
"""It is corrected so often, but stretched by no more than the second number in all. An output that
saturates would otherwise be driven from one end of its range to the other."""
STRAIGHT = 0.3
"""Draws act nearly linearly if the even part of their effect is below this share of the odd."""
SPARE_FEATURES = 5
"""With fewer features than this beyond the inputs, a head can add little but a plane."""


@dataclass(frozen=True)
class Route:
    """Directions in the weights of some heads, and what they do to the outputs."""

    processes: list[OutputProcess]
    root: Tensor  # [direction, weight], over the heads' parameters end to end
    tails: list[Tail]  # Their places are among the same weights.
    share: float  # The directions hold this share of the prior's variance.
    stand_ins: Tensor  # [direction + 1]; `NetworkPrior` describes these.
    smoother: Tensor | None  # It describes these too.
    spread: float = 1.0  # Draws move the outputs by so many times `output_sd`.
    bend: float = 0.0  # `STRAIGHT` describes this.

    @classmethod
    def of(cls, processes: list[OutputProcess], request: Request) -> Self:
        roots, tails, found = list[Tensor](), [], []
        count = request.directions and max(1, request.directions // len(processes))
        each = replace(request, directions=count)
        for process in processes:
            head, typical = process.head, process.inside
            weights, places = typical.weights(head.names), head.places()
            scales = head.scales(typical, request.sd).double()
            found.append(picked := directions.chosen(process, weights[places], each))
            root = weights.new_zeros(len(picked.searched), len(weights))
            root[:, places] = picked.searched * scales[:, None]
            tails.append(Tail(picked.left, scales, places + sum(part.shape[1] for part in roots)))
            roots.append(root)
        root = torch.block_diag(*roots)
        moving = root.any(1)
        stand_ins = torch.cat([each_head.stand_ins[:-1] for each_head in found])[moving]
        stand_ins = torch.cat([stand_ins, max(each_head.stand_ins[-1:] for each_head in found)])
        share = min(each_head.share for each_head in found)
        smoother = None
        if all(map(request.smooths, processes)):
            blocks = zip(
                *(each_head.smoother for each_head in found if each_head.smoother is not None),
                strict=True,
            )
            smoother = torch.stack(
                [torch.block_diag(*block)[moving][:, moving] for block in blocks]
            )
        return cls(processes, root[moving], tails, share, stand_ins, smoother)._corrected(
            request.sd
        )

    @property
    def names(self) -> list[str]:
        return [name for process in self.processes for name in process.head.names]

    @property
    def holds(self) -> bool:
        return 1 / TOLERATED_SPREAD < self.spread < TOLERATED_SPREAD

    def rich(self, heads: list[Head]) -> bool:
        least = self.processes[0].points.shape[1] + SPARE_FEATURES
        return all(head.width >= least for head in heads)

    @property
    def merits(self) -> tuple[bool, bool, bool]:
        """The more important come first."""
        return (
            self.holds,
            self.rich([process.head for process in self.processes]),
            self.bend < STRAIGHT,
        )

    def _corrected(self, sd: Tensor) -> Self:
        route, stretch = self._measured(sd), 1.0
        for _ in range(CORRECTIONS):
            if not route.spread or abs(math.log(route.spread)) < math.log(RIGHT):
                break
            stretch = min(stretch / route.spread, MOST_STRETCH)
            tails = [replace(tail, scales=stretch * tail.scales) for tail in self.tails]
            route = replace(self, root=stretch * self.root, tails=tails)._measured(sd)
        return route

    def _measured(self, sd: Tensor) -> Self:
        generator = seeds.generator("spread")

        def signs(count: int) -> Tensor:
            # Sylvester's matrix has a minus where row and column share an odd number of bits.
            shared = np.bitwise_count(np.arange(DRAWS)[:, None] & np.arange(count))
            flips = seeds.normal((count,), generator, sd.device).sign()
            return torch.from_numpy((-1.0) ** shared) * flips

        steps = signs(len(self.root)) @ self.root
        for tail in self.tails:
            steps = tail.added(steps, signs(tail.size))
        changes = self.processes[0].inside.changes(self.names, chain(steps, -steps), len(sd)) / sd
        ahead, behind = changes.nan_to_num(0.0, 0.0, 0.0).chunk(2)
        spread = float(torch.cat([ahead, behind]).square().mean().sqrt())
        bend = float((ahead + behind).norm() / (ahead - behind).norm())
        return replace(self, spread=spread, bend=bend)


def best_route(typical: Typical, request: Request) -> Route:
    """The first with all the merits; or else the first with the most important ones."""
    best = None
    for heads in _candidates(typical, request.sd):
        if best and best.merits >= (True, best.rich(heads), True):
            continue
        route = Route.of(
            [OutputProcess.over(head, typical, request.length) for head in heads], request
        )
        if route.spread and (best is None or route.merits > best.merits):
            best = route
        if best and all(best.merits):
            break
    if best is None:
        raise InputError(
            "no weight moves its outputs at the typical inputs, as when a last ReLU is off; start "
            "from other weights, or give other `inputs`"
        )
    return best


def _candidates(typical: Typical, sd: Tensor) -> Iterator[list[Head]]:
    tried: set[str] = set()
    for _ in range(ROUTES):
        if not (layers := last_layers(typical, tried)):
            break
        tried |= {layer.name for layer in layers}
        yield [*layers]
    for head in islice(by_jacobian(typical, sd), ROUTES):
        yield [head]
