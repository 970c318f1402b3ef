"""Values of which only a limit is known, such as `<0.05`.

A file is read once for the values, with such cells as missing, and once for each side's limits.
"""

import re
from typing import Any

import numpy as np

from torchrace.datafiles import numerals
from torchrace.datafiles.rows import Row
from torchrace.errors import InputError

_LIMIT = re.compile(r"\s*([<>]=?|[≤≥])\s*(\S.*)")


def closed_up(text: str) -> str:
    """Without blanks between a limit's sign and its number, which could pass for a delimiter."""
    return re.sub(r"([<>≤≥]=?) +(?=[-+.]?\d)", r"\1", text)


def _is_limit(cell: str) -> bool:
    found = _LIMIT.fullmatch(cell)
    return found is not None and numerals.is_number(found[2].strip())


def resolved(cell: str, side: str) -> str:
    """A limit's number if it is on this side, "lower" or "upper", and otherwise "NaN"."""
    if not (found := _LIMIT.fullmatch(cell)) or not _is_limit(cell):
        return cell
    return found[2].strip() if side == ("upper" if found[1][0] in "<≤" else "lower") else "NaN"


def resolved_rows(rows: list[Row], side: str) -> list[Row]:
    """Titles and labels, such as the age class `<5`, stay as they are."""
    places = [(i, j) for i, row in enumerate(rows) for j, c in enumerate(row.cells) if _is_limit(c)]
    if not places:
        return rows

    def numeric(cell: str) -> bool:
        return numerals.is_number(cell) or _is_limit(cell)

    columns = set()
    for index in range(width := len(rows[-1].cells)):
        cells = [row.cells[index] for row in rows if len(row.cells) > index]
        body = cells[next((i for i, cell in enumerate(cells) if cell and numeric(cell)), -1) :]
        labels = index == 0 and width > 1 and not any(map(numerals.is_number, body))
        if all(map(numeric, body)) and (not labels or len(rows) == 1):
            columns.add(index)
    rows = [row._replace(cells=list(row.cells)) for row in rows]
    for i, j in places:
        cells = rows[i].cells
        if j in columns and all(numeric(cells[k]) for k in columns if k < len(cells)):
            cells[j] = resolved(cells[j], side)
    return rows


def resolved_array(values: Any, side: str, missing: tuple[str, ...]) -> Any:
    """Numbers from an array of text, as lists and pandas give one that has a limit in it."""
    if values.dtype.kind != "U" or not any(map(_is_limit, values.flat)):
        return values
    numbers = []
    for cell in map(str, values.flat):
        numbers.append(np.nan if cell in missing else numerals.parse(resolved(cell, side), "."))
        if numbers[-1] is None:
            raise InputError(f"{cell[:40]!r} is neither a number nor a limit")
    return np.reshape(np.array(numbers), values.shape)
