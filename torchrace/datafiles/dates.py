"""Dates, in the forms that recipes, files, NumPy and pandas have them."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrace.errors import InputError

Dates = NDArray[np.datetime64]
ISO = re.compile(r"\d{4}[-/]\d\d[-/]\d\d")
_AMBIGUOUS = re.compile(r"\d\d?([./-])\d\d?\1\d{4}|\d\d?/\d\d?/\d\d\b")


def as_dates(values: Any) -> Dates | None:
    """`[count]`, in UTC where they have a zone. None if the first value is no date."""
    dates = array = np.ravel(values)
    if array.dtype.kind != "M":
        first = str(array[0]).strip() if array.dtype.kind in "OU" and array.size else ""
        if not (ISO.match(first) or _AMBIGUOUS.match(first)):
            return None
        import pandas as pd

        texts = [str(value).strip() for value in array]
        dates = (
            pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
            .tz_convert(None)
            .to_numpy()
        )
        # pandas would also take a year or a month alone for a date.
        if (bad := np.isnat(dates) | (np.char.str_len(texts) < len("2020-01-31"))).any():
            text = texts[bad.argmax()]
            if ISO.match(text):
                raise InputError(f"there is no such date as {text[:40]!r}")
            raise InputError(
                f"expected a date with the year first, as in 2020-01-31, got {text[:40]!r}"
            )
    if np.isnat(dates).any():
        raise InputError(f"date {np.isnat(dates).argmax() + 1} is missing")
    return dates.astype("datetime64[us]")
