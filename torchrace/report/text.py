"""A table of plain text, for printing, the console and the report alike."""

from collections.abc import Sequence
from dataclasses import dataclass

SHOWN_ROWS = 25
"""So many rows fit on a screen."""


@dataclass(frozen=True)
class TextTable:
    title: str
    header: list[str]
    rows: list[list[str]]
    notes: Sequence[str] = ()

    def __str__(self) -> str:
        table = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in table
        ]
        return "\n".join([self.title, *(lines if self.rows else ()), *self.notes])
