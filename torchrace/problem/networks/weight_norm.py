"""Layers with weight normalisation, whose weight is w = g v / |v| for each output.

While g = |v|, the weight is v itself. So v is fitted like any other weight, and g follows it.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

NAMES = (
    ("parametrizations.weight.original0", "parametrizations.weight.original1"),
    ("weight_g", "weight_v"),
)
"""torch's two implementations have these names for g and v."""
LEAST_NORM = 1e-12
"""A weight that starts at zero keeps this length, since v needs a direction."""


@dataclass(frozen=True)
class Norms:
    """Where one layer's g and v lie among the unknowns."""

    lengths: Tensor  # [channel]
    vectors: Tensor  # [channel, k]

    def followed(self, values: Tensor) -> Tensor:
        """`[..., n_u]` values, with g = |v|."""
        return values.index_copy(-1, self.lengths, values[..., self.vectors].norm(dim=-1))


def parts(layer: nn.Module) -> tuple[str, str] | None:
    """The names of its g and v, if it has them."""
    by_name = dict(layer.named_parameters())
    for g, v in NAMES:
        if g in by_name and v in by_name and by_name[g].shape == _lengths(by_name[v]).shape:
            return g, v
    return None


def freed(layer: nn.Module) -> str:
    """The name of the parameter that is the layer's weight from now on."""
    if (names := parts(layer)) is None:
        return "weight"
    g, v = (layer.get_parameter(name).detach() for name in names)
    v *= g.where(g != 0, LEAST_NORM) / _lengths(v)

    def follow(*_: object) -> None:
        g.copy_(_lengths(v))

    follow()
    layer.register_forward_pre_hook(follow, prepend=True)
    return names[1]


def _lengths(v: Tensor) -> Tensor:
    lengths: Tensor = torch.linalg.vector_norm(v.reshape(len(v), -1), dim=1)
    return lengths.view(-1, *[1] * (v.ndim - 1))
