"""Tables in text files.

A file can often be read in several ways: is `1,5` one number or two, and is `0,1,2` a header?
Every reading is tried, and the file is accepted only if those of the expected shape all agree.
"""

import csv
import re
from collections.abc import Iterator

from torchrace.datafiles import numerals, table
from torchrace.datafiles.labelled import Labelled
from torchrace.datafiles.rows import Bulk, Irregular, Row
from torchrace.datafiles.table import Request
from torchrace.errors import InputError

EDGE = 400
"""The form of a long file is judged from so many lines at each end."""
_COMMENT = re.compile(r"\s*(%|!|//|#(?!N/A|[A-Z/0]+[!?]))")
_NOTE = re.compile(r"\s#(?!N/A|[A-Z/0]+[!?])")
_CONTENT = re.compile(r"[^\s,;|\"]")
_WORD = re.compile(r"[^\W\d_]{3}")
_MOMENT = re.compile(r"[\d/-]{10} \d\d:\S+")
_HINT = re.compile(r'"?sep=."?')

Lines = list[tuple[int, str]]


def read_table(text: str, request: Request) -> Labelled:
    head = text.split("\n", EDGE)
    middle, *tail = head.pop().rsplit("\n", EDGE)
    if len(tail) == EDGE and middle:
        try:
            return _read_long(head, middle, tail, request)
        except (Irregular, InputError):
            pass  # Reading it row by row will give the fault its line.
    return _read(_joined(list(enumerate(text.split("\n"), 1))), request)


def _read_long(head: list[str], middle: str, tail: list[str], request: Request) -> Labelled:
    marks = any(mark in middle for mark in "#%!") or ("/" in middle and "//" in middle)
    if marks or any(line.count('"') % 2 for line in (*head, *tail)) or not head[-1].strip():
        raise Irregular
    count = middle.count("\n") + 1
    lines = [*enumerate(head, 1), *enumerate(tail, EDGE + count + 1)]
    return _read(lines, request, middle, count)


def _read(lines: Lines, request: Request, middle: str = "", count: int = 0) -> Labelled:
    lines = [
        (n, line)
        for n, line in lines
        if (_CONTENT.search(line) or line == '""') and not _HINT.fullmatch(line)
    ]
    judged = [_NOTE.split(line)[0] for _, line in lines if not _COMMENT.match(line)]
    judged = judged or [line for _, line in lines if re.match(r"\s*#\d", line)]
    if not judged:
        raise InputError("the file holds no numbers")

    def candidates() -> Iterator[tuple[list[Row], str]]:
        for delimiter, decimal in _dialects(judged):
            bulk = Bulk(middle, count, delimiter) if middle else None
            yield (
                [_row(n, line, delimiter, bulk if n == EDGE else None) for n, line in lines],
                decimal,
            )

    return table.read(candidates(), request, _row_names(lines))


def _joined(lines: Lines) -> Lines:
    """A quoted cell may hold line breaks. A lone quote, as for inches, opens none."""
    joined, pending = [], iter(lines)
    for number, line in pending:
        while (
            line.count('"') % 2
            and re.search(r'(^|[,;\t|])\s*"([^"]|"")*$', line)
            and not _COMMENT.match(line)
        ):
            if (following := next(pending, None)) is None or len(line) > 100_000:
                raise InputError(f"line {number}: a quote is never closed")
            line = f"{line} {following[1]}"
        joined.append((number, line))
    return joined


def _row_names(lines: Lines) -> bool:
    """Whether the text shows row names without a title: R quotes them, and pandas indents."""
    lines = [line for line in lines if not _COMMENT.match(line[1])] or lines
    indented = lines[0][1].startswith(" ") and not lines[-1][1].startswith(" ")
    return indented or all(line.startswith('"') for _, line in lines[-20:])


def _dialects(lines: list[str]) -> list[tuple[str | None, str]]:
    """The delimiters (None for spaces) and decimal marks to try, judged by the last rows."""
    last = lines[-200:]
    body = [line for line in last if not _WORD.search(line)]
    if not body or len(body) < len(last) / 2:  # It has labels, or words between the numbers.
        body += [line for line in last[len(last) > 1 :] if _has_number_cell(line)] or last[-1:]
    text = "\n".join(body)
    unquoted = re.sub(r'"[^"]*"', "", text)
    # The dots in abbreviations and dates are no decimal points.
    numeric = re.sub(r"[^\W\d_]\S*\.|\d\d?\.\d\d?\.\d{2,4}", "", text)
    for delimiter in ";\t|":
        if 2 * sum(delimiter in line for line in unquoted.split("\n")) >= len(body):
            # Semicolons are there to free the comma for decimals, so it is no thousands mark.
            german = delimiter == ";" and "," in text and "." not in numeric
            return [(delimiter, mark) for mark in _marks(lines, german)]
    if "," in unquoted:
        if re.search(r'"[^"]*\d,\d[^"]*"', text):
            return [(",", "."), (",", ",")]
        return [(",", ".")] if "." in text else [(",", "."), (None, ",")]
    if any("," in line for line in lines if not _WORD.search(line)):
        return [(None, mark) for mark in _marks(lines, '"' not in text)]
    return [("," if _MOMENT.fullmatch(lines[-1]) else None, ".")]


def _has_number_cell(line: str) -> bool:
    """Unlike a title or a footnote, whose numbers stand within a sentence."""
    cells = [cell.strip(' "') for cell in re.split(r"[,;\t|]", line)]
    if len(cells) == 1:
        cells = line.split()
        return 2 * sum(map(numerals.is_number, cells)) >= len(cells) - 2 and numerals.is_number(
            cells[-1]
        )
    return any(cell and numerals.is_number(cell) for cell in cells)


def _marks(lines: list[str], comma_only: bool) -> str:
    if comma_only:
        return ","
    return ".," if any(re.search(r"\d,\d", line) for line in lines) else "."


def _row(number: int, line: str, delimiter: str | None, then: Bulk | None) -> Row:
    comment = bool(_COMMENT.match(line))
    if "#" in line and not comment and (note := _NOTE.search(line)):
        before = line[: note.start()]
        # In "Gauge #3,1.5" the mark is part of a label.
        within_label = delimiter and numerals.is_word(
            before.rpartition(delimiter)[2].strip() or "0"
        )
        if before.count('"') % 2 == 0 and not (within_label and line[note.end() :][:1] != " "):
            line = before
    return Row(number, _split(line, delimiter), comment, then)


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
