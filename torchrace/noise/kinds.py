"""What the rest of torchrace may ask of a covariance of the noise, and the kinds that there are.

A new kind is a dataclass of tensors that follows `Noise`, and an entry in `KINDS`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.noise.covariance import Covariance, Expectation
from torchrace.noise.sampled import Sampled


class Noise(Protocol):
    @property
    def sd(self) -> Tensor:
        """The `[n]` standard deviations."""

    @property
    def independent(self) -> bool:
        """Whether whitening divides by `sd`, and does nothing else."""

    def whiten(self, values: Tensor) -> Tensor:
        """`[..., n]` values with this covariance -> values with unit covariance."""

    def colour(self, white: Tensor) -> Tensor:
        """The inverse of `whiten`."""

    def scatter(self, loadings: Tensor) -> Tensor:
        """The true `[..., k, k]` covariance of a fit whose errors are `[..., k, n]` loadings times
        whitened noise, in its nominal standard errors.

        That is their Gram matrix, unless this covariance is an estimate.
        """

    def expectation(self) -> Expectation:
        """What whitened noise is like."""


@dataclass(frozen=True)
class Blocks:
    """Consecutive parts that are independent of each other."""

    parts: dict[str, Noise]

    @cached_property
    def sd(self) -> Tensor:
        return torch.cat([part.sd for part in self.parts.values()])

    @property
    def independent(self) -> bool:
        return all(part.independent for part in self.parts.values())

    def whiten(self, values: Tensor) -> Tensor:
        return torch.cat([part.whiten(piece) for part, piece in self._split(values)], -1)

    def colour(self, white: Tensor) -> Tensor:
        return torch.cat([part.colour(piece) for part, piece in self._split(white)], -1)

    def scatter(self, loadings: Tensor) -> Tensor:
        return torch.stack([part.scatter(piece) for part, piece in self._split(loadings)]).sum(0)

    def expectation(self) -> Expectation:
        each = zip(*(part.expectation() for part in self.parts.values()), strict=True)
        return Expectation(*map(torch.cat, each))

    def _split(self, values: Tensor) -> list[tuple[Noise, Tensor]]:
        parts = self.parts.values()
        return list(zip(parts, values.split([len(part.sd) for part in parts], -1), strict=True))


KINDS: dict[str, type] = {"covariance": Covariance, "sampled": Sampled}
"""Run folders store these names."""


def joined(parts: list[Noise]) -> Noise:
    if all(part.independent for part in parts):
        return Covariance(torch.cat([part.sd for part in parts]))
    return parts[0] if len(parts) == 1 else Blocks({str(i): part for i, part in enumerate(parts)})


def flatten(noise: Noise, prefix: str) -> trialwise.Flat:
    """The tensors, each under its block's number, its kind and its name."""
    names, flat = {kind: name for name, kind in KINDS.items()}, trialwise.Flat()
    for number, part in (noise.parts if isinstance(noise, Blocks) else {"0": noise}).items():
        flat |= trialwise.flatten(part, f"{prefix}{number}.{names[type(part)]}.")
    return flat


def rebuild(flat: trialwise.Flat) -> Noise:
    blocks = dict.fromkeys(tuple(name.split(".")[:2]) for name in flat)
    return joined(
        [trialwise.rebuild(KINDS[k], trialwise.under(flat, f"{i}.{k}.")) for i, k in blocks]
    )
