"""The sheets of an Excel workbook, as rows of text that read like any other table's."""

import datetime
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from torchrace import limits
from torchrace.datafiles import table
from torchrace.datafiles.header import find_column
from torchrace.datafiles.labelled import Labelled
from torchrace.datafiles.rows import Row
from torchrace.datafiles.table import Request
from torchrace.errors import InputError, about, suggest

HEADER_ROWS = 50
"""A sheet has to name a column within so many rows."""


def read_workbook(path: Path, sheet: str | None, request: Request) -> Labelled:
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        if size > limits.WORKBOOK_BYTES:
            raise InputError(
                f"it unpacks to {size >> 20:,} MB; the limit is {limits.WORKBOOK_BYTES >> 20:,} MB"
            )
        with warnings.catch_warnings():
            # Its warnings are of styles and extensions, which do not matter here.
            warnings.simplefilter("ignore")
            name, rows = _rows(path, sheet, request.column)
    except InputError:
        raise
    except Exception as error:  # A damaged file can fail anywhere in the XML.
        raise InputError(f"expected an Excel workbook, but: {error}") from None
    with about(f"sheet {name!r}"):
        if not rows:
            raise InputError("it holds no numbers")
        return table.read([(rows, ".")], request)


def _opened(path: Path, values: bool) -> Any:
    import openpyxl

    return closing(openpyxl.load_workbook(path, read_only=True, data_only=values, keep_links=False))


def _rows(path: Path, sheet: str | None, column: str | None) -> tuple[str, list[Row]]:
    with _opened(path, True) as book:
        name = _choose(book, sheet, column)
        values = list(_cells(book[name]))
    width = max(map(len, values), default=0)
    if any(None in row or len(row) < width for row in values):
        _mark_uncomputed(path, name, values)
    width = max(map(len, values), default=0)
    texts = [[_text(value) for value in row] + [""] * (width - len(row)) for row in values]
    used = [index for index in range(width) if any(row[index] for row in texts)]
    rows = [Row(line, [row[i] for i in used]) for line, row in enumerate(texts, 1) if any(row)]
    return name, rows


def _cells(sheet: Any, most: int | None = None) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # The stated dimensions may be wrong.
    count = 0
    for row in sheet.iter_rows(max_row=most, values_only=True):
        if (count := count + max(1, len(row))) > limits.WORKBOOK_CELLS:
            raise InputError(f"sheet {sheet.title!r} has over {limits.WORKBOOK_CELLS:,} cells")
        yield list(row)


def _mark_uncomputed(path: Path, name: str, values: list[list[Any]]) -> None:
    """A formula that no spreadsheet program has computed yet would pass for a missing value."""
    with _opened(path, False) as book:
        for computed, formulas in zip(values, _cells(book[name]), strict=False):
            computed += [None] * (len(formulas) - len(computed))
            for index, formula in enumerate(formulas):
                if computed[index] is None and str(formula).startswith("=") and '""' not in formula:
                    computed[index] = "#UNCOMPUTED!"


def _choose(book: Any, sheet: str | None, column: str | None) -> str:
    names: list[str] = [each.title for each in book.worksheets]
    if sheet is not None:
        if not (found := find_column(names, sheet)):
            raise InputError(f"it has no sheet {sheet!r}; {suggest(sheet, names)}")
        return names[found[0]]
    tops = {
        name: [list(map(_text, row)) for row in _cells(book[name], HEADER_ROWS)] for name in names
    }
    names = [name for name in names if any(map(any, tops[name]))] or names[:1]
    if column is not None:
        names = [n for n in names if any(find_column(row, column) for row in tops[n])] or names
    if len(names) > 1:
        raise InputError(
            f'it has the sheets {names}; pick one with {{ file = "...", sheet = "..." }}'
        )
    return names[0]


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    text = "" if value is None else " ".join(str(value).split())
    # Typed as text, 1,234 may be either of two numbers; with the mark it is refused as neither.
    return (
        f"'{text}"
        if isinstance(value, str)
        and "," in text
        and text[-1:].isdigit()
        and text[:1] in "+-0123456789"
        else text
    )
