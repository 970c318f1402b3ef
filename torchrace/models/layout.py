"""Names and shapes for the entries of a flat vector of unknowns."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

Array = TypeVar("Array", bound=Any)
"""A tensor or a NumPy array."""


@dataclass(frozen=True)
class Layout:
    shapes: dict[str, tuple[int, ...]]

    # Where a name stands for a network that is no part of the model: its values -> the module.
    networks: dict[str, Callable[[Any], Any]] = field(default_factory=dict, compare=False)

    @classmethod
    def from_json(cls, text: str) -> "Layout":
        return cls({name: tuple(shape) for name, shape in json.loads(text).items()})

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes.values())

    def split(self, flat: Array) -> dict[str, Array]:
        """`[..., size]` -> each name's `[..., *shape]`."""
        parts, start = {}, 0
        for name, shape in self.shapes.items():
            stop = start + math.prod(shape)
            parts[name] = flat[..., start:stop].reshape((*flat.shape[:-1], *shape))
            start = stop
        return parts

    def named(self, flat: Any) -> dict[str, Any]:
        """Like `split`, but a single value is a float."""
        return {name: part if part.ndim else float(part) for name, part in self.split(flat).items()}

    def given(self, flat: Any) -> dict[str, Any]:
        """What a model gets by name. Of a batch, a network is a list of modules."""
        parts = {name: part[()] for name, part in self.split(flat).items()}
        for name, network in self.networks.items():
            parts[name] = list(map(network, parts[name])) if flat.ndim > 1 else network(parts[name])
        return parts

    def taken_off(self, flat: Any) -> tuple[Any, dict[str, Any]]:
        """`[..., n + size]` -> the first n values, and the others by name."""
        first = flat.shape[-1] - self.size
        return flat[..., :first], self.given(flat[..., first:])

    def labels(self) -> list[str]:
        """A name for every entry, such as `rho` or `weight[3,0]`."""
        return [
            f"{name}[{','.join(map(str, index))}]" if shape else name
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        ]


NO_INPUTS = Layout({})
