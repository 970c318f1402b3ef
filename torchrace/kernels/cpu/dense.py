"""Matrix products, in tiles whose sums stay in registers."""

import itertools
from typing import NamedTuple

from torchrace.kernels.cpu.assembly import Function
from torchrace.kernels.graph.nodes import Ids


class Matrix(NamedTuple):
    """The first row of a `[batch, row, k]` array in memory, and the stride of each axis."""

    first: int
    batch: int
    row: int
    k: int

    @classmethod
    def of(cls, rows: Ids) -> "Matrix":
        first = int(rows[0, 0, 0])
        ends = (rows[-1, 0, 0], rows[0, -1, 0], rows[0, 0, -1])
        return cls(
            first,
            *(int(end - first) // max(1, n - 1) for end, n in zip(ends, rows.shape, strict=True)),
        )


def _tile(rows: int, columns: int, registers: int) -> tuple[int, int]:
    """Each loaded value should serve many sums, and a tile and one side of it have to fit."""
    height = min(rows, 4 if registers < 32 else 5)
    width = min(columns, (registers - 1) // (height + 1), 8)
    return min(rows, (registers - 1 - width) // width, 8), width


def multiply(
    code: Function, pointer: str, left: Ids, right: Ids, result: int, registers: int
) -> None:
    """`left` and `right` are the operands' rows in memory, and `result` the product's first."""
    (batches, rows, terms), columns = left.shape, right.shape[1]
    a, b = Matrix.of(left), Matrix.of(right)
    height, width = _tile(rows, columns, registers)
    for (top, down, tall), (side, across, wide) in itertools.product(
        _cuts(rows, height), _cuts(columns, width)
    ):
        with code.loop(batches) as batch, code.loop(down) as i, code.loop(across) as j:
            sums = {place: code.variable() for place in itertools.product(range(tall), range(wide))}
            for cell in sums.values():
                code.store("zeroinitializer", cell)
            with code.loop(terms) as k:
                moving = [
                    ((batch, m.batch), (tile, m.row * n), (k, m.k))
                    for m, tile, n in ((a, i, tall), (b, j, wide))
                ]
                kept = [
                    code.load(code.row(pointer, b.first + (side + y) * b.row, *moving[1]))
                    for y in range(wide)
                ]
                for x in range(tall):
                    value = code.load(code.row(pointer, a.first + (top + x) * a.row, *moving[0]))
                    for y in range(wide):
                        code.store(
                            code.operation(
                                "add", code.operation("mul", value, kept[y]), code.load(sums[x, y])
                            ),
                            sums[x, y],
                        )
            places = (batch, rows * columns), (i, tall * columns), (j, wide)
            for (x, y), cell in sums.items():
                code.store(
                    code.load(cell),
                    code.row(pointer, result + (top + x) * columns + side + y, *places),
                )


def _cuts(size: int, tile: int) -> list[tuple[int, int, int]]:
    """The start, number and size of the whole tiles, and of the one that is left."""
    whole = size // tile
    return [(0, whole, tile)] + [(whole * tile, 1, size % tile)] * bool(size % tile)
