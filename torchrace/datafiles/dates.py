"""Dates, in the forms that recipes, files, NumPy and pandas have them."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrace.errors import InputError

Dates = NDArray[np.datetime64]
_ISO = re.compile(
    r"(\d{4})[-/](\d\d)[-/](\d\d)([T ]\d\d:\d\d(?::\d\d(?:\.\d*)?)?)?(Z|[+-]\d\d:\d\d)?"
)
_AMBIGUOUS = re.compile(r"\d\d?([./-])\d\d?\1\d{4}|\d\d?/\d\d?/\d\d\b")


def as_dates(values: Any) -> Dates | None:
    """`[count]`, in UTC where they have a zone. None if the first value is no date."""
    array = np.ravel(values)
    if array.dtype.kind == "M":
        dates = array.astype("datetime64[us]")
    elif array.dtype.kind in "OU" and array.size and _looks_like_one(str(array[0]).strip()):
        dates = np.array([_date(str(value).strip()) for value in array])
    else:
        return None
    if np.isnat(dates).any():
        raise InputError(f"date {np.isnat(dates).argmax() + 1} is missing")
    return dates


def _looks_like_one(text: str) -> bool:
    return bool(_ISO.match(text) or _AMBIGUOUS.match(text))


def _date(text: str) -> np.datetime64:
    if not (match := _ISO.fullmatch(text)):
        raise InputError(
            f"expected a date with the year first, as in 2020-01-31, got {text[:40]!r}"
        )
    year, month, day, time, zone = match.groups("")
    try:
        date = np.datetime64(f"{year}-{month}-{day}{time}", "us")
    except ValueError:
        raise InputError(f"there is no such date as {text!r}") from None
    minutes = int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[4:])) if len(zone) > 1 else 0
    return date - np.timedelta64(minutes, "m")
