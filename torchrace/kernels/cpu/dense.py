"""Matrix products and convolutions, in tiles whose sums stay in registers."""

import itertools
from typing import NamedTuple

import numpy as np

from torchrace.kernels.cpu.assembly import Function
from torchrace.kernels.cpu.memory import Memory
from torchrace.kernels.cpu.stretches import stretches
from torchrace.kernels.graph.nodes import Ids, Level, Node

IN_FLIGHT = 8
"""So many multiply-adds keep two pipes of four cycles busy."""
LONGEST_SIDE = 12
"""The addresses of a tile with a longer side would not fit the integer registers."""


class Matrix(NamedTuple):
    """A `[batch, row, k]` array lies at the sum of one index for each axis."""

    batch: Ids
    row: Ids
    k: Ids
    shared: bool  # It lies among the constants.
    uniform: bool  # One row of memory goes to every row of a vector.

    @classmethod
    def of(cls, rows: Ids, shared: bool = False) -> "Matrix":
        first = rows[0, 0, 0]
        return cls(rows[:, 0, 0], rows[0, :, 0] - first, rows[0, 0, :] - first, shared, shared)


class Cut(NamedTuple):
    """Equal tiles along one side."""

    start: int
    tiles: int
    size: int

    def nth(self, indices: Ids, place: int) -> Ids:
        """The index of each tile's row at this place."""
        return indices[self.start + place :: self.size][: self.tiles]


def _cuts(size: int, tile: int) -> list[Cut]:
    """The whole tiles, and the one that is left."""
    whole = size // tile
    return [Cut(0, whole, tile)] + ([Cut(whole * tile, 1, size % tile)] if size % tile else [])


def _tile(rows: int, columns: int, registers: int) -> tuple[int, int]:
    """The one that takes least time, of those whose sums and shorter side fit the registers."""

    def time(tile: tuple[int, int]) -> float:
        pairs = itertools.product(_cuts(rows, tile[0]), _cuts(columns, tile[1]))
        return sum(
            a.tiles * b.tiles * (max(a.size * b.size, IN_FLIGHT) + (a.size + b.size) / 2)
            for a, b in pairs
        )

    sides = (range(1, min(size, LONGEST_SIDE) + 1) for size in (rows, columns))
    tiles = itertools.product(*sides)
    return min(((h, w) for h, w in tiles if h * w + min(h, w) < registers), key=time)


def multiply(code: Function, memory: Memory, node: Node) -> None:
    """A "product" node: `[batch, row, k]` and `[batch, column, k]` -> `[batch, row, column]`."""
    left, right = node.operands
    result = memory.rows[node.ids].reshape(*left.shape[:2], -1)
    if code.span > 1 and right.shape[1] == 1:  # The neighbours among the results are then rows.
        left, right, result = right, left, result.swapaxes(1, 2)
    a, b = (Matrix.of(memory.rows[ids], memory.is_shared(ids)) for ids in (left, right))
    if code.span == 1:
        _in_tiles(code, a, b, Matrix.of(result))
    elif node.level >= Level.CLOCK and memory.is_fixed(right):
        transposed = memory.copy(right.swapaxes(1, 2)).swapaxes(1, 2)
        _across_columns(code, a, Matrix.of(transposed), Matrix.of(result))
    elif all((np.diff(matrix.k) == 1).all() for matrix in (a, b)):
        _across_terms(code, a, b, Matrix.of(result))
    else:
        _across_columns(code, a, b, Matrix.of(result))


def _across_columns(code: Function, a: Matrix, b: Matrix, out: Matrix) -> None:
    """With neighbouring columns in the lanes."""
    addresses = np.column_stack([b.row, out.k])
    for starts, length, steps in stretches(addresses, code.span, overlap=True):
        columns = b._replace(row=b.row[starts], uniform=not steps[0])
        with code.across(length):
            _in_tiles(code, a._replace(uniform=True), columns, out._replace(k=out.k[starts]))


def _across_terms(code: Function, a: Matrix, b: Matrix, out: Matrix) -> None:
    """With neighbouring terms in the lanes, which are added up in the end."""
    length = max(n for n in range(1, code.span + 1) if len(a.k) % n == 0)
    a, b = (matrix._replace(k=matrix.k[::length], uniform=False) for matrix in (a, b))
    with code.across(length):
        _in_tiles(code, a, b, out._replace(uniform=True))


def _in_tiles(code: Function, a: Matrix, b: Matrix, out: Matrix) -> None:
    """`out` has the columns as its last axis; if it is uniform, it gets the sum of the lanes."""
    rows, columns = len(a.row), len(b.row)
    height, width = _tile(rows, columns, code.registers)
    for down, across in itertools.product(_cuts(rows, height), _cuts(columns, width)):
        places = list(itertools.product(range(down.size), range(across.size)))
        if across.size > down.size:  # The shorter side is the one that waits in registers.
            places.sort(key=lambda place: place[1])
        with code.loop(len(a.batch)) as n, code.loop(down.tiles) as i, code.loop(across.tiles) as j:
            sums = {place: code.variable() for place in places}
            for cell in sums.values():
                code.store("zeroinitializer", cell)
            with code.loop(len(a.k)) as k:
                for x, y in places:
                    left, right = (
                        code.read(
                            code.address(m.shared, (n, m.batch), row, (k, m.k)), m.uniform, m.shared
                        )
                        for m, row in ((a, (i, down.nth(a.row, x))), (b, (j, across.nth(b.row, y))))
                    )
                    term = code.operation("mul", left, right)
                    code.store(code.operation("add", term, code.load(sums[x, y])), sums[x, y])
            for (x, y), cell in sums.items():
                moving = (n, out.batch), (i, down.nth(out.row, x)), (j, across.nth(out.k, y))
                store = code.store_total if out.uniform else code.store
                store(code.load(cell), code.address(False, *moving))
