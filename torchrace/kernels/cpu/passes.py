"""The code of one pass: the same steps on columns of addresses, for each of its elements."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from torchrace.kernels.cpu import dense
from torchrace.kernels.cpu.assembly import Bundle, Function
from torchrace.kernels.cpu.memory import Memory
from torchrace.kernels.cpu.stretches import Stretches, stretches
from torchrace.kernels.graph import fusion
from torchrace.kernels.graph.elementary import FUNCTIONS
from torchrace.kernels.graph.fusion import Pass
from torchrace.kernels.graph.nodes import Ids

SIDE_BY_SIDE = 4
"""A loop's body works on so many vectors at once, which hides the latency of each."""
FUNCTION_STEPS, SHORT_BODY = 15, 12
"""An elementary function counts as the first number of steps. A body with no more steps than the
second is repeated twice as often."""
Addresses = Callable[[int], list[str]]
"""It gives the addresses of some elements, in the buffer that begins at a row."""
# Takes the values of some outputs, and gives those to store and their buffer's first row.
Sink = Callable[[Bundle, Addresses], tuple[Bundle, int]]


class Column(NamedTuple):
    """One load or store of a pass."""

    addresses: Ids  # [element]
    shared: bool = False  # It lies among the constants.
    uniform: bool = False  # One row of memory goes to every row of a vector.
    fixed: Ids | None = None  # [element], the scalars, if a copy of them may stand in


def in_place(values: Bundle, _: Addresses) -> tuple[Bundle, int]:
    """The sink of a node, whose addresses are rows of memory already."""
    return values, 0


def deliver(sink: Sink, values: Bundle, at: Addresses) -> None:
    bundle, first = sink(values, at)
    for value, address in zip(bundle.values, at(first), strict=True):
        values.function.store(value, address)


def emit(code: Function, memory: Memory, work: Pass, sink: Sink) -> None:
    if work.node and work.node.op == "product":
        dense.multiply(code, memory, work.node)
        return
    body = Body(code, memory, work, in_place if work.node else sink)
    if code.span == 1:
        body.emit(body.columns)
        return
    moving = [column.addresses for column in body.columns if column.fixed is None]
    # A node's scalar may be written twice, but an output's sink may add to what is there.
    for kind in stretches(np.stack(moving, 1), code.span, overlap=bool(work.node)):
        with code.across(kind.length):
            body.emit([_along(kind, column, memory) for column in body.columns])


def _along(kind: Stretches, column: Column, memory: Memory) -> Column:
    """A column with one element for each stretch."""
    addresses = column.addresses[kind.elements]
    for step in (0, 1):
        if (np.diff(addresses) == step).all():
            return Column(addresses[:, 0], column.shared, uniform=not step)
    assert column.fixed is not None
    distinct, which = np.unique(column.fixed[kind.elements], axis=0, return_inverse=True)
    return Column(memory.copy(distinct)[which.ravel(), 0])


class Body:
    """What a pass does to one element: loads of columns, and operations on earlier steps."""

    def __init__(self, code: Function, memory: Memory, work: Pass, sink: Sink) -> None:
        self.code, self.memory, self.work, self.sink = code, memory, work, sink
        self.steps: list[tuple[str, list[int] | float]] = []
        self.columns: list[Column] = []
        self._known: dict[bytes, int] = {}
        self.outputs = [
            (self._step(ids), self._column(Column(memory.rows[places] if work.node else places)))
            for ids, places in work.columns
        ]
        self.loads = [
            operands[0]
            for op, operands in self.steps
            if op == "load" and isinstance(operands, list)
        ]
        self.weight = sum(FUNCTION_STEPS if op in FUNCTIONS else 1 for op, _ in self.steps)
        # Neighbours within a body share their loads, so a short one is repeated more often.
        self.shortest = SIDE_BY_SIDE * (1 + (self.weight <= SHORT_BODY))
        self.abreast = SIDE_BY_SIDE
        if code.span > 1 and self.weight > SHORT_BODY:  # Its weights need registers too.
            self.shortest = self.abreast = SIDE_BY_SIDE - 1

    def _column(self, column: Column) -> int:
        self.columns.append(column)
        return len(self.columns) - 1

    def _stored(self, ids: Ids, table: bool = False) -> int:
        shared = self.memory.is_shared(ids)
        # Copies are made after the preparations, and a table is more than its first entry.
        fixed = self.memory.is_fixed(ids) and not (table or fusion.is_preparation(self.work))
        return self._column(Column(self.memory.rows[ids], shared, shared, ids if fixed else None))

    def _step(self, ids: Ids) -> int:
        key, node = ids.tobytes(), self.memory.graph.owner(ids[0])
        if key not in self._known:
            step: tuple[str, list[int] | float]
            operands = (operand[ids - node.first] for operand in node.operands)
            if node.values is not None and node.size == 1:
                step = "constant", float(node.values[0])
            elif not node.operands or (node in self.work.stored and node is not self.work.node):
                step = "load", [self._stored(ids)]
            elif node.op == "lookup":
                step = "lookup", [self._stored(next(operands), True), self._step(next(operands))]
            else:
                step = node.op, [self._step(operand) for operand in operands]
            self.steps.append(step)
            self._known[key] = len(self.steps) - 1
        return self._known[key]

    def emit(self, columns: list[Column]) -> None:
        addresses = np.stack([column.addresses for column in columns], 1)
        for start, period, repeats in fusion.runs(addresses, self.shortest):
            rounds = addresses[start:][: period * repeats].reshape(repeats, period, -1)
            with self.code.loop(repeats) if repeats > 1 else nullcontext("") as counter:
                for part in np.array_split(rounds, -(-period // self.abreast), 1):
                    self._side_by_side(columns, part.transpose(2, 1, 0), counter)

    def _side_by_side(self, columns: list[Column], table: Ids, counter: str) -> None:
        """`table` has the `[column, element, repeat]` addresses."""
        code = self.code

        def at(column: int) -> Addresses:
            shared = columns[column].shared
            return lambda first: [code.address(shared, (counter, first + a)) for a in table[column]]

        def load(index: int, offsets: Sequence[str] = ()) -> list[str]:
            _, shared, uniform, _ = columns[index]
            if not offsets:
                return [code.read(address, uniform, shared) for address in at(index)(0)]
            pairs = zip(at(index)(0), offsets, strict=True)
            return [code.looked_up(address, shared, uniform, by) for address, by in pairs]

        values = self.evaluated(load, table.shape[1])
        for step, column in self.outputs:
            deliver(self.sink, values[step], at(column))

    def evaluated(self, load: Callable[..., Sequence[str]], count: int) -> list[Bundle]:
        """Each step for `count` elements. `load` reads a column, at offsets if it is a table."""
        values: list[Bundle] = []
        for op, operands in self.steps:
            found: Sequence[str]
            if isinstance(operands, float):
                found = [self.code.constant(operands)] * count
            elif op in ("load", "lookup"):
                found = load(operands[0], *(values[index].values for index in operands[1:]))
            else:
                found = values[0].call(op, *(values[index] for index in operands)).values
            values.append(Bundle(self.code, found))
        return values
