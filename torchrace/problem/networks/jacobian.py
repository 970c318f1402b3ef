"""A head for a network whose last layer is no plain one, or cannot be seen: its Jacobian."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrace.problem.networks.heads import FEW_CALLS, own_points
from torchrace.problem.networks.typical import Typical

MOST_WEIGHTS = 2000
"""The Jacobian takes a call of the network for each weight, so it covers no more than these."""
LINEAR = 1e-3
"""A weight acts linearly if its second difference is below this share of its first."""


@dataclass
class LinearWeights:
    """It has one channel, whose rows are all the outputs."""

    names: list[str]
    size: int
    sd: Tensor  # [output]

    @property
    def width(self) -> int:
        return self.size // len(self.sd)

    def places(self) -> Tensor:
        return torch.arange(self.size)[None]

    def scales(self, typical: Typical, sd: Tensor) -> Tensor:
        return torch.ones(1, dtype=torch.float64)

    def features(self, typical: Typical) -> tuple[Tensor, Tensor]:
        step = torch.finfo(typical.parameter(self.names[0]).dtype).eps ** 0.5
        steps = step * torch.eye(self.size, dtype=torch.float64)
        changes = typical.changes(self.names, steps, len(self.sd)) / step / self.sd
        features, (rows, outputs) = changes.flatten(1).T, changes.shape[1:]
        points = own_points(typical, rows)
        points = features.reshape(rows, -1) if points is None else points
        # Each output gets a place of its own, so that they can err differently.
        places = torch.arange(outputs).repeat(rows)[:, None]
        return features, torch.cat([points.repeat_interleave(outputs, 0), places], 1)


def by_jacobian(typical: Typical, sd: Tensor) -> Iterator[LinearWeights]:
    """First all parameters that act linearly, or if there are none, the last ones.

    Weights that are linear one by one may multiply each other, so each module's then come alone.
    """
    curvatures = _curvatures(typical.thinned(FEW_CALLS))
    linear = [name for name, curvature in curvatures.items() if curvature < LINEAR]
    by_module: dict[str, list[str]] = {}
    for name in linear:
        by_module.setdefault(name.rpartition(".")[0], []).append(name)
    for names in (linear or curvatures, *(by_module.values() if len(by_module) > 1 else ())):
        if (head := _affordable(typical, names, sd)).names:
            yield head


def _curvatures(typical: Typical) -> dict[str, float]:
    """By name, from the last parameter on: the outputs' second difference over their first."""
    found = {}
    for name, _ in reversed(list(typical.network.named_parameters())):
        step = 1 + torch.arange(typical.parameter(name).numel()).cos()
        ahead, behind = typical.changes([name], (step, -step), 1)
        if ahead.any() or behind.any():
            found[name] = float((ahead + behind).norm() / (ahead - behind).norm())
    return found


def _affordable(typical: Typical, candidates: Iterable[str], sd: Tensor) -> LinearWeights:
    names, size = list[str](), 0
    for name in candidates:
        if size + (count := typical.parameter(name).numel()) <= MOST_WEIGHTS:
            names, size = [name, *names], size + count
    return LinearWeights(names, size, sd)
