"""The rows of a table, from text or from a sheet, before anything is known of their meaning."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchrace.datafiles import numerals
from torchrace.datafiles.shapes import Array


class Irregular(Exception):
    """The bulk of a file has to be read row by row after all."""


@dataclass(frozen=True)
class Bulk:
    """The middle of a long file, whose lines look alike. NumPy parses it many times as fast."""

    text: str
    lines: int
    delimiter: str | None

    def require_width(self, width: int) -> None:
        if self.delimiter:
            regular = self.text.count(self.delimiter) == (width - 1) * self.lines
        else:
            regular = len(self.text.split()) == width * self.lines
        if not regular:
            raise Irregular

    def _load(self, text: str, columns: Sequence[int], **options: object) -> Array:
        table: Array = np.loadtxt(  # type: ignore[call-overload]
            itertools.chain.from_iterable(_pieces(text)),
            delimiter=self.delimiter,
            usecols=columns,
            comments=None,
            quotechar='"',
            ndmin=2,
            **options,
        )
        if len(table) != self.lines:
            raise Irregular
        return table

    def numbers(self, columns: Sequence[int], decimal: str) -> Array:
        def careful(cell: str) -> float:
            if (value := numerals.parse(cell.strip(), decimal)) is None:
                raise ValueError
            return value

        def quick(cell: str) -> float:
            try:
                return float(cell.replace(decimal, ".")) if plain else careful(cell)
            except ValueError:
                return careful(cell)

        plain = "_" not in self.text and (decimal == "." or "." not in self.text)
        try:
            if decimal == ".":
                return self._load(self.text, columns)
            if plain and self.delimiter != ",":
                return self._load(self.text.replace(decimal, "."), columns)
        except ValueError:
            pass
        try:
            return self._load(self.text, columns, converters=quick)
        except ValueError:
            raise Irregular from None

    def texts(self, column: int) -> list[str]:
        return [str(cell) for cell in self._load(self.text, [column], dtype=object)[:, 0]]


def _pieces(text: str) -> Iterator[list[str]]:
    """The lines, as few at a time as stay in the processor's cache."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**16)
        end = len(text) if end < 0 else end
        yield text[start:end].split("\n")
        start = end + 1


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False  # Its first cell looks like a comment.
    then: Bulk | None = None  # These rows follow it.
