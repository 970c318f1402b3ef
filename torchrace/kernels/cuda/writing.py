"""What both Triton generators share: the source of one operation, and of the time loop."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from torchrace.kernels.graph.arithmetic import Arithmetic
from torchrace.kernels.graph.elementary import FUNCTIONS
from torchrace.kernels.graph.hashing import hashed
from torchrace.kernels.graph.nodes import Ids

WARP = 32
_FORMS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "neg": "-{}",
    "copy": "{}",
    "lt": "({} < {}).to(real)",
    "le": "({} <= {}).to(real)",
    "eq": "({} == {}).to(real)",
    "where": "tl.where({} != 0, {}, {})",
    "fma": "tl.fma({}, {}, {})",
    "power_of_two": "(({}.to(tl.int64) + 1023) << 52).to(real, bitcast=True)",
    **{op: f"tl.{op}({{}})" for op in ("abs", "sqrt", "floor", "exp", "log", "sin", "cos", "erf")},
}
# In float32, Triton's plain division, root and exponential are the hardware's approximations.
_SINGLE_FORMS = {op: form for op, form in _FORMS.items() if op != "exp"} | {
    "div": "tl.div_rn({}, {})",
    "sqrt": "tl.sqrt_rn({})",
    "power_of_two": "(({}.to(tl.int32) + 127) << 23).to(real, bitcast=True)",
}
_INTEGER_FORMS = {"add": "{} + {}", "mul": "{} * {}", "xor": "{} ^ {}", "lshr": "{} >> {}"}
HEAD = """import triton
import triton.language as tl


@triton.jit(do_not_specialize=["batch", "intervals", "last_leg"])
def kernel(inputs, returned, totals, memory, places, constants, legs, batch, intervals, last_leg):
    real: tl.constexpr = inputs.dtype.element_ty
    earlier = tl.zeros((), tl.int64)"""
LEG = """row = tl.minimum(sample, last_leg)
steps = tl.load(legs + 3 * row).to(tl.int32)
length = tl.load(legs + 3 * row + 1)
start = tl.load(legs + 3 * row + 2)
dt = length.to(real)"""


@dataclass(frozen=True)
class TritonSource:
    text: str
    members: int  # One block has so many members.
    places: Ids  # These tables say where the threads find their values.
    constants: NDArray[np.float64]
    warps: int = 1  # One block has so many warps.
    scratch: int = 0  # Each member needs so many values of memory.
    registers: int | None = None  # A thread may use so many.


@dataclass(frozen=True, eq=False)
class Value(Arithmetic):
    writer: "Writer"
    name: str
    varies: bool  # It changes with time.

    def call(self, op: str, *operands: "Value | float") -> Self:
        writer = self.writer
        values = [v if isinstance(v, Value) else writer.literal(v) for v in operands]
        result: Value
        if op == "round":  # Halves are rounded to the even neighbour.
            (x,) = values
            up = (x + 0.5).apply("floor")
            result = (up - x).equals(0.5).pick(2 * (up * 0.5).apply("floor"), up)
        elif op == "hash":
            result = writer.hashed(*values)
        elif op in (forms := _FORMS if writer.double else _SINGLE_FORMS):
            result = writer.assign(
                forms[op].format(*(v.name for v in values)), any(v.varies for v in values)
            )
        else:
            result = FUNCTIONS[op](*values, writer.double)
        return type(self)(writer, result.name, result.varies)


class Writer:
    """Its values have the `shape` that the kernel defines."""

    def __init__(self, double: bool) -> None:
        self.double, self.indent = double, 1
        self.lines: list[str] = []

    def line(self, text: str) -> None:
        self.lines += ["    " * self.indent + line for line in text.splitlines()]

    def assign(self, expression: str, varies: bool) -> Value:
        raise NotImplementedError

    def literal(self, value: float) -> Value:
        text = repr(float(value)) if np.isfinite(value) else f'float("{value}")'
        return self.assign(f"tl.full(shape, {text}, real)", False)

    def hashed(self, *words: Value) -> Value:
        def operation(op: str, left: Value, right: Value | int) -> Value:
            if isinstance(right, int):
                right = self.assign(f"tl.full(shape, {right}, tl.uint32)", False)
            text = _INTEGER_FORMS[op].format(left.name, right.name)
            return self.assign(text, left.varies or right.varies)

        first, second, place = (self.assign(f"{w.name}.to(tl.uint32)", w.varies) for w in words)
        word = hashed(first, second, place, operation)
        return self.assign(f"{word.name}.to(real)", word.varies)
