"""Matrix products and convolutions, in tiles whose sums stay in registers."""

import itertools
from typing import NamedTuple

import numpy as np

from torchrace.kernels.cpu.assembly import Function
from torchrace.kernels.graph.nodes import Ids

IN_FLIGHT = 8  # multiply-adds that keep two pipes of four cycles busy
LONGEST_SIDE = 12  # of a tile; its addresses have to fit the integer registers


class Matrix(NamedTuple):
    """A `[batch, row, k]` array lies at the sum of one index for each axis."""

    batch: Ids
    row: Ids
    k: Ids
    shared: bool  # among the constants

    @classmethod
    def of(cls, rows: Ids, shared: bool) -> "Matrix":
        first = rows[0, 0, 0]
        return cls(rows[:, 0, 0], rows[0, :, 0] - first, rows[0, 0, :] - first, shared)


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
    return [Cut(0, whole, tile)] + [Cut(whole * tile, 1, size % tile)] * bool(size % tile)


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


def multiply(code: Function, a: Matrix, b: Matrix, result: int, registers: int) -> None:
    """`result` is the first row in memory of the `[batch, a's row, b's row]` sums over k."""
    rows, columns = len(a.row), len(b.row)
    out = result + rows * columns * np.arange(len(a.batch))
    out_rows, out_columns = columns * np.arange(rows), np.arange(columns)
    height, width = _tile(rows, columns, registers)
    for down, across in itertools.product(_cuts(rows, height), _cuts(columns, width)):
        places = list(itertools.product(range(down.size), range(across.size)))
        if across.size > down.size:  # the shorter side is the one that waits in registers
            places.sort(key=lambda place: place[1])
        with code.loop(len(out)) as batch, code.loop(down.tiles) as i, code.loop(across.tiles) as j:
            sums = {place: code.variable() for place in places}
            for cell in sums.values():
                code.store("zeroinitializer", cell)
            with code.loop(len(a.k)) as k:
                for x, y in places:
                    left, right = (
                        code.read(code.address(m.shared, (batch, m.batch), row, (k, m.k)), m.shared)
                        for m, row in ((a, (i, down.nth(a.row, x))), (b, (j, across.nth(b.row, y))))
                    )
                    term = code.operation("mul", left, right)
                    code.store(code.operation("add", term, code.load(sums[x, y])), sums[x, y])
            for (x, y), cell in sums.items():
                moving = (batch, out), (i, down.nth(out_rows, x)), (j, across.nth(out_columns, y))
                code.store(code.load(cell), code.address(False, *moving))
