"""The graph. Every scalar has a number, and a tensor is just an array of such numbers.

So slicing, rolling and stacking cost nothing. Scalars that one operation made together share a
node, which is what lets the generated code use loops.
"""

import bisect
import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np
from numpy.typing import NDArray

from torchrace.kernels.graph.arithmetic import Arithmetic

Ids = NDArray[np.int64]
LARGEST_GRAPH = 20_000_000
"""A graph with more scalars than this is left to torch."""
SHORT_PRODUCT = 4
"""A product of so few terms is always cheaper when it is spelled out."""


class Unsupported(Exception):
    """No kernel can be made of this; the message says why."""


class Level(IntEnum):
    """What a scalar depends on."""

    CONSTANT = 0
    PARAMETERS = 1
    CLOCK = 2
    STATE = 3


@dataclass(frozen=True, eq=False)
class Node:
    """An operand's scalars are all of one node, except in a "gather".

    A "product" has the operands `[batch, row, k]` and `[batch, column, k]`. A "lookup" gives the
    scalar that lies so many places (its second operand) after its first, in the same node.
    """

    op: str
    first: int
    size: int
    level: Level
    operands: tuple[Ids, ...] = ()
    values: NDArray[np.float64] | None = None  # Only a "constant" has these.

    @property
    def ids(self) -> Ids:
        return np.arange(self.first, self.first + self.size)


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.precisions: set[object] = set()  # These floating-point types were traced.
        # Lookups in this node read a table that each launch puts before the constants.
        self.table: Node | None = None
        self._tabled: dict[Node, Ids] = {}  # Each such input has the offset of its first value.
        self._firsts: list[int] = []
        self._known: dict[tuple[object, ...], Node] = {}

    @property
    def size(self) -> int:
        return self.nodes[-1].first + self.nodes[-1].size if self.nodes else 0

    def copy(self) -> Self:
        other = type(self)()
        other.nodes, other._firsts, other._known = [*self.nodes], [*self._firsts], {**self._known}
        other.precisions, other.table = self.precisions, self.table
        return other

    def owner(self, scalar: int | np.integer) -> Node:
        return self.nodes[bisect.bisect_right(self._firsts, scalar) - 1]

    def pieces(self, *operands: Ids) -> list[Ids]:
        """Positions in flat operands, grouped so that within a group each is of one node."""
        if all(self.owner(ids.min()) is self.owner(ids.max()) for ids in operands):
            return [np.arange(len(operands[0]))]
        owners = np.searchsorted(self._firsts, np.stack(operands, 1), "right")
        kinds = _distinct_rows(owners)[1]
        return np.split(kinds.argsort(kind="stable"), np.bincount(kinds).cumsum()[:-1])

    def _add(
        self,
        op: str,
        size: int,
        level: Level,
        operands: tuple[Ids, ...] = (),
        values: NDArray[np.float64] | None = None,
    ) -> Ids:
        parts = (*operands, *([] if values is None else [values]))
        key = (op, *((part.shape, part.tobytes()) for part in parts)) if parts else (self.size,)
        if key not in self._known:
            if self.size + size > LARGEST_GRAPH:
                raise Unsupported(f"it has over {LARGEST_GRAPH:,} operations")
            self._known[key] = node = Node(op, self.size, size, level, operands, values)
            self.nodes.append(node)
            self._firsts.append(node.first)
        return self._known[key].ids

    def input(self, size: int, level: Level) -> Ids:
        return self._add("input", size, level) if size else np.zeros(0, np.int64)

    def tabled_input(self, offset: Ids, size: int) -> Ids:
        """Values that many members share, from each one's `offset` in the launch's table on."""
        if self.table is None:
            self.table = Node("constant", self.size, 1, Level.CONSTANT, values=np.zeros(1))
            self.nodes.append(self.table)
            self._firsts.append(self.table.first)
        places = self.apply("add", offset, self.constant(np.arange(size, dtype=np.float64)))
        ids = self.apply("lookup", self.table.ids, places)
        self._tabled[self.owner(ids[0])] = offset
        return ids

    def entries(self, ids: Ids, axis: int, index: Ids) -> Ids:
        """As `take_along_axis`, for an `index` that depends on values and lies inside."""
        node, steps = self.owner(ids.min()), np.unique(np.diff(ids, axis=axis))
        if (
            self.table
            and node in self._tabled
            and node is self.owner(ids.max())
            and len(steps) == 1
        ):
            # The launch's table is read directly, so that no member needs a copy of it.
            firsts = self.constant((ids.take([0], axis) - node.first).astype(np.float64))
            start = Wires(self, self._tabled[node]) + Wires(self, firsts)
            places = start + Wires(self, index) * float(steps[0])
            return self.apply("lookup", self.table.ids, places.ids)
        table = self.contiguous(ids)
        places = Wires(self, index) * math.prod(table.shape[axis:][1:])
        return self.apply("lookup", table.take([0], axis), places.ids)

    def constant(self, values: NDArray[np.float64] | float) -> Ids:
        array = np.asarray(values, np.float64)
        if not array.size:
            return np.zeros(array.shape, np.int64)
        flat = array.ravel()
        if (flat == flat[0]).all():
            return np.full(
                array.shape, self._add("constant", 1, Level.CONSTANT, values=flat[:1].copy())[0]
            )
        return self._add("constant", flat.size, Level.CONSTANT, values=flat.copy()).reshape(
            array.shape
        )

    def literal(self, ids: Ids) -> float | None:
        """The one constant that all of these are, if they are."""
        node = self.owner(ids.flat[0]) if ids.size else None
        same = node is not None and node.size == 1 and (ids == node.first).all()
        return float(node.values[0]) if same and node and node.values is not None else None

    def level(self, ids: Ids) -> Level:
        flat = ids.ravel()
        return max(self.owner(flat[piece[0]]).level for piece in self.pieces(flat))

    def apply(self, op: str, *operands: Ids) -> Ids:
        broadcast = np.broadcast_arrays(*operands)
        flat, result = [ids.ravel() for ids in broadcast], np.empty(broadcast[0].size, np.int64)
        for piece in self.pieces(*flat) if result.size else ():
            table = np.stack([ids[piece] for ids in flat], 1)
            places = np.arange(len(table))
            if not any((np.diff(column) > 0).all() for column in table.T):
                # A broadcast value is worked on once, and the order is kept for the loops' sake.
                firsts, inverse = _distinct_rows(table)
                table, places = table[np.sort(firsts)], firsts.argsort().argsort()[inverse]
            level = max(self.owner(scalar).level for scalar in table[0])
            result[piece] = self._add(op, len(table), level, tuple(table.T.copy()))[places]
        return result.reshape(broadcast[0].shape)

    def product(self, left: Ids, right: Ids) -> Ids:
        """`[batch, row, k]` and `[batch, column, k]` -> the `[batch, row, column]` sums over k."""
        (batch, rows, terms), columns = left.shape, right.shape[1]
        if (
            terms <= SHORT_PRODUCT
            or (terms <= 16 and min(rows, columns) == 1)
            or rows * columns == 1
        ):
            products = Wires(self, left[:, :, None]) * Wires(self, right[:, None])
            return products.total().ids
        level = max(self.level(left), self.level(right))
        operands = self._regular(left), self._regular(right)
        return self._add("product", batch * rows * columns, level, operands).reshape(
            batch, rows, columns
        )

    def _regular(self, ids: Ids) -> Ids:
        """The same values within one node, at places that are a sum of one offset for each axis."""
        first = ids[0, 0, 0]
        separable = (ids == ids[:, :1, :1] + ids[:1, :, :1] + ids[:1, :1, :] - 2 * first).all()
        if separable and self.owner(ids.min()) is self.owner(ids.max()):
            return np.ascontiguousarray(ids)
        return self.contiguous(ids)

    def contiguous(self, ids: Ids) -> Ids:
        """The same values, one after the other in one node."""
        flat = ids.ravel()
        if (np.diff(flat) == 1).all() and self.owner(flat[0]) is self.owner(flat[-1]):
            return ids
        return self._add("gather", ids.size, self.level(ids), (flat.copy(),)).reshape(ids.shape)

    def digest(self, *outputs: Ids) -> str:
        digest = hashlib.sha256()
        for node in self.nodes:
            digest.update(
                repr(
                    (
                        node.op,
                        node.size,
                        node.level,
                        node is self.table,
                        [o.shape for o in node.operands],
                    )
                ).encode()
            )
            for array in (*node.operands, *([] if node.values is None else [node.values])):
                digest.update(array.tobytes())
        for ids in outputs:
            digest.update(repr(ids.shape).encode() + ids.tobytes())
        return digest.hexdigest()


def _distinct_rows(table: Ids) -> tuple[Ids, Ids]:
    """Each distinct row's first place, and each row's number among them.

    Sorting single numbers is ten times as fast as `np.unique` along an axis.
    """
    numbers = np.zeros(len(table), np.int64)
    for column in table.T:
        keys = numbers * (LARGEST_GRAPH + 1) + column
        _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return firsts, numbers


def _is_worth_inverting(graph: Graph, dividend: Ids, divisor: Ids) -> bool:
    """Not for times and parameters: whole multiples are common there, and must divide exactly."""
    return graph.level(divisor) < graph.level(dividend) == Level.STATE


@dataclass(frozen=True, eq=False)
class Wires(Arithmetic):
    """An array of a graph's scalars. Arithmetic on it adds to the graph."""

    graph: Graph
    ids: Ids

    def lifted(self, value: "Wires | float") -> Self:
        ids = value.ids if isinstance(value, Wires) else self.graph.constant(value)
        return type(self)(self.graph, ids)

    def __getitem__(self, index: object) -> Self:
        return type(self)(self.graph, np.asarray(self.ids[index]))  # type: ignore[call-overload]

    def call(self, op: str, *operands: "Wires | float") -> Self:
        graph, arrays = self.graph, [self.lifted(operand).ids for operand in operands]
        shape = np.broadcast_shapes(*(ids.shape for ids in arrays))
        if op == "div" and all(ids.size for ids in arrays) and _is_worth_inverting(graph, *arrays):
            # One division before the time loop, in place of one in every step.
            literal = graph.literal(arrays[1])
            inverse = (
                graph.constant(1 / literal)
                if literal
                else graph.apply("div", graph.constant(1), arrays[1])
            )
            op, arrays[1] = "mul", inverse
        if op in ("add", "mul"):
            for kept, other in (arrays, arrays[::-1]):
                if graph.literal(other) == float(op == "mul"):
                    return type(self)(graph, np.broadcast_to(kept, shape))
        return type(self)(graph, np.broadcast_to(graph.apply(op, *arrays), shape))

    def looked_up(self, index: "Wires", axis: int) -> Self:
        """As `take_along_axis`, for an `index` that depends on values; NaN where it is outside."""
        count = self.ids.shape[axis]
        index = (index < 0).pick(index + count, index)
        inside = (index > -1) * (index < count)
        found = type(self)(
            self.graph, self.graph.entries(self.ids, axis, inside.pick(index, 0).ids)
        )
        return found.call("where", inside, found, math.nan)

    def total(self) -> Self:
        """Over the last axis."""
        if not self.ids.shape[-1]:
            return type(self)(self.graph, self.graph.constant(np.zeros(self.ids.shape[:-1])))
        return self.folded(type(self).__add__)

    def folded(self, combine: "Callable[[Self, Self], Self]") -> Self:
        """Along the last axis: halves while it is long, and then a chain, which fuses best."""
        rest = self
        while (count := rest.ids.shape[-1]) > 16:
            half = count // 2
            both = combine(rest[..., :half], rest[..., half : 2 * half])
            rest = type(self)(self.graph, np.concatenate([both.ids, rest.ids[..., 2 * half :]], -1))
        total = rest[..., 0]
        for index in range(1, count):
            total = combine(total, rest[..., index])
        return total
