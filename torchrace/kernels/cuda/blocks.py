"""A program that is too large for a thread's registers, as a Triton kernel with a block a member.

The block's threads share out the elements of each pass, such as a network's units at all sites.
Between two passes they wait for each other, and the values lie in the member's own memory, which is
small enough to stay in the cache. The whole time loop is still one launch.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from torchrace.kernels.cpu.dense import Matrix
from torchrace.kernels.cpu.memory import Memory
from torchrace.kernels.cuda.writing import HEAD, LEG, WARP, TritonSource, Value, Writer
from torchrace.kernels.graph import fusion
from torchrace.kernels.graph.nodes import Ids, Node, Unsupported
from torchrace.kernels.graph.program import Program
from torchrace.kernels.schedule import STAGES, WORD_BITS

WARPS = 4
THREADS = WARP * WARPS
REGISTERS = 168
"""With so many for each thread, three blocks share a multiprocessor. Left to itself, the compiler
spills registers to fit more, which is slower for a small batch."""
LONGEST_SIDE, DOT_TERMS = 64, 16
"""A tile of a product has no longer side than the first. Tensor cores take the second number of
terms at a time, since more would cost registers."""
NARROW, NARROW_TILE = 8, 16 * THREADS
"""A product with a side that is no longer is too narrow for tensor cores. Its tile has at most so
many multiplications."""
MOST_SCRATCH = 2**16
"""A member with more values than this would leave the cache, and could fill many blocks."""
MOST_LINES = 8000
"""A closure with some twenty pooled statistics has 5,000, which compile in 20 s."""

_HEAD = """    shape: tl.constexpr = ({threads},)
    member = tl.program_id(0).to(tl.int64)
    private = memory + member * {scratch}
    thread = tl.arange(0, {threads})"""
_CLOCK = """within = ((sample - row) * steps + {step}).to(tl.float64) + {share}
calls = (earlier + {step}) * {stages} + {stage}
tl.store(private + {clock}, (start + within * length).to(real))
tl.store(private + {clock} + 1, (calls // {words}).to(real))
tl.store(private + {clock} + 2, (calls % {words}).to(real))
tl.debug_barrier()"""
# A stage's slope k adds to the sum k₁ + 2k₂ + 2k₃ + k₄, and gives the next stage's state.
_STAGE = """slope = tl.load(private + {slopes} + at, used, 0.0)
before = tl.load(private + {state} + at, used, 0.0)
total = tl.load(private + {total} + at, used & (stage > 0), 0.0)
total += tl.where((stage == 1) | (stage == 2), slope + slope, slope)
tl.store(private + {total} + at, total, used)
ahead = tl.where(stage < 2, dt * 0.5 * slope, tl.where(stage == 2, dt * slope, sixth * total))
tl.store(private + {argument} + at, before + ahead, used)
tl.store(private + {state} + at, before + ahead, used & (stage == 3))"""

Sink = Callable[[Value, str], None]
"""It takes the values of some outputs, and the source of their positions among all."""


def source(program: Program, double: bool) -> TritonSource:
    return _Writer(program, double).source()


class _Writer(Writer):
    def __init__(self, program: Program, double: bool) -> None:
        super().__init__(double)
        self.program, self.memory = program, Memory(program.graph)
        first_sample = program.observed[: len(program.origin)]
        self.slope, self.observed, self.terms = (
            fusion.passes(program.graph, outputs.ravel()) if outputs.size else []
            for outputs in (program.slope, first_sample, program.terms)
        )
        # The inputs come first, and the origin follows the state, as it does in what is returned.
        _, self.argument, self.origin, self.clock = (
            self.memory.place(ids.ravel())
            for ids in (program.parameters, program.state, program.origin, program.clock)
        )
        self.state, self.slopes, self.total = (
            self.memory.reserve(program.state.size) for _ in range(3)
        )
        self.passes = [*self.slope, *self.observed, *self.terms]
        for node in dict.fromkeys(work.node for work in self.passes if work.node):
            self.memory.place(node.ids)
        if self.memory.size > MOST_SCRATCH:
            raise Unsupported(f"a member has over {MOST_SCRATCH:,} values, too many for one block")
        self.places = np.zeros(1, np.int64)
        self._known: dict[object, Value] = {}  # These belong to the loop that is being written.

    def assign(self, expression: str, varies: bool = True) -> Value:
        if expression not in self._known:
            if len(self.lines) > MOST_LINES:
                raise Unsupported("it has too many operations for one GPU kernel")
            self._known[expression] = value = Value(self, f"v{len(self.lines)}", True)
            self.line(f"{value.name} = {expression}")
        return self._known[expression]

    @contextmanager
    def _block(self, opening: str) -> Iterator[None]:
        self.line(opening)
        self.indent, self._known = self.indent + 1, {}
        yield
        self.indent -= 1

    @contextmanager
    def _each(self, count: int) -> Iterator[None]:
        """Meanwhile `at` has each thread's element, if that is `used`. Then all threads wait."""
        with self._block(f"for first in range(0, {count}, {THREADS}):"):
            self.line(f"at = first + thread\nused = at < {count}")
            yield
        self.line("tl.debug_barrier()")

    def _entry(self, indices: Ids, position: str = "at", masked: bool = False) -> str:
        """The source of `indices[position]`.

        Beyond their end it is one of them too, unless its use is `masked`. Only then can Triton
        tell that entries follow each other, and load them together.
        """
        within, steps = f"tl.minimum({position}, {len(indices) - 1})", np.diff(indices)
        if (steps == steps[:1]).all():
            return f"({indices[0]} + {int(steps[:1].sum())} * {position if masked else within})"
        # Rows of even steps, as of a broadcast or a transform, are quicker to compute than to load.
        period = int((steps != steps[0]).argmax()) + 1
        rows, columns = np.divmod(np.arange(len(indices)), period)
        jump = indices[period] - indices[0]
        if (indices == indices[0] + jump * rows + steps[0] * columns).all():
            row, column = (
                f"({within}.to(tl.uint32) {op} {period}).to(tl.int32)" for op in ("//", "%")
            )
            return f"({indices[0]} + {jump} * {row} + {steps[0]} * {column})"
        first, self.places = len(self.places), np.append(self.places, indices)
        return f"tl.load(places + {first} + {within})"

    def _address(self, ids: Ids) -> str:
        buffer = "constants" if self.memory.is_shared(ids) else "private"
        return f"{buffer} + {self._entry(self.memory.rows[ids])}"

    def _value(self, work: fusion.Pass, ids: Ids) -> Value:
        """Each thread's scalar of these, which are of one node."""
        node = self.program.graph.owner(ids[0])
        if (key := ids.tobytes()) in self._known:
            return self._known[key]
        operands = (operand[ids - node.first] for operand in node.operands)
        if node.values is not None and node.size == 1:
            value = self.literal(node.values[0])
        elif not node.operands or (node in work.stored and node is not work.node):
            value = self.assign(f"tl.load({self._address(ids)})")
        elif node.op == "lookup":
            table, offset = self._address(next(operands)), self._value(work, next(operands))
            value = self.assign(f"tl.load({table} + {offset.name}.to(tl.int32))")
        else:
            first, *rest = (self._value(work, operand) for operand in operands)
            value = first.apply(node.op, *rest)
        self._known[key] = value
        return value

    def _pass(self, work: fusion.Pass, sink: Sink) -> None:
        if work.node and work.node.op == "product":
            self._product(work.node)
            return
        with self._each(len(work.columns[0][0])):
            for ids, places in work.columns:
                if work.node:
                    self._into(0)(self._value(work, ids), self._entry(self.memory.rows[places]))
                else:
                    sink(self._value(work, ids), self._entry(places))

    def _into(self, first: int) -> Sink:
        return lambda value, at: self.line(
            f"tl.store(private + {first} + {at}, {value.name}, used)"
        )

    def _product(self, node: Node) -> None:
        """In tiles. Three products in TF32, of the factors' leading and trailing bits, come to the
        accuracy of float32."""
        memory, (left, right) = self.memory, node.operands
        a, b = (Matrix.of(memory.rows[ids], memory.is_shared(ids)) for ids in (left, right))
        out = Matrix.of(memory.rows[node.ids].reshape(*left.shape[:2], -1))
        sizes = len(a.row), len(b.row), len(a.k)
        height, width, depth = _tile(sizes, narrow := min(sizes) <= NARROW)
        tag = f"_{len(self.lines)}"  # Triton gives a name one shape only.
        down, across, terms, sums = (name + tag for name in ("down", "across", "terms", "sums"))
        rows, columns = f"{down}[:, None]", f"{across}[None, :]"
        with (
            self._block(f"for part in range({len(a.batch)}):"),
            self._block(f"for top in range(0, {len(a.row)}, {height}):"),
            self._block(f"for side in range(0, {len(b.row)}, {width}):"),
        ):
            self.line(f"{down} = top + tl.arange(0, {height})")
            self.line(f"{across} = side + tl.arange(0, {width})")
            self.line(f"{sums} = tl.zeros(({height}, {width}), real)")
            with self._block(f"for term in tl.range(0, {len(a.k)}, {depth}, num_stages=1):"):
                self.line(f"{terms} = term + tl.arange(0, {depth})")
                if narrow:
                    x = self._factor(a, f"{down}[:, None, None]", k := f"{terms}[None, None, :]")
                    y = self._factor(b, f"{across}[None, :, None]", k)
                    self.line(f"{sums} += tl.sum({x} * {y}, 2)")
                else:
                    x = self._factor(a, rows, f"{terms}[None, :]")
                    y = self._factor(b, columns, f"{terms}[:, None]")
                    precision = "ieee" if self.double else "tf32x3"
                    self.line(f"{sums} = tl.dot({x}, {y}, {sums}, '{precision}', out_dtype=real)")
            address, inside = self._tile_of(out, rows, columns)
            self.line(f"tl.store({address}, {sums}, {inside})")
        self.line("tl.debug_barrier()")

    def _tile_of(self, matrix: Matrix, row: str, k: str) -> tuple[str, str]:
        """The source of its addresses, and of which of them lie inside it."""
        pairs = zip(matrix[:3], ("part", row, k), strict=True)
        entries = (self._entry(indices, position, masked=True) for indices, position in pairs)
        address = " + ".join(["constants" if matrix.shared else "private", *entries])
        return address, f"({row} < {len(matrix.row)}) & ({k} < {len(matrix.k)})"

    def _factor(self, matrix: Matrix, row: str, k: str) -> str:
        return "tl.load({}, {}, 0.0)".format(*self._tile_of(matrix, row, k))

    def _evaluate(self, works: list[fusion.Pass], sink: Sink) -> None:
        for work in works:
            if not fusion.is_preparation(work):
                self._pass(work, sink)

    def _copy(self, source: str, target: str, count: int) -> None:
        with self._each(count):
            self.line(f"tl.store({target} + at, tl.load({source} + at, used, 0.0), used)")

    def _set_clock(self, step: str, stage: str, share: str) -> None:
        if self.program.reads_clock:
            counts = {"stages": len(STAGES), "words": 2**WORD_BITS, "clock": self.clock}
            self.line(_CLOCK.format(step=step, stage=stage, share=share, **counts))

    def _step(self) -> None:
        size = self.program.state.size
        if self.program.discrete:
            self._set_clock("step", "0", "0.0")
            self._evaluate(self.slope, self._into(self.slopes))
            self._copy(f"private + {self.slopes}", f"private + {self.argument}", size)
            return
        with self._block(f"for stage in range({len(STAGES)}):"):
            self._set_clock("step", "stage", "(stage + 1) // 2 / 2")
            self._evaluate(self.slope, self._into(self.slopes))
            with self._each(size):
                rows = {"slopes": self.slopes, "state": self.state, "total": self.total}
                self.line(_STAGE.format(argument=self.argument, **rows))

    def _sum(self, term: Value, at: str) -> None:
        row = "member * (intervals + 1) + sample" if self.program.path else "member"
        total = self.assign(f"totals + ({row}) * {self.program.terms.size} + {at}").name
        self.line(f"tl.store({total}, tl.load({total}) + {term.name}.to(tl.float64), used)")

    def source(self) -> TritonSource:
        program, states = self.program, self.program.state.size
        given, returned = program.parameters.size + states, states + program.origin.size
        self._copy(f"inputs + member * {given}", "private", given)
        self._copy(f"private + {self.argument}", f"private + {self.state}", states)
        for work in filter(fusion.is_preparation, self.passes):
            self._pass(work, self._into(0))
        with self._block("for sample in range(intervals + 1):"):
            self.line(LEG)
            self.line("sixth = (length / 6).to(real)")
            with self._block("for step in range(steps):"):
                self._step()
            self._set_clock("steps", "0", "0.0")
            self.line("earlier += steps")
            if self.observed:
                with self._block("if sample == 0:"):
                    self._evaluate(self.observed, self._into(self.origin))
            self._evaluate(self.terms, self._sum)
        self._copy(f"private + {self.argument}", f"returned + member * {returned}", returned)
        head = _HEAD.format(threads=THREADS, scratch=self.memory.size)
        text = "\n".join([HEAD, head, *self.lines, ""])
        tables = self.places, self.memory.constants
        return TritonSource(text, 1, *tables, WARPS, self.memory.size, REGISTERS)


def _tile(sizes: tuple[int, int, int], narrow: bool) -> tuple[int, int, int]:
    """The rows, columns and terms that a product of these sizes takes at a time."""
    sides = [min(1 << (size - 1).bit_length(), LONGEST_SIDE) for size in sizes]
    while narrow and math.prod(sides) > NARROW_TILE:
        sides[sides.index(max(sides))] //= 2
    return sides[0], sides[1], sides[2] if narrow else DOT_TERMS
