"""LLVM's assembly language, as text. Every value is a vector.

Its lanes are the members of a block or, where those are too few, neighbouring rows of them.
"""

import math
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self

import numpy as np

from torchrace.kernels.cpu.machine import Machine
from torchrace.kernels.graph.arithmetic import Arithmetic
from torchrace.kernels.graph.elementary import FUNCTIONS
from torchrace.kernels.graph.hashing import hashed
from torchrace.kernels.graph.nodes import Ids, Unsupported

LONGEST_CODE = 400_000
"""LLVM would take minutes over more instructions than this."""
HALVING_WAIT = 3
"""Moving half of a vector to the other lanes holds up a sum as long as so many operations."""
_BINARY = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "round": "nearbyint", "fma": "fma"}


class Places:
    """Offsets in bytes, for loops whose addresses do not move evenly. They lie at `%places`."""

    def __init__(self) -> None:
        self.values, self._firsts = np.zeros(1, np.int32), dict[bytes, int]()

    def first(self, offsets: Ids) -> int:
        if np.abs(offsets).max() >= 2**31:
            raise Unsupported("a block of its members would take gigabytes")
        if (key := offsets.tobytes()) not in self._firsts:
            self._firsts[key] = len(self.values)
            self.values = np.append(self.values, offsets.astype(np.int32))
        return self._firsts[key]


class Function:
    """A row of memory has a value of each member. An index is a constant plus counters' strides."""

    def __init__(self, double: bool, members: int, machine: Machine, places: Places) -> None:
        self.double, self.scalar, self.places = double, "double" if double else "float", places
        self.members = self.lanes = members
        self.register = machine.lanes(double)
        self.span = max(1, self.register // members)  # So many rows fill a register.
        self.registers = machine.registers // math.ceil(members / self.register)
        # This counts the operations on registers in one call, as far as the loops' counts are
        # known.
        self.work = 0
        self._rounds = 1
        self.lines: list[str] = []
        self.variables: list[str] = []
        self.declarations: set[str] = set()
        self._known: dict[str, str] = {}  # These are the pure results of the current block.
        # This has the mask behind each comparison's ones and zeros.
        self._truths: dict[str, str] = {}

    @property
    def vector(self) -> str:
        return f"<{self.lanes} x {self.scalar}>"

    @property
    def bits(self) -> str:
        return f"<{self.lanes} x i{64 if self.double else 32}>"

    @contextmanager
    def across(self, rows: int) -> Iterator[None]:
        """Meanwhile a value spans so many rows."""
        outer, self.lanes = self.lanes, self.members * rows
        yield
        self.lanes = outer

    def new(self, text: str) -> str:
        if len(self.lines) > LONGEST_CODE:
            raise Unsupported("its code would be too long; its indices may be too irregular")
        self.lines.append(f"%v{len(self.lines)} = {text}")
        return f"%v{len(self.lines) - 1}"

    def pure(self, text: str) -> str:
        if text not in self._known:
            self._known[text] = self.new(text)
        return self._known[text]

    def forget(self) -> None:
        """Memory has changed, or a block has ended."""
        self._known.clear()

    def constant(self, value: float) -> str:
        with np.errstate(over="ignore"):
            exact = value if self.double else float(np.float32(value))
        return self._splat(f"{self.scalar} 0x{struct.pack('>d', exact).hex().upper()}")

    def _splat(self, element: str) -> str:
        return f"<{', '.join([element] * self.lanes)}>"

    def _integer(self, value: int) -> str:
        return self._splat(f"i{64 if self.double else 32} {value}")

    def row(self, pointer: str, index: int, *moving: tuple[str, int], kind: str = "") -> str:
        """The address of a row: `index` plus each counter times its stride."""
        kind = kind or f"<{self.members} x {self.scalar}>"
        for counter, stride in moving:
            if stride:
                offset = self.pure(f"mul nsw i64 {counter}, {stride}")
                pointer = self.pure(f"getelementptr {kind}, ptr {pointer}, i64 {offset}")
        return self.pure(f"getelementptr {kind}, ptr {pointer}, i64 {index}") if index else pointer

    def address(self, shared: bool, *moving: tuple[str, Ids]) -> str:
        """At the sum of each counter's entry of its indices: in `%memory`, or in `%constants`."""
        pointer, kind = ("%constants", self.scalar) if shared else ("%memory", "")
        width = (8 if self.double else 4) * (1 if shared else self.members)
        for counter, indices in moving:
            steps = np.diff(indices)
            if (steps == steps[:1]).all():
                pointer = self.row(pointer, 0, (counter, int(steps[:1].sum())), kind=kind)
                continue
            first = self.places.first(width * (indices - indices[0]))
            offset = self.pure(
                f"load i32, ptr {self.row('%places', first, (counter, 1), kind='i32')}"
            )
            pointer = self.pure(f"getelementptr i8, ptr {pointer}, i32 {offset}")
        return self.row(pointer, int(sum(indices[0] for _, indices in moving)), kind=kind)

    def read(self, address: str, uniform: bool, shared: bool = False) -> str:
        """A `uniform` row goes to every row of the vector. A `shared` one has a single number."""
        width, rows = 1 if shared else self.members, 1 if uniform else self.lanes // self.members
        lanes = np.arange(self.lanes)
        places = lanes // self.members % rows * width + lanes % width
        count = rows * width
        return self._shuffled(self.load(address, f"<{count} x {self.scalar}>"), count, places)

    def _shuffled(self, value: str, count: int, places: Ids) -> str:
        """These lanes of a value that has `count` of them."""
        if np.array_equal(places, np.arange(count)):
            return value
        kind, mask = f"<{count} x {self.scalar}>", ", ".join(f"i32 {place}" for place in places)
        return self.pure(
            f"shufflevector {kind} {value}, {kind} zeroinitializer, <{len(places)} x i32> <{mask}>"
        )

    def store_total(self, value: str, address: str) -> None:
        """Add up the vector's rows, by halves, and store that one row."""
        lanes, rows = np.arange(self.lanes).reshape(-1, self.members), self.lanes // self.members
        while rows > 1:
            half, count = rows // 2, rows * self.members
            if rows % 2:  # The row that is left over is added to zeros.
                padded = np.append(lanes[:rows], np.full(self.members, count))
                value = self._shuffled(value, count, padded)
                half, count = half + 1, count + self.members
            parts = [self._shuffled(value, count, part) for part in np.split(np.arange(count), 2)]
            with self.across(rows := half):
                value = self.operation("add", *parts)
            self.work += HALVING_WAIT * self._rounds
        self.store(value, address, f"<{self.members} x {self.scalar}>")

    def spread(self, scalar: str) -> str:
        lone = self.pure(f"insertelement {self.vector} poison, {self.scalar} {scalar}, i64 0")
        everywhere = f"<{self.lanes} x i32> zeroinitializer"
        return self.pure(f"shufflevector {self.vector} {lone}, {self.vector} poison, {everywhere}")

    def from_double(self, scalar: str) -> str:
        return self.spread(
            scalar if self.double else self.pure(f"fptrunc double {scalar} to float")
        )

    def looked_up(self, address: str, shared: bool, uniform: bool, offsets: str) -> str:
        """Each lane's own entry, so many rows after `address`."""
        whole, found = f"<{self.lanes} x i32>", "poison"
        offsets = self.pure(f"fptosi {self.vector} {offsets} to {whole}")
        for lane in range(self.lanes):
            moving = self.pure(f"extractelement {whole} {offsets}, i64 {lane}")
            moving = self.pure(f"sext i32 {moving} to i64")
            row, member = divmod(lane, self.members)
            width = 1 if shared else self.members
            place = (0 if uniform else row) * width + member % width, (moving, width)
            value = self.pure(
                f"load {self.scalar}, ptr {self.row(address, *place, kind=self.scalar)}"
            )
            found = self.pure(
                f"insertelement {self.vector} {found}, {self.scalar} {value}, i64 {lane}"
            )
        return found

    def _hashed(self, *words: str) -> str:
        whole = f"<{self.lanes} x i32>"

        def operation(op: str, left: str, right: str | int) -> str:
            if isinstance(right, int):
                right = self._splat(f"i32 {(right + 2**31) % 2**32 - 2**31}")
            return self.pure(f"{op} {whole} {left}, {right}")

        first, second, place = (self.pure(f"fptosi {self.vector} {w} to {whole}") for w in words)
        return self.pure(
            f"sitofp {whole} {hashed(first, second, place, operation)} to {self.vector}"
        )

    def load(self, address: str, kind: str = "") -> str:
        return self.pure(f"load {kind or self.vector}, ptr {address}, align 4")

    def store(self, value: str, address: str, kind: str = "") -> None:
        self.lines.append(f"store {kind or self.vector} {value}, ptr {address}, align 4")

    def variable(self, kind: str = "") -> str:
        """LLVM keeps it in a register."""
        self.variables.append(f"%a{len(self.variables)} = alloca {kind or self.vector}, align 64")
        return f"%a{len(self.variables) - 1}"

    @contextmanager
    def loop(self, count: int | str) -> Iterator[str]:
        """Yields the counter."""
        name, cell = f"loop{len(self.lines)}", self.variable("i64")
        self.lines += [f"store i64 0, ptr {cell}", f"br label %{name}", f"{name}:"]
        counter = self.new(f"load i64, ptr {cell}")
        going = self.new(f"icmp slt i64 {counter}, {count}")
        self.lines += [f"br i1 {going}, label %{name}.body, label %{name}.end", f"{name}.body:"]
        self.forget()
        outer = self._rounds
        self._rounds *= count if isinstance(count, int) else 1
        yield counter
        self._rounds = outer
        following = self.new(f"add nsw i64 {counter}, 1")
        self.lines += [f"store i64 {following}, ptr {cell}", f"br label %{name}", f"{name}.end:"]
        self.forget()

    @contextmanager
    def only_if(self, condition: str) -> Iterator[None]:
        with self.loop(self.new(f"zext i1 {condition} to i64")):
            yield

    def operation(self, op: str, *values: str) -> str:
        vector, first = self.vector, values[0]
        if op == "copy":
            return first
        self.work += self._rounds * math.ceil(self.lanes / self.register)
        if op == "hash":
            return self._hashed(*values)
        if op in _BINARY:
            return self.pure(f"{_BINARY[op]} contract {vector} {first}, {values[1]}")
        if op == "neg":
            return self.pure(f"fneg contract {vector} {first}")
        if op in _COMPARISONS:
            mask = self.pure(f"fcmp {_COMPARISONS[op]} {vector} {first}, {values[1]}")
            number = self._select(mask, self.constant(1), self.constant(0))
            self._truths[number] = mask
            return number
        if op == "where":
            mask = self._truths.get(first) or self.pure(
                f"fcmp une {vector} {first}, zeroinitializer"
            )
            return self._select(mask, *values[1:])
        if op in _INTRINSICS:
            name = f"@llvm.{_INTRINSICS[op]}.v{self.lanes}f{64 if self.double else 32}"
            self.declarations.add(f"declare {vector} {name}({', '.join([vector] * len(values))})")
            return self.pure(f"call {vector} {name}({', '.join(f'{vector} {v}' for v in values)})")
        return self._from_bits(op, first)

    def _select(self, mask: str, then: str, otherwise: str) -> str:
        return self.pure(
            f"select <{self.lanes} x i1> {mask}, {self.vector} {then}, {self.vector} {otherwise}"
        )

    def _from_bits(self, op: str, value: str) -> str:
        """2ⁿ of a whole n; or for x = fraction × 2^exponent, with a fraction near one, either."""
        digits, bias = (52, 1023) if self.double else (23, 127)
        magic = 2.0**digits  # A whole number that is added to this stands in the lowest bits.

        def integers(name: str, first: str, second: int | str) -> str:
            other = self._integer(second) if isinstance(second, int) else second
            return self.pure(f"{name} {self.bits} {first}, {other}")

        def bits(value: str) -> str:
            return self.pure(f"bitcast {self.vector} {value} to {self.bits}")

        def real(value: str) -> str:
            return self.pure(f"bitcast {self.bits} {value} to {self.vector}")

        if op == "power_of_two":
            shifted = self.pure(f"fadd {self.vector} {value}, {self.constant(magic + bias)}")
            return real(integers("shl", bits(shifted), digits))
        # From here on, mantissas above the root of two carry into the exponent.
        carried = integers("add", bits(value), round((2 - 2**0.5) * 2**digits))
        biased = integers("lshr", carried, digits)
        if op == "fraction":
            return real(
                integers("sub", bits(value), integers("shl", integers("sub", biased, bias), digits))
            )
        assert op == "exponent", op
        padded = real(integers("or", biased, (bias + digits) << digits))
        return self.pure(f"fsub {self.vector} {padded}, {self.constant(magic + bias)}")

    def text(self, signature: str) -> str:
        return "\n".join([f"define {signature} {{", *self.variables, *self.lines, "ret void", "}"])


@dataclass(frozen=True, eq=False)
class Bundle(Arithmetic):
    """Values that go through the same steps side by side, which hides each step's latency."""

    function: Function
    values: Sequence[str]

    def call(self, op: str, *operands: "Bundle | float") -> Self:
        function, count = self.function, len(self.values)
        bundles = [
            operand
            if isinstance(operand, Bundle)
            else Bundle(function, [function.constant(operand)] * count)
            for operand in operands
        ]
        if op in FUNCTIONS:
            result: Self = FUNCTIONS[op](*bundles, function.double)
            return result
        columns = zip(*(bundle.values for bundle in bundles), strict=True)
        return type(self)(function, [function.operation(op, *column) for column in columns])
