"""A program as one LLVM function: the RK4 loop and the running sums, for blocks of members.

    kernel(io, totals, memory, blocks, dt, spinup, intervals, every)

A block's `io` rows are its parameters, its state and its origin; `totals` gets its float64 sums.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from torchrace.kernels.cpu import dense, fusion
from torchrace.kernels.cpu.assembly import Bundle, Function
from torchrace.kernels.cpu.fusion import Pass
from torchrace.kernels.cpu.machine import Machine
from torchrace.kernels.graph.elementary import FUNCTIONS
from torchrace.kernels.graph.nodes import Ids
from torchrace.kernels.graph.program import Program

MEMORY = "%memory"
SIDE_BY_SIDE = 4  # elements of a loop's body
SAMPLES_PER_FLUSH = 32  # sums of so few are accurate enough in the working precision
LIGHT_SLOPE = 1500  # instructions; four copies of such a slope fit the processor's caches
FEW_OPERATIONS = 150  # one chain of so few leaves the processor waiting, unless a block has several
_SIGNATURE = (
    "void @kernel(ptr noalias %io, ptr noalias %totals, ptr noalias %memory, i64 %blocks, "
    "double %dt, i64 %spinup, i64 %intervals, i64 %every) nounwind"
)
# Takes the values of some outputs, and a way to address the row of each in a buffer.
Sink = Callable[[Bundle, Callable[[int], list[str]]], tuple[Bundle, int]]


@dataclass(frozen=True)
class Assembly:
    text: str
    lanes: int
    rows: int  # of memory
    constants: NDArray[np.float64]  # the first rows of memory


class Generator:
    def __init__(self, program: Program, double: bool, machine: Machine) -> None:
        self.program, self.graph, self.double = program, program.graph, double
        self.slope, self.observed, self.terms = (
            fusion.passes(self.graph, outputs.ravel())
            for outputs in (program.slope, program.observed, program.terms)
        )
        self.stored = self.slope[0].stored | self.observed[0].stored | self.terms[0].stored
        small = (
            self.graph.size < FEW_OPERATIONS * len(program.state) and not self._calls_functions()
        )
        self.lanes = (1 + small) * machine.register_bytes // (8 if double else 4)
        self.registers = machine.registers // (1 + small)
        self._lay_out()

    def _calls_functions(self) -> bool:
        return any(node.op in FUNCTIONS for node in self.graph.nodes)

    def _lay_out(self) -> None:
        self.rows, self.size = np.full(self.graph.size, -1), 0
        read = {
            self.graph.owner(ids.flat[0])
            for node in self.stored
            if node.op == "product"
            for ids in node.operands
        }
        tables = [n for n in self.graph.nodes if n.values is not None and (n.size > 1 or n in read)]
        self.constants = np.concatenate([[], *(n.values for n in tables if n.values is not None)])
        program, states = self.program, self.program.state.size
        for node in tables:
            self._place(node.ids)
        self.inputs, self.state = (
            self._place(program.parameters.ravel()),
            self._place(program.state.ravel()),
        )
        self.origin = self._place(program.origin)
        self.stages = [self._reserve(states) for _ in range(3)]
        self.argument, self.slopes = self._reserve(states), self._reserve(states)
        self.sums = self._reserve(program.terms.size)
        for node in sorted(self.stored, key=lambda node: node.first):
            self._place(node.ids)

    def _reserve(self, count: int) -> int:
        self.size += count
        return self.size - count

    def _place(self, ids: Ids) -> int:
        first = self._reserve(len(ids))
        self.rows[ids] = first + np.arange(len(ids))
        return first

    def source(self) -> Assembly:
        alone = self.code = Function(self.double, self.lanes)
        self._evaluate(self.slope, self.argument, lambda k, _: (k, self.slopes))
        self.light = len(alone.lines) < LIGHT_SLOPE
        code = self.code = Function(self.double, self.lanes)
        self._blocks()
        parts = [*sorted(code.declarations | alone.declarations), code.text(_SIGNATURE)]
        if not self.light:
            parts.append(
                alone.text(f"internal void @slope(ptr noalias {MEMORY}) noinline nounwind")
            )
        return Assembly("\n".join(parts), self.lanes, self.size, self.constants)

    def _blocks(self) -> None:
        code, program = self.code, self.program
        given, returned = (
            program.parameters.size + program.state.size,
            program.state.size + program.origin.size,
        )
        dt = "%dt" if self.double else code.new("fptrunc double %dt to float")
        lone = code.new(f"insertelement {code.vector} poison, {code.scalar} {dt}, i64 0")
        everywhere = f"<{self.lanes} x i32> zeroinitializer"
        self.dt = code.new(
            f"shufflevector {code.vector} {lone}, {code.vector} poison, {everywhere}"
        )
        with code.loop("%blocks") as block:
            io = code.row("%io", 0, (block, given + program.origin.size))
            self._copy(io, 0, MEMORY, self.inputs, given)
            self._each(
                program.terms.size,
                lambda row: code.store("zeroinitializer", row(MEMORY, self.sums)),
            )
            for work in (*self.slope, *self.observed, *self.terms):
                if fusion.is_preparation(work):
                    self._emit(work, self.state, None)
            self._samples(block)
            self._copy(MEMORY, self.state, io, program.parameters.size, returned)

    def _samples(self, block: str) -> None:
        code = self.code
        with code.loop(code.new("add i64 %intervals, 1")) as sample:
            first = code.new(f"icmp eq i64 {sample}, 0")
            with code.loop(code.new(f"select i1 {first}, i64 %spinup, i64 %every")):
                self._step()
            with code.only_if(first):
                self._evaluate(self.observed, self.state, lambda value, _: (value, self.origin))
            self._evaluate(
                self.terms,
                self.state,
                lambda term, at: (self._read(at(self.sums)) + term, self.sums),
            )
            left = code.new(
                f"urem i64 {code.new(f'sub i64 %intervals, {sample}')}, {SAMPLES_PER_FLUSH}"
            )
            with code.only_if(code.new(f"icmp eq i64 {left}, 0")):
                self._flush(block)

    def _flush(self, block: str) -> None:
        code, wide, count = self.code, f"<{self.lanes} x double>", self.program.terms.size
        totals = code.row("%totals", 0, (block, count), kind=wide)

        def one(row: Callable[..., str]) -> None:
            own, total = row(MEMORY, self.sums), row(totals, 0, wide)
            value = code.load(own)
            value = value if self.double else code.new(f"fpext {code.vector} {value} to {wide}")
            code.store(code.new(f"fadd {wide} {code.load(total, wide)}, {value}"), total, wide)
            code.store("zeroinitializer", own)

        self._each(count, one)

    def _each(self, count: int, body: Callable[[Callable[..., str]], None]) -> None:
        """For each of `count` rows. A few are spelled out, so that they can live in registers."""
        code = self.code
        if count > 32:
            with code.loop(count) as i:
                body(lambda pointer, first, kind="": code.row(pointer, first, (i, 1), kind=kind))
        for index in range(count * (count <= 32)):
            body(
                lambda pointer, first, kind="", index=index: code.row(
                    pointer, first + index, kind=kind
                )
            )
        code.forget()

    def _copy(self, source: str, start: int, target: str, place: int, count: int) -> None:
        code = self.code
        self._each(count, lambda row: code.store(code.load(row(source, start)), row(target, place)))

    def _step(self) -> None:
        """Each stage's slope goes straight into the next stage's state."""
        for stage, source in enumerate((self.state, *self.stages)):
            sink = self._stage(stage)
            if self.light:
                self._evaluate(self.slope, source, sink)
                continue
            self._copy(MEMORY, source, MEMORY, self.argument, self.program.state.size)
            self.code.lines.append(f"call void @slope(ptr {MEMORY})")
            self.code.forget()

            def update(row: Callable[..., str], sink: Sink = sink) -> None:
                self._deliver(
                    sink, self._read([row(MEMORY, self.slopes)]), lambda first: [row(MEMORY, first)]
                )

            self._each(self.program.state.size, update)

    def _stage(self, stage: int) -> Sink:
        def sink(slope: Bundle, at: Callable[[int], list[str]]) -> tuple[Bundle, int]:
            dt, state = Bundle(self.code, [self.dt] * len(slope.values)), self._read(at(self.state))
            if stage < 3:
                return state + (dt if stage == 2 else dt * 0.5) * slope, self.stages[stage]
            # The stages' states still hold their slopes, which spares storing those.
            first, second, third = (self._read(at(buffer)) - state for buffer in self.stages)
            return state + (first + third + 2 * second + dt * 0.5 * slope) * (1 / 3), self.state

        return sink

    def _read(self, addresses: list[str]) -> Bundle:
        return Bundle(self.code, [self.code.load(address) for address in addresses])

    def _deliver(self, sink: Sink, values: Bundle, at: Callable[[int], list[str]]) -> None:
        bundle, first = sink(values, at)
        for value, address in zip(bundle.values, at(first), strict=True):
            self.code.store(value, address)

    def _evaluate(self, passes: list[Pass], state: int, sink: Sink) -> None:
        """With the state in the buffer that begins at this row."""
        for work in passes:
            if not fusion.is_preparation(work):
                self._emit(work, state, sink)
        self.code.forget()

    def _emit(self, work: Pass, state: int, sink: Sink | None) -> None:
        rows = self.rows.copy() if state != self.state else self.rows
        rows[self.program.state.ravel()] = state + np.arange(self.program.state.size)
        if work.node and work.node.op == "product":
            left, right = (rows[ids] for ids in work.node.operands)
            dense.multiply(self.code, MEMORY, left, right, rows[work.node.first], self.registers)
            return
        body = _Body(self, work, rows)
        for run in fusion.runs(body.addresses, body.shortest):
            if run.repeats == 1:
                body.emit(run, "", sink)
                continue
            with self.code.loop(run.repeats) as counter:
                body.emit(run, counter, sink)


class _Body:
    """A pass as steps on columns of addresses: the same for each of its elements."""

    def __init__(self, generator: Generator, work: Pass, rows: Ids) -> None:
        self.generator, self.work, self.rows = generator, work, rows
        self.steps: list[tuple[str, list[int] | float]] = []
        self._columns: list[Ids] = []
        self._known: dict[bytes, int] = {}
        self.outputs = [
            (self._step(ids), self._column(rows[places] if work.node else places))
            for ids, places in work.columns
        ]
        self.addresses = np.stack(self._columns, 1)
        # Neighbours within a body share their loads, so a short one is repeated more often.
        weight = sum(15 if op in FUNCTIONS else 1 for op, _ in self.steps)
        self.shortest = SIDE_BY_SIDE * max(1, min(2, 24 // weight))

    def _column(self, addresses: Ids) -> int:
        self._columns.append(addresses)
        return len(self._columns) - 1

    def _step(self, ids: Ids) -> int:
        key, node = ids.tobytes(), self.generator.graph.owner(ids[0])
        if key not in self._known:
            step: tuple[str, list[int] | float]
            if node.values is not None and node.size == 1:
                step = "constant", float(node.values[0])
            elif node.op in ("input", "constant") or (
                node in self.work.stored and node is not self.work.node
            ):
                step = "load", [self._column(self.rows[ids])]
            else:
                step = node.op, [self._step(operand[ids - node.first]) for operand in node.operands]
            self.steps.append(step)
            self._known[key] = len(self.steps) - 1
        return self._known[key]

    def emit(self, run: fusion.Run, counter: str, sink: Sink | None) -> None:
        generator, code = self.generator, self.generator.code
        strides = (
            self.addresses[min(run.start + run.period, len(self.addresses) - 1)]
            - self.addresses[run.start]
        )
        for first in range(run.start, run.start + run.period, SIDE_BY_SIDE):
            table = self.addresses[first : min(first + SIDE_BY_SIDE, run.start + run.period)]

            def at(column: int, shift: int = 0, table: Ids = table) -> list[str]:
                moving = counter, int(strides[column]) * bool(counter)
                return [code.row(MEMORY, int(row) + shift, moving) for row in table[:, column]]

            values: list[Bundle] = []
            for op, operands in self.steps:
                if isinstance(operands, float):
                    values.append(Bundle(code, [code.constant(operands)] * len(table)))
                elif op == "load":
                    values.append(generator._read(at(operands[0])))
                else:
                    values.append(values[0].call(op, *(values[index] for index in operands)))
            for step, column in self.outputs:
                own: Sink = sink if sink and not self.work.node else lambda value, _: (value, 0)
                generator._deliver(own, values[step], partial(at, column))
