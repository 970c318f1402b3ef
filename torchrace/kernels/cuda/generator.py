"""A program as the source of a Triton kernel, whose time loop stays in registers.

On a ring whose sites all obey one rule, each thread keeps a run of neighbouring sites and exchanges
only the halo. Any other small system has one thread for each member. A block is one warp, with
as many members as fit it.
"""

import numpy as np

from torchrace.kernels.cuda.writing import HEAD, LEG, WARP, TritonSource, Value, Writer
from torchrace.kernels.graph.nodes import Ids, Level, Node, Unsupported
from torchrace.kernels.graph.program import Program
from torchrace.kernels.schedule import STAGES, WORD_BITS

LONGEST_RUN, SHORTEST_RUN = 48, 4
"""One thread keeps at most, and at least, so many variables of the state."""
QUICK_STATE = 16
"""More registers for a thread's state make a small batch slow, and take many seconds to compile."""
MOST_LINES = 2500
"""The source may have so many lines, and as many again for tangents. Twice as many take minutes to
compile."""
MOST_HELD = 200
"""A thread has registers to keep so many values throughout."""
SINE_LINES = 20
"""`tl.sin` and `tl.cos` count as so many lines, since they reduce large arguments."""
SAMPLES_PER_FLUSH = 32
"""Sums of so few samples are accurate enough in the working precision."""
_HEAD = """    shape: tl.constexpr = ({warp},)
    lane = tl.arange(0, {warp})
    member = tl.program_id(0).to(tl.int64) * {members} + lane // {threads}
    thread = lane % {threads}
    used = (member < batch) & (lane < {members} * {threads})
    given = inputs + member * {given}"""
_CLOCK = """within = ((sample - row) * steps + {step}).to(tl.float64) + {share}
clock0 = tl.zeros(shape, real) + (start + within * length).to(real)
clock1 = tl.zeros(shape, real) + ((earlier + {step}) * {stages} // {words}).to(real)
clock2 = tl.zeros(shape, real) + (((earlier + {step}) * {stages} + {stage}) % {words}).to(real)"""


def source(program: Program, double: bool) -> TritonSource:
    """With the division among threads that wastes the fewest lanes."""
    (parts, size), observed = program.state.shape, len(program.observed)
    alike = observed == size and program.terms.shape[1] == (1 if program.path else 2) * size
    # Tangents in float64 take four registers a variable, and ptxas minutes once they overflow.
    longest = LONGEST_RUN // (4 if parts > 1 and double else 1)
    shared = [
        t for t in range(2, WARP + 1) if alike and size % t == 0 and size // t >= SHORTEST_RUN
    ]
    registers = size * parts * (1 + double)
    shared.sort(key=lambda t: (max(QUICK_STATE, registers // t), WARP % t, -t))
    for threads in (*shared, 1) if size > 16 else (1,):
        if size // threads <= longest:
            try:
                return _Writer(program, double, threads).source()
            except _NotARing:
                continue
    raise Unsupported(f"its {size} state variables neither fit one GPU thread nor divide as a ring")


class _NotARing(Exception):
    pass


class _Writer(Writer):
    def __init__(self, program: Program, double: bool, threads: int) -> None:
        super().__init__(double)
        self.program, self.threads = program, threads
        self.size = program.state.shape[1]
        self.before: list[str] = []  # These lines come before the time loop.
        self.count = 0
        self.places: list[Ids] = []
        self.constants: list[float] = []
        # This says where each lies among the constants.
        self._tables: dict[Node | None, int] = {program.graph.table: 0}
        self._fixed: dict[object, Value] = {}
        # These values belong to the state that is being evaluated.
        self._current: dict[object, Value] = {}

    def assign(self, expression: str, varies: bool) -> Value:
        known = self._current if varies else self._fixed
        if expression not in known:
            self.count += SINE_LINES if expression.startswith(("tl.sin", "tl.cos")) else 1
            if self.count > MOST_LINES * len(self.program.state) or len(self.places) > MOST_HELD:
                raise Unsupported("it has too many operations or weights for one GPU thread")
            known[expression] = Value(self, f"v{self.count}", varies)
            if varies:
                self.line(f"v{self.count} = {expression}")
            else:
                self.before.append(f"    v{self.count} = {expression}")
        return known[expression]

    def _looked_up(self, firsts: Ids, offset: Value) -> Value:
        table = self.program.graph.owner(firsts[0])
        if table.values is None:
            raise Unsupported("it indexes values that differ between members")
        if table not in self._tables:
            self._tables[table] = len(self.constants)
            self.constants += table.values.tolist()
        place = self._placed(self._tables[table] + firsts - table.first)
        address = f"constants + {place} + {offset.name}.to(tl.int32)"
        return self.assign(f"tl.load({address}, used, 0.0)", offset.varies)

    def _placed(self, places: Ids) -> str:
        """A whole number for each thread."""
        self.places.append(np.resize(places, self.threads))
        return f"tl.load(places + {(len(self.places) - 1) * self.threads} + thread)"

    def _loaded(self, pointer: str, places: Ids) -> Value:
        """A value for each thread."""
        return self.assign(f"tl.load({pointer} + {self._placed(places)}, used, 0.0)", False)

    def _slots(self, ids: Ids) -> Ids:
        """`[part, k]` -> the `[slot, thread]` flat positions that each thread keeps."""
        if not ids.size:
            return ids
        width = self.size if self.threads > 1 else ids.shape[-1]
        runs = np.arange(ids.size).reshape(-1, self.threads, width // self.threads)
        return runs.swapaxes(1, 2).reshape(-1, self.threads)

    def evaluated(self, outputs: Ids, state: list[Value]) -> list[Value]:
        self._current, self.state = {}, state
        return [self._value(outputs.ravel()[slot]) for slot in self._slots(outputs)]

    def _value(self, ids: Ids) -> Value:
        """One scalar for each thread."""
        node, key = self.program.graph.owner(ids[0]), ids.tobytes()
        known = self._current if node.level >= Level.CLOCK else self._fixed
        if key not in known:
            if ids.min() < node.first or ids.max() >= node.first + node.size:
                raise _NotARing
            known[key] = self._computed(node, ids - node.first)
        return known[key]

    def _computed(self, node: Node, index: Ids) -> Value:
        if node.values is not None:
            if (node.values[index] == node.values[index[0]]).all():
                return self.literal(node.values[index[0]])
            self.constants += node.values[index].tolist()
            return self._loaded(
                "constants", len(self.constants) - self.threads + np.arange(self.threads)
            )
        if node.op == "input":
            return self._input(node, index)
        if node.op == "lookup":
            return self._looked_up(node.operands[0][index], self._value(node.operands[1][index]))
        if node.op == "product":
            left, right = node.operands
            batch, row, column = np.unravel_index(index, (*left.shape[:2], right.shape[1]))
            first, *rest = (
                self._value(a) * self._value(b)
                for a, b in zip(left[batch, row].T, right[batch, column].T, strict=True)
            )
            return sum(rest, first)
        first, *rest = (self._value(operand[index]) for operand in node.operands)
        return first if node.op == "gather" else first.apply(node.op, *rest)

    def _input(self, node: Node, index: Ids) -> Value:
        program, run = self.program, node.size // self.threads
        if node.level == Level.CLOCK:
            if (index != index[0]).any():
                raise _NotARing
            return Value(self, f"clock{index[0]}", True)
        if node.level == Level.PARAMETERS:
            return self._loaded(
                "given", index + node.size * (node.first != program.parameters[0, 0])
            )
        offsets = (index - run * np.arange(self.threads)) % node.size
        if (offsets != offsets[0]).any():
            raise _NotARing
        away, slot = divmod(int(offsets[0]), run)
        if node.first in program.origin[:1]:
            source = Value(self, f"origin{slot}", True)
        else:
            source = self.state[run * (node.first != program.state[0, 0]) + slot]
        if not away:
            return source
        beside = f"(lane - thread + (thread + {away}) % {self.threads}) % {WARP}"
        return self.assign(f"tl.gather({source.name}, {self.assign(beside, False).name}, 0)", True)

    def _address(self, pointer: str, slot: Ids, first: int = 0) -> str:
        return f"{pointer} + {first + slot[0]} + thread * {self.size // self.threads}"

    def source(self) -> TritonSource:
        program = self.program
        slots, observed, terms = map(self._slots, (program.state, program.origin, program.terms))
        state = [Value(self, f"z{index}", True) for index in range(len(slots))]
        for value, slot in zip(state, slots, strict=True):
            address = self._address("given", slot, program.parameters.size)
            self.line(f"{value.name} = tl.load({address}, used, 0.0)")
        for name, count in (("origin", len(observed)), ("sum", len(terms))):
            for index in range(count):
                self.line(f"{name}{index} = tl.zeros(shape, real)")
        self.line("for sample in range(intervals + 1):")
        self.indent = 2
        self._steps(state)
        self._sample(state, terms)
        self.indent = 1
        back = f"returned + member * {program.state.size + program.origin.size}"
        for value, slot in zip(state, slots, strict=True):
            self.line(f"tl.store({self._address(back, slot)}, {value.name}, used)")
        for index, slot in enumerate(observed):
            self.line(
                f"tl.store({self._address(back, slot, program.state.size)}, origin{index}, used)"
            )
        members, given = WARP // self.threads, program.parameters.size + program.state.size
        head = _HEAD.format(members=members, warp=WARP, threads=self.threads, given=given)
        text = "\n".join([HEAD, head, *self.before, *self.lines, ""])
        return TritonSource(
            text,
            members,
            np.array([*self.places, [0] * self.threads]),
            np.array([*self.constants, 0.0]),
        )

    def _slopes(self, state: list[Value], stage: int) -> list[Value]:
        self._set_clock("step", stage)
        return self.evaluated(self.program.slope, state)

    def _set_clock(self, step: str, stage: int) -> None:
        if self.program.reads_clock:
            counts = {"stages": len(STAGES), "words": 2**WORD_BITS}
            self.line(_CLOCK.format(step=step, stage=stage, share=STAGES[stage], **counts))

    def _steps(self, state: list[Value]) -> None:
        self.line(LEG)
        self.line("for step in range(steps):")
        self.indent += 1
        dt = Value(self, "dt", True)
        following = total = slopes = self._slopes(state, 0)
        if not self.program.discrete:
            for stage, weight in enumerate((2, 2, 1), 1):
                ahead = [z + STAGES[stage] * dt * k for z, k in zip(state, slopes, strict=True)]
                slopes = self._slopes(ahead, stage)
                total = [t + weight * k for t, k in zip(total, slopes, strict=True)]
            following = [z + dt * (1 / 6) * t for z, t in zip(state, total, strict=True)]
        # Through copies, since a map may only pass its variables on.
        for old, new in zip(state, [value.apply("copy") for value in following], strict=True):
            self.line(f"{old.name} = {new.name}")
        self.indent -= 1
        self._set_clock("steps", 0)
        self.line("earlier += steps")

    def _sample(self, state: list[Value], slots: Ids) -> None:
        program = self.program
        if program.path:
            place = f"totals + (member * (intervals + 1) + sample) * {program.terms.size}"
            for slot, term in zip(slots, self.evaluated(program.terms, state), strict=True):
                self.line(
                    f"tl.store({self._address(place, slot)}, {term.name}.to(tl.float64), used)"
                )
            return
        self.line("if sample == 0:")
        self.indent += 1
        for index, value in enumerate(self.evaluated(program.observed, state)):
            self.line(f"origin{index} = {value.name}")
        self.indent -= 1
        for index, term in enumerate(self.evaluated(program.terms, state)):
            self.line(f"sum{index} += {term.name}")
        self.line(f"if (intervals - sample) % {SAMPLES_PER_FLUSH} == 0:")
        for index, slot in enumerate(slots):
            total = self._address(f"totals + member * {program.terms.size}", slot)
            grown = f"tl.load({total}, used, 0.0) + sum{index}.to(tl.float64)"
            self.line(f"    tl.store({total}, {grown}, used)")
            self.line(f"    sum{index} = tl.zeros(shape, real)")
