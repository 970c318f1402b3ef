"""Which changes of a head's weights are searched, and which only widen the band."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchrace.methods.correlations import matern
from torchrace.problem.blocks import LONGER
from torchrace.problem.networks.process import Modes, OutputProcess, regressed

COVERED_IF_NOISY, COVERED = 0.975, 0.9999
"""The search covers these shares of the prior's variance. A direction costs a noisy model some
fifteen runs there and an exact one a few, where the error bars take it in for one or two."""
MOST_IF_NOISY, MOST_MODES = 14, 20
"""A few hundred runs settle no more directions than these, plus one for each further channel."""
NEGLIGIBLE = 1e-8
"""A mode with a smaller share of the variance than this is lost in float32's rounding."""
MANY = 8
"""From so many channels on, they are taken for a profile whose neighbours err alike."""
ALIKE = 0.5
"""Neighbouring channels have this share of their variance in common."""
CHANNEL_SHARE = 0.15
"""An error in a channel's gain has this share of the variance, and so has one that depends on its
own input."""
TAIL_MODES, MOST_INFLATION = 128, 9.0
"""So many modes are kept beyond the searched ones. Their variance grows by at most this factor, to
stand for what no mode has."""


@dataclass(frozen=True)
class Tail:
    """The prior's spread in the directions that are not searched. Channels are independent."""

    modes: Tensor  # [mode, feature]
    scales: Tensor  # [channel]
    places: Tensor  # [channel, feature], among the unknowns

    @property
    def size(self) -> int:
        """It has so many whitened coordinates."""
        return len(self.scales) * len(self.modes)

    def added(self, values: Tensor, white: Tensor) -> Tensor:
        """To each of the `[count, n_u]` values, the change for its `[count, size]` coordinates."""
        changes = (
            white.unflatten(1, (len(self.scales), len(self.modes)))
            @ self.modes
            * self.scales[:, None]
        )
        return values.index_add(1, self.places.flatten(), changes.flatten(1))


class Directions(NamedTuple):
    searched: Tensor  # [direction, channel, feature], each of the size of its standard deviation
    left: Tensor  # [mode, feature], see `Tail`
    share: float  # The searched directions hold this share of the prior's variance.
    # [direction + 1]; `NetworkPrior` describes these. The last one is the tail's.
    stand_ins: Tensor
    smoother: Tensor | None  # [length, direction, direction]; `NetworkPrior` describes these too.


@dataclass(frozen=True)
class Request:
    """What the recipe asks of one network's prior."""

    sd: Tensor  # [output]
    length: float | None
    directions: int | None
    noisy: bool  # The model is.
    observations: int

    def smooths(self, process: OutputProcess) -> bool:
        """Whether the estimate will be averaged over longer lengths too. With several inputs the
        default length is long already, and a longer one only biases the fit."""
        return self.noisy and self.length is None and process.points.shape[1] == 1

    def most_directions(self, channels: int) -> int:
        """A few observations can be met along a few directions, however many channels there are."""
        if self.directions or not self.noisy:
            return self.directions or MOST_MODES + channels - 1
        return min(MOST_IF_NOISY + channels - 1, max(MOST_IF_NOISY, self.observations))


def chosen(process: OutputProcess, weights: Tensor, request: Request) -> Directions:
    """For a head with `[channel, feature]` weights: the products of a function of the inputs and
    a pattern over the channels that have the most variance."""
    features, channels = process.features(), len(weights)
    modes, (patterns, shares) = process.modes(features), _patterns(channels)
    if request.smooths(process):
        modes = process.broadened(modes, features)
    per_channel = _channel_functions(process, features, weights) if channels >= MANY else []
    rest = 1 - CHANNEL_SHARE * len(per_channel)
    functions = [math.sqrt(rest) * mode.expand(channels, -1) for mode in modes.weights]
    functions += [math.sqrt(CHANNEL_SHARE) * function for function in per_channel]
    variances = torch.cat(
        [rest * modes.variances, modes.variances.new_full((len(per_channel),), CHANNEL_SHARE)]
    )
    ranked, order = (variances[:, None] * shares).flatten().sort(descending=True, stable=True)
    useful = int((ranked > NEGLIGIBLE * ranked[0]).sum())
    covered = (COVERED_IF_NOISY if request.noisy else COVERED) * ranked.sum()
    enough = request.directions or int((ranked.cumsum(0) < covered).sum()) + 1
    order = order[: min(useful, enough, request.most_directions(channels))]
    pairs = [divmod(index, channels) for index in order.tolist()]
    searched = torch.stack([functions[f] * patterns[p, :, None] for f, p in pairs])
    used = (
        torch.zeros(len(variances) * channels).index_fill(0, order, 1).view(-1, channels).double()
        @ shares
    )
    share = float(variances @ used)
    left, held = _left(modes, used[: len(modes.variances)], 1 - share)
    parts = torch.cat([ranked[: len(order)], ranked.new_tensor([held])])
    stand_ins = _stand_ins(parts, 1 - float(modes.variances.sum()))
    smoother = None
    if request.smooths(process):
        shapes = features @ modes.weights.T
        smoother = _smoother(process, shapes, order // channels, order % channels)
    return Directions(searched, left, share, stand_ins, smoother)


def _smoother(process: OutputProcess, modes: Tensor, functions: Tensor, patterns: Tensor) -> Tensor:
    """The directions' covariances under `LONGER` lengths. Each is one of the `[row, mode]` modes,
    or a later function that has no length, times a pattern."""
    count = min(modes.shape[1], int(functions.max()) + 1)
    duals = torch.linalg.pinv(modes[:, :count])
    found = torch.eye(int(functions.max()) + 1, dtype=torch.float64).repeat(len(LONGER), 1, 1)
    for covariance, factor in zip(found, LONGER, strict=True):
        covariance[:count, :count] = duals @ process.stretched(factor) @ duals.T
    return found[:, functions][:, :, functions] * (patterns == patterns[:, None])


def _stand_ins(variances: Tensor, missing: float) -> Tensor:
    """Factors with which the roughest directions have the variance that no direction has."""
    rougher = variances.flip(0).cumsum(0).flip(0) - variances
    chosen = (rougher < missing).double()
    return (chosen * missing / (chosen @ variances)).nan_to_num(0.0)


def _patterns(channels: int) -> tuple[Tensor, Tensor]:
    """`[pattern, channel]` modes of a correlation, and each one's `[pattern]` share of it."""
    places = torch.arange(channels).double()
    values, vectors = torch.ones_like(places), torch.eye(channels).double()
    if channels >= MANY:
        near = matern(2 * (places - places[:, None]).abs() / channels, 1 / 2)
        values, vectors = torch.linalg.eigh(ALIKE * near + (1 - ALIKE) * vectors)
    return (vectors * values.sqrt()).T, values / channels


def _channel_functions(process: OutputProcess, features: Tensor, weights: Tensor) -> list[Tensor]:
    """`[channel, feature]` weights that give each channel its own output, or input, standardised.

    With tens of inputs the process spreads over thousands of modes, and these are the likely ones.
    """
    roots, found = process.roots[:, None], []
    inputs = [roots * process.points] if process.points.shape[1] == len(weights) else []
    for functions in (features @ weights.T, *inputs):
        centred = functions - roots * (roots * functions).sum(0)
        found.append(regressed(features, (centred / centred.norm(dim=0)).nan_to_num()).T)
    return found


def _left(modes: Modes, used: Tensor, wanted: float) -> tuple[Tensor, float]:
    """What the modes have left, enlarged toward the variance `wanted`; and what it then has."""
    unused = (1 - used).clamp_min(0)
    kept = (unused * modes.variances).argsort(descending=True)[:TAIL_MODES]
    kept = kept[(unused * modes.variances)[kept] > NEGLIGIBLE]
    variance = float((unused * modes.variances)[kept].sum())
    inflation = min(MOST_INFLATION, max(0, wanted) / (variance or 1))
    return modes.weights[kept] * (inflation * unused[kept]).sqrt()[:, None], inflation * variance
