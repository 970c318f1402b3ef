"""The numbers and labels of a table's rows, wherever they came from."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchrace.datafiles import bounds, numerals
from torchrace.datafiles.dates import Dates, as_dates
from torchrace.datafiles.extent import counts_from
from torchrace.datafiles.header import Sheet, dissected, find_column
from torchrace.datafiles.labelled import Axis, Labelled, as_labels
from torchrace.datafiles.rows import Row
from torchrace.datafiles.shapes import Array, Shape, fitted, mismatch
from torchrace.errors import InputError, log, suggest

MOST_LABELS = 200_000
"""The labels of a table with more rows than this are not read."""
INDEX_TITLES = ("", "index", "unnamed: 0", "member", "real_name")
_TOTAL = re.compile(
    r"((grand|sub)[ -]?)?(totals?|totale|totaal|sum|summe|somme|gesamt)\b", re.IGNORECASE
)
_AVERAGE = re.compile(r"(mean|average|avg|mittel(wert)?|moyenne)\W*$", re.IGNORECASE)


@dataclass(frozen=True)
class Request:
    shape: Shape
    column: str | None = None
    missing: tuple[str, ...] = ()  # These texts mean "no value".
    grid: bool = False  # A matrix will do where there is no vector.
    side: str = ""  # If limits are allowed, `bounds.resolved` describes this.
    dates: bool = False  # A column of dates will do, and is returned as such.
    texts: bool = False  # The whole table that has the `column` is wanted, as its cells' text.


class Reading(NamedTuple):
    values: Array  # [row, column]
    description: str
    axes: tuple[Axis, Axis] = (Axis(), Axis())
    notice: str = ""
    second_choice: bool = False


def read(
    candidates: Iterable[tuple[list[Row], str]], request: Request, row_names: bool = False
) -> Labelled:
    """From each way to split the rows into cells, with its decimal mark."""
    readings, errors, headed = [], [], False
    for rows, decimal in candidates:
        if request.missing:
            rows = [
                row._replace(cells=["NaN" if c in request.missing else c for c in row.cells])
                for row in rows
            ]
        if request.side:
            rows = bounds.resolved_rows(rows, request.side)
        try:
            table = dissected(rows, row_names, request.column)
            if request.texts and request.column:
                _named_column(table, request.column)
                cells = np.array([_texts(table, index) for index in range(len(table.header))])
                return Labelled(cells.T, (Axis(), Axis("", np.array(table.header))))
            if request.dates and (found := _dates(table, request.column)) is not None:
                return Labelled(found)
            readings += [
                r
                for reading in _readings(table, decimal, request)
                for r in _untotalled(reading, table)
            ]
            headed |= bool(table.header) and not all(map(numerals.is_number, table.header[1:]))
        except InputError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    fitting = [r for r in readings if fitted(r.values, request.shape) is not None]
    if not fitting and request.grid and not headed:
        return _agreed(readings, readings[0].values.shape)
    if not fitting:
        several = len(request.shape) == 1 and min(readings[0].values.shape) > 1
        hint = '; to pick a column, write { file = "...", name = "..." }' if several else ""
        raise mismatch(readings[0].values.shape, request.shape, hint)
    return _agreed(fitting, request.shape)


def _dates(table: Sheet, name: str | None) -> Dates | None:
    if name is None and any(table.rows[0].cells[1:]):
        return None
    return as_dates(_texts(table, 0 if name is None else _named_column(table, name)))


def _texts(table: Sheet, column: int) -> list[str]:
    return [
        text
        for row in table.rows
        for text in (row.cells[column], *(row.then.texts(column) if row.then else ()))
    ]


def _agreed(readings: list[Reading], shape: Shape) -> Labelled:
    first, *others = [r for r in readings if not r.second_choice] or readings
    for other in others:
        if not np.array_equal(first.values.ravel(), other.values.ravel(), equal_nan=True):
            raise InputError(
                f"ambiguous: it can be read {first.description} (first value "
                f"{first.values.flat[0]:g}) or {other.description} (first value "
                f"{other.values.flat[0]:g}); save it with decimal points, no thousands separators "
                "and named columns"
            )
    if first.notice:
        log.warning("%s", first.notice)
    found = Labelled(first.values, first.axes).squeezed(len(shape))
    values = fitted(first.values, shape)
    assert values is not None
    return found if found.values.shape == values.shape else Labelled(values)


def _readings(table: Sheet, decimal: str, request: Request) -> Iterator[Reading]:
    if request.column is not None:
        index = _named_column(table, request.column)
        others = [i for i in range(len(table.header)) if i != index]
        # Dates that were saved as numbers are labels too, so that a failure to match is noticed.
        dated = (i for i in others if table.header[i].lower() == "date")
        labels = next((i for i in others if _is_label(table, i)), next(dated, None))
        yield _reading(table, [index], labels, decimal)
        return
    header, rows, shape, width = table.header, table.rows, request.shape, len(table.rows[0].cells)
    # A delimiter at the end of every line makes an empty column without a name.
    while width > 1 and not any(header[width - 1 :]) and not any(table.column(width - 1)):
        if len(rows) == 1 and shape == (width,):
            break  # This is a single row whose last observation is missing.
        width -= 1
    titled = bool(header) and header[0].lower() in INDEX_TITLES
    if width > 1 and (_is_label(table, 0) or titled):
        yield _reading(table, range(1, width), 0, decimal)
        return
    if width == 1 and decimal == "," and len(header) == 1 and "," in header[0]:
        raise InputError("the header has commas between its columns, so the rows have too")
    yield (whole := _reading(table, range(width), None, decimal))
    first, places = whole.values[:, 0], np.arange(len(whole.values))
    counted = rows[0].cells[0].isdigit() and any(
        (first == places + start).all() for start in (0, 1)
    )
    if width > 1 and counted and (len(rows) > 1 or shape == (width - 1,)):
        yield Reading(whole.values[:, 1:], f"{whole.description} and an index column")
    # pandas names unnamed columns 0, 1, 2; a lone 0 is a header only if the length says so.
    numbered = len(rows) > 1 and not header and counts_from(rows[0].cells[:width], 0)
    if numbered and (width > 1 or shape[0] is not None):
        yield Reading(whole.values[1:], f"{whole.description} and a numbered header")


def _named_column(table: Sheet, name: str) -> int:
    if table.misfit:
        raise InputError(table.misfit)
    found = find_column(table.header, name)
    if len(found) > 1:
        places = " and ".join(str(index + 1) for index in found)
        raise InputError(
            f"line {table.header_line}: columns {places} are both called {name!r}; "
            "rename the duplicate"
        )
    if not found:
        hint = suggest(name, table.header) if table.header else "the file has no header"
        raise InputError(f"no column {name!r}; {hint}")
    return found[0]


def _is_label(table: Sheet, index: int) -> bool:
    cells = [cell for cell in table.column(index) if cell]
    dated = bool(cells) and bool(re.match(r"\d{4}[-/]\d\d|\d\d?[./]\d\d?[./]\d\d", cells[0]))
    if "base" in cells and not index:  # PEST++ numbers its runs, except for this one.
        return True
    return not any(map(numerals.is_number, cells)) and (
        dated or any(map(numerals.is_word, cells[-1:]))
    )


def _reading(table: Sheet, columns: Sequence[int], labels: int | None, decimal: str) -> Reading:
    parts, pending = [], []
    for row in table.rows:
        pending.append([_number(row, index, decimal) for index in columns])
        if row.then:
            parts += [np.array(pending), row.then.numbers(list(columns), decimal)]
            pending = []
    values = np.concatenate([*parts, np.array(pending).reshape(-1, len(columns))])
    down = Axis()
    if labels is not None and len(values) <= MOST_LABELS:
        down = Axis("", np.array(_texts(table, labels)), firm=False)
    names = [table.header[index] for index in columns] if table.header else []
    across = Axis("", as_labels(names), firm=False) if names and len(columns) > 1 else Axis()
    marks = f"with decimal {'points' if decimal == '.' else 'commas'}"
    return Reading(values, marks + (" and an index column" if labels == 0 else ""), (down, across))


def _number(row: Row, index: int, decimal: str) -> float:
    cell = row.cells[index]
    if (value := numerals.parse(cell, decimal)) is not None:
        return value
    cause = "is not a number"
    if cell.startswith(("#", "Err:")):
        cause = "is a spreadsheet's error; mend its formula, or list it in `missing`"
    elif re.match(r"\d{4}-\d\d-\d\d", cell):
        cause = "is a date, which only `times` may be; pick the column of values by its name"
    elif cell.startswith(("<", ">", "≤", "≥")):
        cause = "is a limit, which only observations may be; give a value, or list it in `missing`"
    raise InputError(f"line {row.line}: {cell[:40]!r} {cause}")


def _untotalled(reading: Reading, table: Sheet) -> Iterator[Reading]:
    """Without rows that sum up the others, and as a second choice with them."""
    (down, across), last = reading.axes, table.rows[-1]
    kept, values = np.ones(len(reading.values), bool), reading.values
    texts = [] if down.labels is None else down.labels.tolist()
    labels = dict(enumerate(texts)) if texts else {len(values) - 1: last.cells[0]}
    start, named = 0, False
    for index, label in labels.items():
        unlabelled = not label and index == len(values) - 1 > 1 and all(table.column(0)[:-1])
        if not (unlabelled or _TOTAL.match(label) or _AVERAGE.match(label)) or len(last.cells) == 1:
            continue
        combine = np.nanmean if _AVERAGE.match(label) else np.nansum
        groups = [
            group for group in (values[start:index], values[:index][kept[:index]]) if len(group) > 1
        ]
        sums_up = any(
            np.allclose(combine(group, 0), values[index], 2e-3, 0, True) for group in groups
        )
        named |= not sums_up and bool(_TOTAL.match(label)) and index == len(values) - 1
        kept[index], start = not sums_up, index + 1 if sums_up else start

    def only(rows: np.ndarray, notice: str, second: bool) -> Reading:
        row_axis = down._replace(labels=as_labels(np.array(texts)[rows])) if texts else down
        return Reading(
            values if rows.all() else values[rows],
            reading.description,
            (row_axis, across),
            notice,
            second,
        )

    everything = np.ones_like(kept)
    if not kept.all():
        yield only(kept, f"a row of totals is left out (the table ends in line {last.line})", False)
        yield only(everything, "", True)
        return
    notice = (
        f"line {last.line} is called a total, but is not the sum above it, so it is read as data"
    )
    yield only(everything, notice * named, False)
    if named and len(kept) > 1:
        yield only(np.arange(len(kept)) < len(kept) - 1, "", True)
