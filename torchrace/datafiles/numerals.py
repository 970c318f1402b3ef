"""One cell of a text file as a number, under a decimal point or a decimal comma."""

import math
import re

MISSING = frozenset(
    {"", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "<na>", "null", "none", "missing"}
)

_INFINITE = re.compile(r"[+-]?inf(inity)?")
_GROUP_MARKS = " '\u2019\u00a0\u202f"


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{group}{_GROUP_MARKS}]\d{{3}})+|\d+"
    # Fortran drops the letter from an exponent of three digits: 1.0-100.
    exponent = rf"(?:[ed]([+-]?\d+)|(?<=[{decimal}\d]\d\d\d\d)([+-]\d{{3}}))?"
    return re.compile(
        rf"([+-]?)(?=[{decimal}]?\d)({whole})?(?:[{decimal}](\d*))?{exponent}", re.ASCII
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def parse(cell: str, decimal: str) -> float | None:
    """The cell's value: NaN if it is missing, and None if it is not a number."""
    cell = cell.lower().replace("\u2212", "-")
    if match := _PATTERNS[decimal].fullmatch(cell):
        sign, whole, fraction, exponent, bare = match.groups("")
        if not whole.isdigit():
            whole = "".join(filter(str.isdigit, whole))
        return float(f"{sign}{whole}.{fraction}0e{exponent or bare or 0}")
    if cell in MISSING:
        return math.nan
    return float(cell) if _INFINITE.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    return any(parse(cell, decimal) is not None for decimal in ".,")


def is_word(cell: str) -> bool:
    """Text that cannot be a mistyped number."""
    return not is_number(cell) and bool(re.match(r"[^\d\s+\-.,\u2212]|.*[^\W\d_]{3}", cell))
