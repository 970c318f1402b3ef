"""Tables in text files.

A file can often be read in several ways: is `1,5` one number or two, and is `0,1,2` a header?
Every reading is tried, and the file is accepted only if those of the expected shape all agree.
"""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchrace.datafiles import numerals
from torchrace.datafiles.shapes import Array, Shape, fitted, mismatch
from torchrace.errors import InputError, suggest

_COMMENT = re.compile(r"^\s*(%|!|//).*|(^|\s)#(?!N/A|[A-Z/0]+[!?]).*|^\"?sep=.\"?$")
_INDEX_TITLES = ("", "index", "unnamed: 0")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Reading(NamedTuple):
    values: Array  # [row, column]
    description: str


def read_table(text: str, shape: Shape, column: str | None) -> Array:
    stripped = ((n, _COMMENT.sub("", line)) for n, line in enumerate(text.split("\n"), 1))
    lines = [(n, line) for n, line in stripped if re.search(r"[^\s,;|\"]", line) or line == '""']
    if not lines:
        raise InputError("the file holds no numbers")
    readings, errors = [], []
    for delimiter, decimal in _dialects([line for _, line in lines]):
        try:
            rows = [Row(n, _split(line, delimiter)) for n, line in lines]
            readings += list(_readings(rows, decimal, shape, column))
        except InputError as error:
            errors.append(error)
    fitting = [(a, r.description) for r in readings if (a := fitted(r.values, shape)) is not None]
    if not fitting and readings:
        several = len(shape) == 1 and min(readings[0].values.shape) > 1
        hint = '; to pick a column, write { file = "...", name = "..." }' if several else ""
        raise mismatch(readings[0].values.shape, shape, hint)
    if not fitting:
        raise errors[0]
    values, description = fitting[0]
    for other, alternative in fitting[1:]:
        if not np.array_equal(values, other, equal_nan=True):
            raise InputError(
                f"ambiguous: it can be read {description} (first value {values.flat[0]:g}) or "
                f"{alternative} (first value {other.flat[0]:g}); save it with decimal points, "
                "no thousands separators and named columns"
            )
    return values


def _dialects(lines: list[str]) -> list[tuple[str | None, str]]:
    """The delimiters (None for spaces) and decimal marks to try, judged by the last lines."""
    last = lines[-200:]
    body = "\n".join(
        [line for line in last[:-1] if not re.search(r"[^\W\d_]{3}", line)] + last[-1:]
    )
    unquoted = re.sub(r'"[^"]*"', "", body)
    for delimiter in ";\t|":
        if delimiter in unquoted:
            # Semicolons are there to free the comma for decimals, so it is no thousands mark.
            german = delimiter == ";" and "," in body and "." not in body
            return [(delimiter, mark) for mark in _marks(lines, german)]
    if "," in unquoted:
        if re.search(r'"[^"]*\d,\d[^"]*"', body):
            return [(",", "."), (",", ",")]
        return [(",", ".")] if "." in body else [(",", "."), (None, ",")]
    if any("," in line for line in lines if not re.search(r"[^\W\d_]{3}", line)):
        return [(None, mark) for mark in _marks(lines, '"' not in body)]
    return [(None, ".")]


def _marks(lines: list[str], comma_only: bool) -> str:
    if comma_only:
        return ","
    return ".," if any(re.search(r"\d,\d", line) for line in lines) else "."


def _split(line: str, delimiter: str | None) -> list[str]:
    if '"' not in line:
        cells = line.split(delimiter) if delimiter else re.split(r"[ \t]+", line.strip())
    else:
        try:
            source = [line if delimiter else line.strip()]
            cells = next(csv.reader(source, delimiter=delimiter or " ", skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"cannot split a line into cells: {error}") from None
    return [cell.strip() for cell in cells]


def _separate(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The header's cells (or none), and the rows of data. Titles above the header are dropped."""
    labelled = len(rows[-1].cells) > 1 and numerals.is_word(rows[-1].cells[0])
    start = 0
    for _, cells in rows:
        values = cells[labelled:]
        short = labelled and (len(cells) != len(rows[-1].cells) or not any(values))
        words = sum(map(numerals.is_word, values))
        numbers = sum(bool(cell) and numerals.is_number(cell) for cell in values)
        # A full row that is mostly numbers is data with a bad cell, and must be reported.
        title = words and (len(cells) != len(rows[-1].cells) or words > numbers)
        pandas = cells[0] == "" and len(cells) > 1 and _counts_from(cells[1:], 0)
        if not (short or title or pandas):
            break
        start += 1
    if start == len(rows):
        raise InputError(f"line {rows[-1].line}: expected numbers, got {rows[-1].cells[:3]}")
    return rows[start - 1].cells if start else [], rows[start:]


def _counts_from(cells: list[str], first: int) -> bool:
    return all(cell == str(number) for number, cell in enumerate(cells, first))


def _readings(rows: list[Row], decimal: str, shape: Shape, column: str | None) -> Iterator[Reading]:
    header, rows = _separate(rows)
    width = len(rows[0].cells)
    for line, cells in rows:
        if len(cells) != width:
            raise InputError(f"line {line}: expected {width} values like above, got {len(cells)}")
    if column is not None:
        names = [""] * (width - len(header)) + header
        if column not in names[:width]:
            hint = suggest(column, header) if header else "the file has no header"
            raise InputError(f"no column {column!r}; {hint}")
        index = names.index(column)
        yield from _with_numbers([Row(n, [c[index]]) for n, c in rows], decimal, "")
        return

    # A delimiter at the end of every line makes an empty column without a name.
    while width > 1 and not any(header[width - 1 :]) and not any(c[width - 1] for _, c in rows):
        if len(rows) == 1 and shape == (width,):
            break  # a single row whose last observation is missing
        width -= 1
    rows = [Row(line, cells[:width]) for line, cells in rows]
    first = [cells[0] for _, cells in rows]
    rest = [Row(line, cells[1:]) for line, cells in rows]
    labelled = all(not numerals.is_number(cell) for cell in first) and (
        numerals.is_word(first[-1]) or bool(re.match(r"\d{4}-\d\d", first[-1]))
    )
    titled = len(header) >= width and header[0].lower() in _INDEX_TITLES
    if width > 1 and (labelled or titled):
        yield from _with_numbers(rest, decimal, " and an index column")
        return
    if width == 1 and decimal == "," and len(header) == 1 and "," in header[0]:
        raise InputError("the header has commas between its columns, so the rows have too")
    yield from _with_numbers(rows, decimal, "")
    counted = _counts_from(first, 0) or _counts_from(first, 1)
    if width > 1 and counted and (len(rows) > 1 or shape == (width - 1,)):
        yield from _with_numbers(rest, decimal, " and an index column")
    # pandas names unnamed columns 0, 1, 2; a lone 0 is a header only if the length says so.
    numbered = len(rows) > 1 and not header and _counts_from(rows[0].cells, 0)
    if numbered and (width > 1 or shape[0] is not None):
        yield from _with_numbers(rows[1:], decimal, " and a numbered header")


def _with_numbers(rows: list[Row], decimal: str, remark: str) -> Iterator[Reading]:
    values = np.empty((len(rows), len(rows[0].cells)))
    for index, (line, cells) in enumerate(rows):
        numbers = [numerals.parse(cell, decimal) for cell in cells]
        if None in numbers:
            raise InputError(f"line {line}: {cells[numbers.index(None)][:40]!r} is not a number")
        values[index] = numbers
    yield Reading(values, f"with decimal {'points' if decimal == '.' else 'commas'}{remark}")
