"""Find a table's header, and line it up with the rows of data."""

from dataclasses import dataclass

from torchrace.datafiles import numerals
from torchrace.datafiles.extent import (
    SAMPLE,
    UNIT_LABEL,
    first_data,
    footnotes,
    has_number,
    uncommented,
    without_comments,
)
from torchrace.datafiles.rows import Irregular, Row
from torchrace.errors import InputError


@dataclass
class Sheet:
    header: list[str]  # It is as wide as the rows, or empty.
    header_line: int
    rows: list[Row]  # They are all equally wide.
    misfit: str = ""  # This says why the header does not line up, in which case it is left out.

    def column(self, index: int) -> list[str]:
        """A sample from both ends."""
        rows = (
            self.rows if len(self.rows) < 2 * SAMPLE else self.rows[:SAMPLE] + self.rows[-SAMPLE:]
        )
        return [row.cells[index] for row in rows]


def dissected(rows: list[Row], row_names: bool, wanted: str | None) -> Sheet:
    """`row_names` says that a header may lack the first column's title."""
    plain = without_comments(rows)
    plain = plain[: len(plain) - footnotes(plain)]
    start = first_data(plain)
    above, body = plain[:start], plain[start:]
    if any(row.then for row in above) or sum(bool(row.then) for row in rows) != sum(
        bool(row.then) for row in body
    ):
        raise Irregular
    width = len(body[0].cells)
    for row in body:
        if len(row.cells) != width and (len(row.cells) < width or any(row.cells[width:])):
            raise InputError(
                f"line {row.line}: expected {width} values like above, got {len(row.cells)}"
            )
        if row.then:
            row.then.require_width(width)
    comments = [uncommented(row) for row in rows if row.comment and row.line < body[0].line]
    header = _header(above, comments, body, wanted)
    if header is None:
        return Sheet([], 0, body)
    return _lined_up(header, body, row_names)


def _header(
    above: list[Row], comments: list[Row], body: list[Row], wanted: str | None
) -> Row | None:
    """The row that names the wanted column; without one, the last that is not a row of units."""
    width = len(body[0].cells)
    numeric = [i for i in range(width) if has_number([row.cells[i] for row in body[:SAMPLE]])]
    naming = [row for row in above if wanted is not None and find_column(row.cells, wanted)]
    header = naming[-1] if naming else None
    if header is None and above:
        full = [
            row for row in above if len(row.cells) == width and all(row.cells[i] for i in numeric)
        ]
        stacked = len(full) > 1 and full[-2:] == above[-2:] and width > 1
        header = above[-2] if stacked else above[-1]
    for row in above[above.index(header) + 1 :] if header else ():
        cell = next((row.cells[i] for i in numeric if i < len(row.cells) and row.cells[i]), "")
        if header and row.cells[0] not in header.cells and _like_labels(row, body, numeric):
            raise InputError(f"line {row.line}: {cell[:40]!r} is not a number")
    if not naming and wanted is not None:
        for row in reversed(comments):
            if find_column(row.cells, wanted):
                return (
                    row if row.cells[0] or len(row.cells) == width else Row(row.line, row.cells[1:])
                )
    return header


def _like_labels(row: Row, body: list[Row], numeric: list[int]) -> bool:
    """Whether a row between the header and the numbers is one of data, with text for a value."""
    if len(row.cells) != len(body[0].cells) or 0 in numeric or UNIT_LABEL.fullmatch(row.cells[0]):
        return False
    return numerals.is_word(body[0].cells[0]) or row.cells[0][:1].isdigit()


def _lined_up(header: Row, body: list[Row], row_names: bool) -> Sheet:
    names, width = list(header.cells), len(body[0].cells)
    while len(names) > width and not names[-1]:
        names.pop()
    used = width
    while used > len(names) and not any(row.cells[used - 1] for row in body):
        used -= 1  # The rows end in a separator.
    if used == len(names):
        return Sheet(names + [""] * (width - used), header.line, body)
    if used == len(names) + 1 and row_names:
        return Sheet(["", *names] + [""] * (width - used), header.line, body)
    misfit = (
        f"line {header.line}: the header has {len(names)} fields, but the rows have {used}, so "
        "they do not line up; give every column one name"
    )
    return Sheet([], header.line, body, misfit)


def find_column(names: list[str], wanted: str) -> list[int]:
    """Those of exactly this name, or else those that differ in case and spaces alone."""

    def plain(name: str) -> str:
        return " ".join(name.split()).casefold()

    exact = [index for index, name in enumerate(names) if name == wanted]
    return exact or [index for index, name in enumerate(names) if plain(name) == plain(wanted)]
