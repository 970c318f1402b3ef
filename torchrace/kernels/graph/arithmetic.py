"""Python's operators for anything that can record or emit a scalar operation."""

from abc import ABC, abstractmethod
from typing import Self


class Arithmetic(ABC):
    """A comparison gives one or zero."""

    @abstractmethod
    def call(self, op: str, *operands: "Self | float") -> Self:
        """`op` of these operands. `self` need not be among them, and only says where they live."""

    def apply(self, op: str, *others: "Self | float") -> Self:
        return self.call(op, self, *others)

    def __add__(self, other: "Self | float") -> Self:
        return self.apply("add", other)

    def __sub__(self, other: "Self | float") -> Self:
        return self.apply("sub", other)

    def __mul__(self, other: "Self | float") -> Self:
        return self.apply("mul", other)

    def __truediv__(self, other: "Self | float") -> Self:
        return self.apply("div", other)

    def __rsub__(self, other: float) -> Self:
        return self.call("sub", other, self)

    def __rtruediv__(self, other: float) -> Self:
        return self.call("div", other, self)

    def __radd__(self, other: float) -> Self:
        return self + other

    def __rmul__(self, other: float) -> Self:
        return self * other

    def __neg__(self) -> Self:
        return self.apply("neg")

    def __lt__(self, other: "Self | float") -> Self:
        return self.apply("lt", other)

    def __gt__(self, other: "Self | float") -> Self:
        return self.call("lt", other, self)

    def equals(self, other: "Self | float") -> Self:
        return self.apply("eq", other)

    def pick(self, then: "Self | float", otherwise: "Self | float") -> Self:
        """`then` where this is not zero."""
        return self.apply("where", then, otherwise)

    def clamped(self, low: float, high: float) -> Self:
        """NaN stays NaN."""
        below = (self > high).pick(high, self)
        return (below < low).pick(low, below)
