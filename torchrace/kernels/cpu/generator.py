"""A program as one LLVM function: the time loop and the running sums, for blocks of members.

    kernel(io, totals, memory, constants, places, legs, blocks, intervals, last_leg)

A block's `io` rows are its parameters, its state and its origin; `totals` gets its float64 sums,
or every sample of a path. `legs` are those of the `Schedule`.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchrace.kernels.cpu import passes
from torchrace.kernels.cpu.assembly import Bundle, Function, Places
from torchrace.kernels.cpu.machine import ALIGNMENT, Machine
from torchrace.kernels.cpu.memory import Memory
from torchrace.kernels.cpu.passes import Addresses, Body, Sink, in_place
from torchrace.kernels.cpu.sweep import Ring, Rows
from torchrace.kernels.graph import fusion
from torchrace.kernels.graph.elementary import FUNCTIONS
from torchrace.kernels.graph.fusion import Pass
from torchrace.kernels.graph.nodes import Unsupported
from torchrace.kernels.graph.program import Program
from torchrace.kernels.schedule import STAGES, WORD_BITS

MEMORY = "%memory"
SAMPLES_PER_FLUSH = 128
"""Sums of so few samples are accurate enough in the working precision."""
LIGHT_SLOPE = 1500
"""Four copies of a tendency with fewer instructions than this fit the processor's caches."""
FEW_OPERATIONS = 150
"""With so few operations for each variable the processor waits, unless a block has two vectors."""
USUAL_BATCH = 64
"""A calibration's batches have fewer members than this, and a race's have more."""
LAYER_ROWS = 4
"""A layer's width is mostly a multiple of this, so that vectors of so many rows are all full."""
SPELLED_VECTORS = 48
"""So few vectors are not looped over, so that they can live in registers."""
_BUFFERS = "ptr noalias %memory, ptr noalias readonly %constants, ptr noalias readonly %places"
_ATTRIBUTES = f"nounwind alignstack({ALIGNMENT})"
"""Without the alignment, a spilled vector may span two cache lines."""
_SIGNATURE = (
    f"void @kernel(ptr noalias %io, ptr noalias %totals, {_BUFFERS}, ptr noalias readonly %legs, "
    f"i64 %blocks, i64 %intervals, i64 %last_leg) {_ATTRIBUTES}"
)


@dataclass(frozen=True)
class Assembly:
    text: str
    members: int  # A block has so many members, and it needs so many rows of memory.
    rows: int
    constants: NDArray[np.float64]
    places: NDArray[np.int32]


class _Leg(NamedTuple):
    """LLVM's names for the leg that is under way."""

    dt: str
    start: str
    repeated: str  # Its earlier repeats took so many steps.
    earlier: str  # The whole run has taken so many steps so far.


def filled_share(members: int) -> float:
    """With so many members in a block, two threads leave a block's worth empty on average."""
    return USUAL_BATCH / (USUAL_BATCH + members)


def source(program: Program, double: bool, machine: Machine) -> Assembly:
    """With a member in each lane, or with fewer members whose own elements fill the lanes.

    That wastes few lanes on a small batch, and keeps a network's weights in the cache. The choice
    does not depend on the batch, since no member's rounding may.
    """
    nodes, states, lanes = program.graph.nodes, len(program.state), machine.lanes(double)
    small = program.graph.size < FEW_OPERATIONS * states
    small &= not any(node.op in FUNCTIONS for node in nodes)
    chosen = Generator(program, double, machine, lanes)
    if chosen.ring():
        return chosen.source()
    if small:
        chosen = Generator(program, double, machine, 2 * lanes)
    cost = chosen.work / filled_share(lanes)
    layered = any(node.op == "product" for node in nodes)
    for members in sorted({1, max(1, lanes // LAYER_ROWS) if layered else 1}):
        with suppress(Unsupported):
            fewer = Generator(program, double, machine, members)
            if fewer.work / filled_share(members) < cost:
                chosen, cost = fewer, fewer.work / filled_share(members)
    return chosen.source()


class Generator:
    def __init__(self, program: Program, double: bool, machine: Machine, members: int) -> None:
        self.program, self.memory = program, Memory(program.graph)
        first_sample = program.observed[: len(program.origin)]
        self.slope, self.observed, self.terms = (
            fusion.passes(program.graph, outputs.ravel()) if outputs.size else []
            for outputs in (program.slope, first_sample, program.terms)
        )
        self.passes = [*self.slope, *self.observed, *self.terms]
        self._lay_out()
        self._function = partial(Function, double, members, machine, Places())
        self.slope_alone = self.code = self._function()
        self._evaluate(self.slope, self.argument, lambda k, _: (k, self.slopes))
        self.light = len(self.code.lines) < LIGHT_SLOPE
        self.in_registers = (
            self.light and self.code.span == 1 and self.memory.size <= SPELLED_VECTORS
        )
        self.work = self.code.work / members  # This is the work of one tendency for each member.

    def _lay_out(self) -> None:
        program, memory, states = self.program, self.memory, self.program.state.size
        self.inputs, self.state, self.origin, self.clock = (
            memory.place(ids.ravel())
            for ids in (program.parameters, program.state, program.origin, program.clock)
        )
        self.stages = [memory.reserve(states) for _ in range(0 if program.discrete else 3)]
        self.argument, self.slopes = memory.reserve(states), memory.reserve(states)
        self.sums = memory.reserve(program.terms.size)
        for node in sorted({work.node for work in self.passes if work.node}, key=lambda n: n.first):
            memory.place(node.ids)

    def ring(self) -> Ring | None:
        """The tendency as one rule for all sites, if it is that."""
        program, code = self.program, self.code
        body = self._only_pass(self.slope)
        if body is None or code.span > 1 or program.discrete:
            return None
        return Ring.of(body, self.state, program.state.size, code.registers)

    def _only_pass(self, works: list[Pass]) -> Body | None:
        """Its body, if one pass over the state is all that the time loop has to do for `works`."""
        repeated = [work for work in works if not fusion.is_preparation(work)]
        self._take_state_from(self.state)
        return Body(self.code, self.memory, repeated[0], in_place) if len(repeated) == 1 else None

    def source(self) -> Assembly:
        code = self.code = self._function()
        self._blocks()
        self.memory.make_copies(copies := self._function())
        helpers = {"copies": copies} | ({} if self.light else {"slope": self.slope_alone})
        signature = _SIGNATURE
        if self.in_registers:  # On its own stack, LLVM turns rows into registers.
            signature = signature.replace(MEMORY, "%unused")
            rows = f"[{self.memory.size} x {code.vector}]"
            code.variables.append(f"{MEMORY} = alloca {rows}, align {ALIGNMENT}")
        parts = sorted(code.declarations | self.slope_alone.declarations) + [code.text(signature)]
        for name, helper in helpers.items():
            parts.append(helper.text(f"internal void @{name}({_BUFFERS}) noinline {_ATTRIBUTES}"))
        memory, places = self.memory, code.places.values
        return Assembly("\n".join(parts), code.members, memory.size, memory.constants, places)

    def _call(self, helper: str) -> None:
        self.code.lines.append(f"call void @{helper}(ptr %memory, ptr %constants, ptr %places)")
        self.code.forget()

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
                self._emit(work, self.state, in_place)
            self._call("copies")
            self._samples(block)
            self._copy(MEMORY, self.state, io, program.parameters.size, returned)

    def _samples(self, block: str) -> None:
        code, taken = self.code, self.code.variable("i64")
        code.lines.append(f"store i64 0, ptr {taken}")
        with code.loop(samples := code.new("add i64 %intervals, 1")) as sample:
            steps, leg = self._leg(sample, code.new(f"load i64, ptr {taken}"))
            unsampled = self._steps(sample, steps, leg)
            code.lines.append(
                f"store i64 {code.new(f'add i64 {leg.earlier}, {steps}')}, ptr {taken}"
            )
            self._set_clock(leg, steps, 0)
            with code.only_if(code.new(f"icmp eq i64 {sample}, 0")):
                self._evaluate(self.observed, self.state, lambda value, _: (value, self.origin))
            with code.only_if(unsampled):
                self._evaluate(self.terms, self.state, self._summed)
            if self.program.path:
                self._flush(
                    code.new(f"add i64 {code.new(f'mul i64 {block}, {samples}')}, {sample}")
                )
            else:
                left = code.new(f"sub i64 %intervals, {sample}")
                due = code.new(f"urem i64 {left}, {SAMPLES_PER_FLUSH}")
                with code.only_if(code.new(f"icmp eq i64 {due}, 0")):
                    self._flush(block)

    def _steps(self, sample: str, count: str, leg: _Leg) -> str:
        """Step up to a sample. Returns the condition that its terms have yet to be summed."""
        code, ring, terms = self.code, self.ring(), self._only_pass(self.terms)
        rows = Rows(self.state, self.argument, self.slopes, self.sums)
        if not (ring and terms and ring.can_sample(terms, self.state)):
            with code.loop(count) as step:
                if ring:
                    ring.step(code, rows, leg.dt)
                else:
                    self._step(leg, step)
            return "true"
        # The last step sums the terms as it goes, except at the first sample, which is the origin.
        later, stepping = (code.new(f"icmp sgt i64 {number}, 0") for number in (sample, count))
        sampling = code.new(f"and i1 {later}, {stepping}")
        with code.loop(code.new(f"sub i64 {count}, {code.new(f'zext i1 {sampling} to i64')}")):
            ring.step(code, rows, leg.dt)
        with code.only_if(sampling):
            ring.step(code, rows, leg.dt, terms)
        return code.new(f"xor i1 {sampling}, true")

    def _summed(self, term: Bundle, at: Addresses) -> tuple[Bundle, int]:
        return self._read(at(self.sums)) + term, self.sums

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
        code, count = self.code, self.program.terms.size
        wide_row = f"<{code.members} x double>"
        totals = code.row("%totals", 0, (place, count), kind=wide_row)

        def one(row: Callable[..., str]) -> None:
            sums, total = row(MEMORY, self.sums), row(totals, 0, wide_row)
            value, wide = code.load(sums), f"<{code.lanes} x double>"
            value = value if code.double else code.new(f"fpext {code.vector} {value} to {wide}")
            code.store(code.new(f"fadd {wide} {code.load(total, wide)}, {value}"), total, wide)
            code.store("zeroinitializer", sums)

        self._each(count, one)

    def _each(self, count: int, body: Callable[[Callable[..., str]], None]) -> None:
        """For each vector of `count` rows; `body` gets the vector's address in any buffer."""
        code, span = self.code, self.code.span
        looped = count // span if count // span > SPELLED_VECTORS else 0

        def vector(start: int, *moving: tuple[str, int]) -> None:
            with code.across(min(span, count - start)):
                body(lambda buffer, row, kind="": code.row(buffer, row + start, *moving, kind=kind))

        if looped:
            with code.loop(looped) as i:
                vector(0, (i, span))
        for start in range(looped * span, count, span):
            vector(start)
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
                self._call("slope")

            def update(row: Callable[..., str], sink: Sink = sink) -> None:
                slope = self._read([row(MEMORY, self.slopes)])
                passes.deliver(sink, slope, lambda first: [row(MEMORY, first)])

            self._each(size, update)

    def _stage(self, stage: int, length: str) -> Sink:
        def sink(slope: Bundle, at: Addresses) -> tuple[Bundle, int]:
            dt = Bundle(self.code, [self.code.from_double(length)] * len(slope.values))
            state = self._read(at(self.state))
            if self.in_registers:
                return self._summing_stage(stage, dt, state, slope, at)
            if stage < 3:
                return state + dt * STAGES[stage + 1] * slope, self.stages[stage]
            # The stages' states still hold their tendencies, which spares storing those.
            first, second, third = (self._read(at(buffer)) - state for buffer in self.stages)
            return state + (first + third + 2 * second + dt * 0.5 * slope) * (1 / 3), self.state

        return sink

    def _summing_stage(
        self, stage: int, dt: Bundle, state: Bundle, slope: Bundle, at: Addresses
    ) -> tuple[Bundle, int]:
        """With a running sum k₁ + 2k₂ + 2k₃, which takes fewer operations but more stores."""
        if stage == 3:
            sixth = dt * (1 / 6)
            return state + sixth * self._read(at(self.slopes)) + sixth * slope, self.state
        total = self._read(at(self.slopes)) + 2 * slope if stage else slope
        passes.deliver(lambda values, _: (values, self.slopes), total, at)
        return state + dt * STAGES[stage + 1] * slope, self.stages[stage]

    def _read(self, addresses: list[str]) -> Bundle:
        return Bundle(self.code, [self.code.load(address) for address in addresses])

    def _evaluate(self, works: list[Pass], state: int, sink: Sink) -> None:
        """With the state in the buffer that begins at this row."""
        for work in works:
            if not fusion.is_preparation(work):
                self._emit(work, state, sink)
        self.code.forget()

    def _emit(self, work: Pass, state: int, sink: Sink) -> None:
        self._take_state_from(state)
        passes.emit(self.code, self.memory, work, sink)

    def _take_state_from(self, row: int) -> None:
        self.memory.rows[self.program.state.ravel()] = row + np.arange(self.program.state.size)
