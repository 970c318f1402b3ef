"""Where a table's data begin and end, among its titles, units, comments and footnotes."""

import re

from torchrace.datafiles import numerals
from torchrace.datafiles.dates import ISO
from torchrace.datafiles.rows import Row
from torchrace.errors import InputError, log

SAMPLE = 300
"""The kind of a column is judged by so many of its rows."""
_BAD_VALUE = re.compile(r"#[A-Z/0]+[!?]|[<>≤≥]=?\s*[\d.,]|Err:\d|.*#{3}")
UNIT_LABEL = re.compile(r"|[-–—]+|[\[(].*|units?:?|text|string|[ymd/.\- :hs]{6,}", re.IGNORECASE)
_FOOTNOTE = re.compile(
    r"[*†‡§]|\(?\w\)|\[\w\]|(notes?|sources?|quelle|n\.?b\.?)\b|[^:]*\w: \S", re.IGNORECASE
)


def has_number(cells: list[str]) -> bool:
    return any(cell and numerals.is_number(cell) for cell in cells)


def without_comments(rows: list[Row]) -> list[Row]:
    """`#1` among labels is a label too. Any other row that begins like a comment is one."""
    plain = [row for row in rows if not row.comment]
    if len(plain) == len(rows):
        return rows
    data = [row for row in plain[-SAMPLE:] if has_number(row.cells)]
    if any(not numerals.is_word(row.cells[0]) for row in data):
        return plain
    width = len((data or plain or rows)[-1].cells)
    first = plain[0].line if plain and not has_number(plain[0].cells) else 0

    def is_data(row: Row) -> bool:
        alike = len(row.cells) == width > 1 and has_number(row.cells[1:]) and row.line > first
        if not (alike and re.fullmatch(r"#\S+", row.cells[0])):
            return False
        if data and not row.cells[0][1].isdigit():
            log.warning(
                "line %d is read as a comment; if it is data, take the # off its label", row.line
            )
            return False
        return True

    return [row for row in rows if not row.comment or is_data(row)]


def uncommented(row: Row) -> Row:
    cells = [row.cells[0].lstrip("#%!/ "), *row.cells[1:]]
    return Row(row.line, cells)


def footnotes(rows: list[Row]) -> int:
    """How many rows at the end are notes. A label whose value is missing is none."""
    last = next(
        (
            i
            for i in reversed(range(len(rows)))
            if _is_data(rows[i].cells, rows[max(0, i - 1)].cells)
        ),
        len(rows),
    )
    if last >= len(rows) - 1:
        return 0
    labels = [
        row.cells[0] for row in rows[max(0, last - SAMPLE) : last + 1] if has_number(row.cells)
    ]
    longest = max((len(label.split()) for label in labels if numerals.is_word(label)), default=0)
    for index, (line, cells, *_) in enumerate(rows[last + 1 :], last + 1):
        text, apart = " ".join(cells).strip(), line > rows[index - 1].line + 1
        if _BAD_VALUE.match(text) or not re.search(r"[^\W\d_]{2}", text):
            continue
        alone = not any(cells[1:]) and (apart or len(text.split()) > longest + 1)
        wordy = len(cells) != len(rows[last].cells) and (apart or len(text.split()) > 1)
        if _FOOTNOTE.match(text) or alone or wordy:
            return len(rows) - index
    return 0


def _is_data(cells: list[str], before: list[str]) -> bool:
    """A sentence may hold a number too, but not where the row before it does."""
    if not has_number(cells) or (
        len(cells) != len(before) and _FOOTNOTE.match(" ".join(cells)) and has_number(before)
    ):
        return False
    words = sum(map(numerals.is_word, cells))
    return len(cells) == len(before) or not has_number(before) or words <= len(cells) / 2


def first_data(rows: list[Row]) -> int:
    """The first row with words only where the last rows have them too."""
    last = rows[-1] if rows else Row(1, [])
    sampled = any(has_number(row.cells) for row in rows[-SAMPLE:])
    if not sampled and any(map(ISO.match, last.cells)):  # It is a list of dates alone.
        return next(i for i, row in enumerate(rows) if any(map(ISO.match, row.cells)))
    if not (sampled or any(map(numerals.is_number, last.cells))):
        raise InputError(f"line {last.line}: expected numbers, got {last.cells[:3]}")
    width = len(rows[-1].cells)
    sample = [row.cells for row in rows[-SAMPLE:] if len(row.cells) == width]
    numeric = [
        i for i in range(width) if has_number([cells[i] for cells in sample[len(sample) > 1 :]])
    ]
    labelled = 0 not in numeric and width > 1
    for index, (_, cells, *_) in enumerate(rows):
        values = [cells[i] for i in numeric if i < len(cells)] if len(cells) == width else cells
        words = sum(numerals.is_word(cell) and not _BAD_VALUE.match(cell) for cell in values)
        numbers = sum(bool(cell) and numerals.is_number(cell) for cell in values)
        # A full row that is mostly numbers is data with a bad cell, and must be reported.
        title = words and (len(cells) != width or words > numbers)
        short = (
            labelled
            and not any(cells[1:])
            and (len(cells) != width or not _follows_header(rows, index))
        )
        pandas = cells[0] == "" and len(cells) > 1 and counts_from(cells[1:], 0)
        units = (
            index
            and _follows_header(rows, index)
            and any(values)
            and not numbers
            and _are_units(cells, numeric)
        )
        if not (title or short or pandas or units):
            return index
    raise InputError(f"line {rows[-1].line}: expected numbers, got {rows[-1].cells[:3]}")


def _follows_header(rows: list[Row], index: int) -> bool:
    return index > 0 and sum(map(numerals.is_word, rows[index - 1].cells)) > 1


def _are_units(cells: list[str], numeric: list[int]) -> bool:
    labels = (cell for index, cell in enumerate(cells) if index not in numeric)
    return all(map(UNIT_LABEL.fullmatch, labels)) and not any(map(_BAD_VALUE.match, cells))


def counts_from(cells: list[str], first: int) -> bool:
    return all(cell == str(number) for number, cell in enumerate(cells, first))
