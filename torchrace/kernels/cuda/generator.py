"""A program as the source of a Triton kernel, whose time loop stays in registers.

On a ring whose sites all obey one rule, each thread keeps a run of neighbouring sites and exchanges
only the halo. Any other small system has one thread for each member. Variables are
`[member, thread]`.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from torchrace.kernels.graph.arithmetic import Arithmetic
from torchrace.kernels.graph.elementary import FUNCTIONS
from torchrace.kernels.graph.nodes import Ids, Level, Node, Unsupported
from torchrace.kernels.graph.program import Program

WARP = 32
LONGEST_RUN, SHORTEST_RUN = 48, 4  # of one thread's state
MOST_LINES, MOST_HELD = 12_000, 200  # of the source; and values that a thread keeps throughout
SAMPLES_PER_FLUSH = 32  # sums of so few are accurate enough in the working precision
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
    "power_of_two": "tl.exp2({})",
    **{op: f"tl.{op}({{}})" for op in ("abs", "sqrt", "floor", "exp", "log", "sin", "cos", "erf")},
}
_HEAD = """import triton
import triton.language as tl


@triton.jit(do_not_specialize=["batch", "spinup", "intervals", "every"])
def kernel(inputs, returned, totals, places, constants, time_step, batch, spinup, intervals, every):
    real: tl.constexpr = inputs.dtype.element_ty
    shape: tl.constexpr = ({members}, {lanes})
    member = tl.program_id(0).to(tl.int64) * {members} + tl.arange(0, {members})[:, None]
    thread = tl.broadcast_to(tl.arange(0, {lanes})[None, :], shape)
    used = (member < batch) & (thread < {threads})
    given = inputs + member * {given}
    dt = tl.load(time_step)"""


@dataclass(frozen=True)
class TritonSource:
    text: str
    members: int  # of one warp
    places: Ids  # [value, lane]: where each thread finds a parameter or a constant
    constants: NDArray[np.float64]


def source(program: Program, double: bool) -> TritonSource:
    """With the division among threads that wastes the fewest lanes."""
    size, observed = program.state.shape[1], len(program.origin)
    alike = observed == size and program.terms.shape[1] == 2 * size
    shared = [
        t for t in range(2, WARP + 1) if alike and size % t == 0 and size // t >= SHORTEST_RUN
    ]
    shared.sort(key=lambda t: (size // t > 16, -t / _lanes(t), -t))
    for threads in (*shared, 1) if size > 16 else (1,):
        if size // threads <= LONGEST_RUN:
            try:
                return _Writer(program, double, threads).source()
            except _NotARing:
                continue
    raise Unsupported(f"its {size} state variables neither fit one GPU thread nor divide as a ring")


def _lanes(threads: int) -> int:
    return 1 << (threads - 1).bit_length()


class _NotARing(Exception):
    pass


@dataclass(frozen=True, eq=False)
class _Value(Arithmetic):
    writer: "_Writer"
    name: str
    varies: bool  # with time

    def call(self, op: str, *operands: "_Value | float") -> Self:
        writer = self.writer
        values = [v if isinstance(v, _Value) else writer.literal(v) for v in operands]
        result: _Value
        if op == "round":  # to even
            (x,) = values
            up = (x + 0.5).apply("floor")
            result = (up - x).equals(0.5).pick(2 * (up * 0.5).apply("floor"), up)
        elif op in _FORMS:
            result = writer.assign(
                _FORMS[op].format(*(v.name for v in values)), any(v.varies for v in values)
            )
        else:
            result = FUNCTIONS[op](*values, writer.double)
        return type(self)(writer, result.name, result.varies)


class _Writer:
    def __init__(self, program: Program, double: bool, threads: int) -> None:
        self.program, self.double, self.threads = program, double, threads
        self.size, self.lanes = program.state.shape[1], _lanes(threads)
        self.before: list[str] = []  # the time loop
        self.within: list[str] = []
        self.indent, self.count = 1, 0
        self.places: list[Ids] = []
        self.constants: list[float] = []
        self._fixed: dict[object, _Value] = {}
        self._current: dict[object, _Value] = {}  # of the state that is being evaluated

    def line(self, text: str) -> None:
        self.within.append("    " * self.indent + text)

    def assign(self, expression: str, varies: bool) -> _Value:
        known = self._current if varies else self._fixed
        if expression not in known:
            self.count += 1
            if self.count > MOST_LINES or len(self.places) > MOST_HELD:
                raise Unsupported("it has too many operations or weights for one GPU thread")
            known[expression] = _Value(self, f"v{self.count}", varies)
            if varies:
                self.line(f"v{self.count} = {expression}")
            else:
                self.before.append(f"    v{self.count} = {expression}")
        return known[expression]

    def literal(self, value: float) -> _Value:
        text = repr(float(value)) if np.isfinite(value) else f'float("{value}")'
        return self.assign(f"tl.full(shape, {text}, real)", False)

    def _loaded(self, pointer: str, places: Ids) -> _Value:
        """A value for each thread."""
        self.places.append(np.resize(places, self.lanes))
        place = f"tl.load(places + {(len(self.places) - 1) * self.lanes} + thread)"
        return self.assign(f"tl.load({pointer} + {place}, used, 0.0)", False)

    def _slots(self, ids: Ids) -> Ids:
        """`[part, k]` -> the `[slot, thread]` flat positions that each thread keeps."""
        width = self.size if self.threads > 1 else ids.shape[-1]
        runs = np.arange(ids.size).reshape(-1, self.threads, width // self.threads)
        return runs.swapaxes(1, 2).reshape(-1, self.threads)

    def evaluated(self, outputs: Ids, state: list[_Value]) -> list[_Value]:
        self._current, self.state = {}, state
        return [self._value(outputs.ravel()[slot]) for slot in self._slots(outputs)]

    def _value(self, ids: Ids) -> _Value:
        """One scalar for each thread."""
        node, key = self.program.graph.owner(ids[0]), ids.tobytes()
        known = self._current if node.level == Level.STATE else self._fixed
        if key not in known:
            if ids.min() < node.first or ids.max() >= node.first + node.size:
                raise _NotARing
            known[key] = self._computed(node, ids - node.first)
        return known[key]

    def _computed(self, node: Node, index: Ids) -> _Value:
        if node.values is not None:
            if (node.values[index] == node.values[index[0]]).all():
                return self.literal(node.values[index[0]])
            self.constants += node.values[index].tolist()
            return self._loaded(
                "constants", len(self.constants) - self.threads + np.arange(self.threads)
            )
        if node.op == "input":
            return self._input(node, index)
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

    def _input(self, node: Node, index: Ids) -> _Value:
        program, run = self.program, node.size // self.threads
        if node.level == Level.PARAMETERS:
            return self._loaded(
                "given", index + node.size * (node.first != program.parameters[0, 0])
            )
        offsets = (index - run * np.arange(self.threads)) % node.size
        if (offsets != offsets[0]).any():
            raise _NotARing
        away, slot = divmod(int(offsets[0]), run)
        if node.first == program.origin[0]:
            own = _Value(self, f"origin{slot}", True)
        else:
            own = self.state[run * (node.first != program.state[0, 0]) + slot]
        if not away:
            return own
        neighbour = self.assign(f"(thread + {away}) % {self.threads}", False)
        return self.assign(f"tl.gather({own.name}, {neighbour.name}, 1)", True)

    def _address(self, pointer: str, slot: Ids, first: int = 0) -> str:
        return f"{pointer} + {first + slot[0]} + thread * {self.size // self.threads}"

    def source(self) -> TritonSource:
        program = self.program
        slots, observed, terms = map(self._slots, (program.state, program.origin, program.terms))
        state = [_Value(self, f"z{index}", True) for index in range(len(slots))]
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
        members, given = WARP // self.lanes, program.parameters.size + program.state.size
        head = _HEAD.format(members=members, lanes=self.lanes, threads=self.threads, given=given)
        text = "\n".join([head, *self.before, *self.within, ""])
        return TritonSource(
            text,
            members,
            np.array([*self.places, [0] * self.lanes]),
            np.array([*self.constants, 0.0]),
        )

    def _steps(self, state: list[_Value]) -> None:
        self.line("for _ in range(tl.where(sample == 0, spinup, every)):")
        self.indent += 1
        dt = _Value(self, "dt", False)
        total = slopes = self.evaluated(self.program.slope, state)
        for share, weight in ((0.5, 2), (0.5, 2), (1, 1)):
            stage = [z + share * dt * k for z, k in zip(state, slopes, strict=True)]
            slopes = self.evaluated(self.program.slope, stage)
            total = [t + weight * k for t, k in zip(total, slopes, strict=True)]
        following = [z + dt * (1 / 6) * t for z, t in zip(state, total, strict=True)]
        for old, new in zip(state, following, strict=True):
            self.line(f"{old.name} = {new.name}")
        self.indent -= 1

    def _sample(self, state: list[_Value], slots: Ids) -> None:
        self.line("if sample == 0:")
        self.indent += 1
        for index, value in enumerate(self.evaluated(self.program.observed, state)):
            self.line(f"origin{index} = {value.name}")
        self.indent -= 1
        for index, term in enumerate(self.evaluated(self.program.terms, state)):
            self.line(f"sum{index} += {term.name}")
        self.line(f"if (intervals - sample) % {SAMPLES_PER_FLUSH} == 0:")
        for index, slot in enumerate(slots):
            total = self._address(f"totals + member * {self.program.terms.size}", slot)
            grown = f"tl.load({total}, used, 0.0) + sum{index}.to(tl.float64)"
            self.line(f"    tl.store({total}, {grown}, used)")
            self.line(f"    sum{index} = tl.zeros(shape, real)")
