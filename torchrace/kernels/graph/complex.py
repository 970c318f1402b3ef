"""Complex arithmetic on pairs of real scalars."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchrace.kernels.graph.nodes import Graph, Unsupported, Wires
from torchrace.kernels.graph.rules import RULES

LARGEST_POWER = 32
"""Whole powers up to this are spelled out as products."""


@dataclass(frozen=True, eq=False)
class Pair:
    """A part that is zero throughout costs nothing, so real and imaginary factors are cheap."""

    re: Wires
    im: Wires

    @classmethod
    def constant(cls, graph: Graph, values: Any) -> "Pair":
        return cls(*(Wires(graph, graph.constant(part(values))) for part in (np.real, np.imag)))

    @property
    def parts(self) -> tuple[Wires, Wires]:
        """With equal shapes."""
        re, im = np.broadcast_arrays(self.re.ids, self.im.ids)
        return Wires(self.re.graph, re), Wires(self.re.graph, im)

    def rewired(self, change: Callable[[Any], Any]) -> "Pair":
        return Pair(*(Wires(part.graph, change(part.ids)) for part in self.parts))

    def __add__(self, other: "Pair") -> "Pair":
        return Pair(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "Pair") -> "Pair":
        return Pair(_minus(self.re, other.re), _minus(self.im, other.im))

    def __mul__(self, other: "Pair") -> "Pair":
        return self.bilinear(other, Wires.__mul__)

    def bilinear(self, other: "Pair", product: Callable[[Wires, Wires], Wires]) -> "Pair":
        def times(a: Wires, b: Wires) -> Wires:
            result = product(a, b)
            vanishes = _is_zero(a) or _is_zero(b)
            return (
                Wires(a.graph, a.graph.constant(np.zeros(result.ids.shape))) if vanishes else result
            )

        (a, b), (c, d) = self.parts, other.parts
        return Pair(_minus(times(a, c), times(b, d)), times(a, d) + times(b, c))

    def __truediv__(self, other: "Pair") -> "Pair":
        if _is_zero(other.im):
            return Pair(self.re / other.re, self.im / other.re)
        size = other.re * other.re + other.im * other.im
        return self * Pair(other.re / size, -other.im / size)


def _is_zero(x: Wires) -> bool:
    return x.graph.literal(x.ids) == 0


def _minus(a: Wires, b: Wires) -> Wires:
    return a + b if _is_zero(b) else a + -b if _is_zero(a) else a - b


def _polar(size: Wires, angle: Wires) -> Pair:
    return Pair(size * angle.apply("cos"), size * angle.apply("sin"))


def _power(x: Pair, exponent: Pair) -> Pair:
    graph = x.re.graph
    count = graph.literal(exponent.re.ids) if _is_zero(exponent.im) else None
    if count is None or count % 1 or not 0 < count <= LARGEST_POWER:
        raise Unsupported("it takes a complex power")
    return x if count == 1 else x * _power(x, Pair.constant(graph, count - 1))


def _scaled(x: Pair, alpha: complex) -> Pair:
    return x * Pair.constant(x.re.graph, alpha)


# Every number among the positional arguments arrives as a `Pair`.
COMPLEX_RULES: dict[str, Callable[..., Pair | Wires]] = {
    "add": lambda a, b, alpha=1: a + _scaled(b, alpha),
    "sub": lambda a, b, alpha=1: a - _scaled(b, alpha),
    "rsub": lambda a, b, alpha=1: b - _scaled(a, alpha),
    "mul": Pair.__mul__,
    "div": Pair.__truediv__,
    "reciprocal": lambda x: Pair.constant(x.re.graph, 1) / x,
    "pow": _power,
    "exp": lambda x: _polar(x.re.apply("exp"), x.im),
    "abs": lambda x: RULES["hypot"](x.re, x.im),
    "angle": lambda x: RULES["atan2"](x.im, x.re),
    "complex": lambda re, im: Pair(re.re, im.re),
    "polar": lambda size, angle: _polar(size.re, angle.re),
    "where": lambda chosen, a, b: Pair(chosen.re.pick(a.re, b.re), chosen.re.pick(a.im, b.im)),
    "masked_fill": lambda x, mask, v: Pair(mask.re.pick(v.re, x.re), mask.re.pick(v.im, x.im)),
    **dict.fromkeys(("_conj_physical", "conj_physical"), lambda x: Pair(x.re, -x.im)),
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), lambda a, b: a.bilinear(b, RULES["mm"])),
}
