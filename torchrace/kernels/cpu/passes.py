"""The code of one pass: the same steps on columns of addresses, for each of its elements."""

from collections.abc import Callable

import numpy as np

from torchrace.kernels.cpu import dense, fusion
from torchrace.kernels.cpu.assembly import Bundle, Function
from torchrace.kernels.cpu.fusion import Pass
from torchrace.kernels.graph.elementary import FUNCTIONS
from torchrace.kernels.graph.nodes import Graph, Ids

SIDE_BY_SIDE = 4  # elements of a loop's body
FUNCTION_STEPS, SHORT_BODY = 15, 12  # what a function counts as; a body of so few is doubled
Addresses = Callable[[int], list[str]]  # of some elements, in the buffer that begins at a row
# Takes the values of some outputs, and gives those to store and their buffer's first row.
Sink = Callable[[Bundle, Addresses], tuple[Bundle, int]]


def deliver(sink: Sink, values: Bundle, at: Addresses) -> None:
    bundle, first = sink(values, at)
    for value, address in zip(bundle.values, at(first), strict=True):
        values.function.store(value, address)


def emit(code: Function, graph: Graph, work: Pass, rows: Ids, sink: Sink, registers: int) -> None:
    """`rows` has each scalar's place in memory, or among the constants."""
    if work.node and work.node.op == "product":
        left, right = (
            dense.Matrix.of(rows[ids], graph.owner(ids.flat[0]).op == "constant")
            for ids in work.node.operands
        )
        dense.multiply(code, left, right, rows[work.node.first], registers)
        return
    body = _Body(code, graph, work, rows)
    own: Sink = (lambda value, _: (value, 0)) if work.node else sink
    for run in fusion.runs(body.addresses, body.shortest):
        if run.repeats == 1:
            body.emit(run, "", own)
            continue
        with code.loop(run.repeats) as counter:
            body.emit(run, counter, own)


class _Body:
    def __init__(self, code: Function, graph: Graph, work: Pass, rows: Ids) -> None:
        self.code, self.graph, self.work, self.rows = code, graph, work, rows
        self.steps: list[tuple[str, list[int] | float]] = []
        self._columns: list[Ids] = []
        self._shared: list[bool] = []
        self._known: dict[bytes, int] = {}
        self.outputs = [
            (self._step(ids), self._column(rows[places] if work.node else places))
            for ids, places in work.columns
        ]
        self.addresses = np.stack(self._columns, 1)
        # Neighbours within a body share their loads, so a short one is repeated more often.
        weight = sum(FUNCTION_STEPS if op in FUNCTIONS else 1 for op, _ in self.steps)
        self.shortest = SIDE_BY_SIDE * (1 + (weight <= SHORT_BODY))

    def _column(self, addresses: Ids, shared: bool = False) -> int:
        self._columns.append(addresses)
        self._shared.append(shared)
        return len(self._columns) - 1

    def _stored(self, ids: Ids) -> int:
        return self._column(self.rows[ids], self.graph.owner(ids[0]).op == "constant")

    def _step(self, ids: Ids) -> int:
        key, node = ids.tobytes(), self.graph.owner(ids[0])
        if key not in self._known:
            step: tuple[str, list[int] | float]
            operands = (operand[ids - node.first] for operand in node.operands)
            if node.values is not None and node.size == 1:
                step = "constant", float(node.values[0])
            elif not node.operands or (node in self.work.stored and node is not self.work.node):
                step = "load", [self._stored(ids)]
            elif node.op == "lookup":
                step = "lookup", [self._stored(next(operands)), self._step(next(operands))]
            else:
                step = node.op, [self._step(operand) for operand in operands]
            self.steps.append(step)
            self._known[key] = len(self.steps) - 1
        return self._known[key]

    def emit(self, run: fusion.Run, counter: str, sink: Sink) -> None:
        rounds = self.addresses[run.start :][: run.period * run.repeats]
        by_element = rounds.reshape(run.repeats, run.period, -1).transpose(2, 1, 0)
        for first in range(0, run.period, SIDE_BY_SIDE):
            self._side_by_side(by_element[:, first : first + SIDE_BY_SIDE], counter, sink)

    def _side_by_side(self, table: Ids, counter: str, sink: Sink) -> None:
        """`table` has the `[column, element, repeat]` addresses."""
        code, values = self.code, list[Bundle]()

        def at(column: int) -> Addresses:
            shared = self._shared[column]
            return lambda first: [code.address(shared, (counter, first + a)) for a in table[column]]

        for op, operands in self.steps:
            if isinstance(operands, float):
                found = [code.constant(operands)] * table.shape[1]
            elif op == "load":
                found = [code.read(own, self._shared[operands[0]]) for own in at(operands[0])(0)]
            elif op == "lookup":
                pairs = zip(at(operands[0])(0), values[operands[1]].values, strict=True)
                found = [code.looked_up(own, self._shared[operands[0]], by) for own, by in pairs]
            else:
                found = list(values[0].call(op, *(values[index] for index in operands)).values)
            values.append(Bundle(code, found))
        for step, column in self.outputs:
            deliver(sink, values[step], at(column))
