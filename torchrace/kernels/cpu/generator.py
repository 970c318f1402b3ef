"""A program as one LLVM function: the time loop and the running sums, for blocks of members.

    kernel(io, totals, memory, constants, places, legs, blocks, intervals, last_leg)

A block's `io` rows are its parameters, its state and its origin; `totals` gets its float64 sums,
or every sample of a path. `legs` are those of the `Schedule`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchrace.kernels.cpu import fusion, passes
from torchrace.kernels.cpu.assembly import Bundle, Function, Places
from torchrace.kernels.cpu.fusion import Pass
from torchrace.kernels.cpu.machine import Machine
from torchrace.kernels.cpu.passes import Addresses, Sink
from torchrace.kernels.graph.elementary import FUNCTIONS
from torchrace.kernels.graph.nodes import Ids
from torchrace.kernels.graph.program import Program
from torchrace.kernels.schedule import STAGES, WORD_BITS

MEMORY = "%memory"
SAMPLES_PER_FLUSH = 32  # sums of so few are accurate enough in the working precision
LIGHT_SLOPE = 1500  # instructions; four copies of such a slope fit the processor's caches
FEW_OPERATIONS = 150  # one chain of so few leaves the processor waiting, unless a block has several
SPELLED_ROWS = 32  # so few are not looped over, so that they can live in registers
_BUFFERS = "ptr noalias %memory, ptr noalias readonly %constants, ptr noalias readonly %places"
_SIGNATURE = (
    f"void @kernel(ptr noalias %io, ptr noalias %totals, {_BUFFERS}, ptr noalias readonly %legs, "
    "i64 %blocks, i64 %intervals, i64 %last_leg) nounwind"
)


@dataclass(frozen=True)
class Assembly:
    text: str
    lanes: int
    rows: int  # of memory
    constants: NDArray[np.float64]
    places: NDArray[np.int32]


class _Leg(NamedTuple):
    """LLVM's names for the leg that is under way."""

    dt: str
    start: str
    repeated: str  # the steps that its earlier repeats took
    earlier: str  # those of the whole run so far


class Generator:
    def __init__(self, program: Program, double: bool, machine: Machine) -> None:
        self.program, self.graph, self.double = program, program.graph, double
        first_sample = program.observed[: len(program.origin)]
        self.slope, self.observed, self.terms = (
            fusion.passes(self.graph, outputs.ravel()) if outputs.size else []
            for outputs in (program.slope, first_sample, program.terms)
        )
        self.passes = [*self.slope, *self.observed, *self.terms]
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
        tables = [node for node in self.graph.nodes if node.values is not None]
        self.constants = np.concatenate(
            [[0.0], *(n.values for n in tables if n.values is not None)]
        )
        for node, first in zip(tables, np.cumsum([1, *(n.size for n in tables)]), strict=False):
            self.rows[node.ids] = first + np.arange(node.size)
        program, states = self.program, self.program.state.size
        self.inputs, self.state, self.origin, self.clock = (
            self._place(ids.ravel())
            for ids in (program.parameters, program.state, program.origin, program.clock)
        )
        self.stages = [self._reserve(states) for _ in range(0 if program.discrete else 3)]
        self.argument, self.slopes = self._reserve(states), self._reserve(states)
        self.sums = self._reserve(program.terms.size)
        for node in sorted({work.node for work in self.passes if work.node}, key=lambda n: n.first):
            self._place(node.ids)

    def _reserve(self, count: int) -> int:
        self.size += count
        return self.size - count

    def _place(self, ids: Ids) -> int:
        first = self._reserve(len(ids))
        self.rows[ids] = first + np.arange(len(ids))
        return first

    def source(self) -> Assembly:
        places = Places()
        alone = self.code = Function(self.double, self.lanes, places)
        self._evaluate(self.slope, self.argument, lambda k, _: (k, self.slopes))
        self.light = len(alone.lines) < LIGHT_SLOPE
        code = self.code = Function(self.double, self.lanes, places)
        self._blocks()
        parts = [*sorted(code.declarations | alone.declarations), code.text(_SIGNATURE)]
        if not self.light:
            parts.append(alone.text(f"internal void @slope({_BUFFERS}) noinline nounwind"))
        return Assembly("\n".join(parts), self.lanes, self.size, self.constants, places.values)

    def _blocks(self) -> None:
        code, program = self.code, self.program
        given = program.parameters.size + program.state.size
        returned = program.state.size + program.origin.size
        with code.loop("%blocks") as block:
            io = code.row("%io", 0, (block, given + program.origin.size))
            self._copy(io, 0, MEMORY, self.inputs, given)
            self._each(
                program.terms.size,
                lambda row: code.store("zeroinitializer", row(MEMORY, self.sums)),
            )
            for work in filter(fusion.is_preparation, self.passes):
                self._emit(work, self.state, lambda value, _: (value, 0))
            self._samples(block)
            self._copy(MEMORY, self.state, io, program.parameters.size, returned)

    def _samples(self, block: str) -> None:
        code, taken = self.code, self.code.variable("i64")
        code.lines.append(f"store i64 0, ptr {taken}")
        with code.loop(samples := code.new("add i64 %intervals, 1")) as sample:
            steps, leg = self._leg(sample, code.new(f"load i64, ptr {taken}"))
            with code.loop(steps) as step:
                self._step(leg, step)
            code.lines.append(
                f"store i64 {code.new(f'add i64 {leg.earlier}, {steps}')}, ptr {taken}"
            )
            self._set_clock(leg, steps, 0)
            with code.only_if(code.new(f"icmp eq i64 {sample}, 0")):
                self._evaluate(self.observed, self.state, lambda value, _: (value, self.origin))
            self._evaluate(
                self.terms,
                self.state,
                lambda term, at: (self._read(at(self.sums)) + term, self.sums),
            )
            if self.program.path:
                self._flush(
                    code.new(f"add i64 {code.new(f'mul i64 {block}, {samples}')}, {sample}")
                )
            else:
                left = code.new(f"sub i64 %intervals, {sample}")
                due = code.new(f"urem i64 {left}, {SAMPLES_PER_FLUSH}")
                with code.only_if(code.new(f"icmp eq i64 {due}, 0")):
                    self._flush(block)

    def _leg(self, sample: str, earlier: str) -> tuple[str, _Leg]:
        code = self.code
        beyond = code.new(f"icmp sgt i64 {sample}, %last_leg")
        row = code.new(f"select i1 {beyond}, i64 %last_leg, i64 {sample}")
        length, dt, start = (
            code.new(f"load double, ptr {code.row('%legs', column, (row, 3), kind='double')}")
            for column in range(3)
        )
        steps = code.new(f"fptosi double {length} to i64")
        repeated = code.new(f"mul i64 {code.new(f'sub i64 {sample}, {row}')}, {steps}")
        return steps, _Leg(dt, start, repeated, earlier)

    def _set_clock(self, leg: _Leg, step: str, stage: int) -> None:
        if not self.program.reads_clock:
            return
        new = self.code.new
        whole = new(f"sitofp i64 {new(f'add i64 {leg.repeated}, {step}')} to double")
        within = new(f"fmul double {new(f'fadd double {whole}, {STAGES[stage]}')}, {leg.dt}")
        count = new(f"mul i64 {new(f'add i64 {leg.earlier}, {step}')}, {len(STAGES)}")
        count = new(f"add i64 {count}, {stage}")
        words = (new(f"{op} i64 {count}, {2**WORD_BITS}") for op in ("udiv", "urem"))
        clock = [new(f"fadd double {leg.start}, {within}")]
        clock += [new(f"sitofp i64 {word} to double") for word in words]
        for row, value in enumerate(clock, self.clock):
            self.code.store(self.code.from_double(value), self.code.row(MEMORY, row))
        self.code.forget()

    def _flush(self, place: str) -> None:
        code, wide, count = self.code, f"<{self.lanes} x double>", self.program.terms.size
        totals = code.row("%totals", 0, (place, count), kind=wide)

        def one(row: Callable[..., str]) -> None:
            own, total = row(MEMORY, self.sums), row(totals, 0, wide)
            value = code.load(own)
            value = value if self.double else code.new(f"fpext {code.vector} {value} to {wide}")
            code.store(code.new(f"fadd {wide} {code.load(total, wide)}, {value}"), total, wide)
            code.store("zeroinitializer", own)

        self._each(count, one)

    def _each(self, count: int, body: Callable[[Callable[..., str]], None]) -> None:
        """For each of `count` rows."""
        code = self.code
        if count > SPELLED_ROWS:
            with code.loop(count) as i:
                body(lambda pointer, first, kind="": code.row(pointer, first, (i, 1), kind=kind))
        for index in range(count * (count <= SPELLED_ROWS)):
            body(
                lambda pointer, first, kind="", index=index: code.row(
                    pointer, first + index, kind=kind
                )
            )
        code.forget()

    def _copy(self, source: str, start: int, target: str, place: int, count: int) -> None:
        code = self.code
        self._each(count, lambda row: code.store(code.load(row(source, start)), row(target, place)))

    def _step(self, leg: _Leg, step: str) -> None:
        """Each stage's slope goes straight into the next stage's state."""
        size = self.program.state.size
        for stage, source in enumerate((self.state, *self.stages)):
            self._set_clock(leg, step, stage)
            sink = self._stage(stage, leg.dt) if self.stages else lambda z, _: (z, self.state)
            if self.light and self.stages:
                self._evaluate(self.slope, source, sink)
                continue
            if self.light:
                self._evaluate(self.slope, source, lambda z, _: (z, self.slopes))
            else:
                self._copy(MEMORY, source, MEMORY, self.argument, size)
                self.code.lines.append("call void @slope(ptr %memory, ptr %constants, ptr %places)")
                self.code.forget()

            def update(row: Callable[..., str], sink: Sink = sink) -> None:
                slope = self._read([row(MEMORY, self.slopes)])
                passes.deliver(sink, slope, lambda first: [row(MEMORY, first)])

            self._each(size, update)

    def _stage(self, stage: int, length: str) -> Sink:
        everywhere = self.code.from_double(length)

        def sink(slope: Bundle, at: Addresses) -> tuple[Bundle, int]:
            dt = Bundle(self.code, [everywhere] * len(slope.values))
            state = self._read(at(self.state))
            if stage < 3:
                return state + (dt if stage == 2 else dt * 0.5) * slope, self.stages[stage]
            # The stages' states still hold their slopes, which spares storing those.
            first, second, third = (self._read(at(buffer)) - state for buffer in self.stages)
            return state + (first + third + 2 * second + dt * 0.5 * slope) * (1 / 3), self.state

        return sink

    def _read(self, addresses: list[str]) -> Bundle:
        return Bundle(self.code, [self.code.load(address) for address in addresses])

    def _evaluate(self, works: list[Pass], state: int, sink: Sink) -> None:
        """With the state in the buffer that begins at this row."""
        for work in works:
            if not fusion.is_preparation(work):
                self._emit(work, state, sink)
        self.code.forget()

    def _emit(self, work: Pass, state: int, sink: Sink) -> None:
        self.rows[self.program.state.ravel()] = state + np.arange(self.program.state.size)
        passes.emit(self.code, self.graph, work, self.rows, sink, self.registers)
