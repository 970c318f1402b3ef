"""A table with a row for each value of each case, in any order of its rows."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from torchrace.datafiles import numerals
from torchrace.datafiles.labelled import Axis, Labels, as_labels, shown
from torchrace.errors import InputError, log

Columns = dict[str, NDArray[Any]]
"""By their titles; they hold numbers, dates or text."""
_TIME = re.compile(r"(?i)[\W_]*(t|x|times?|dates?|datetime|days?|hours?|years?|step)([\W_]|$)")
SPARSEST = 2
"""A column is a grid that the cases share if it has at most so many times one case's values."""


def typed(cells: NDArray[Any]) -> Labels:
    """Numbers where every text is one, unless that would make two names alike, as 1.1 and 1.10."""
    if cells.dtype.kind not in "OUS":
        return as_labels(cells)
    texts, places = np.unique(cells.astype(str), return_inverse=True)
    texts = np.array([unicodedata.normalize("NFKC", text) for text in texts.tolist()])
    for decimal in ".,":
        numbers = [numerals.parse(text, decimal) for text in texts.tolist()]
        if None not in numbers and len(set(numbers)) == len(numbers):
            return np.array(numbers, np.float64)[places]
    return as_labels(texts)[places]


def case_labels(columns: Columns, by: list[str]) -> Labels:
    """One for each row. Those of several columns are joined."""
    found = [typed(columns[name]) for name in by]
    for name, labels in zip(by, found, strict=True):
        if (blank := (labels == "") if labels.dtype.kind == "U" else np.isnan(labels)).any():
            raise InputError(f"row {blank.argmax() + 1} has no {name}")
        _note_near_twins(labels)
    if len(found) == 1:
        return found[0]
    return np.array([", ".join(map(shown, row)) for row in zip(*found, strict=True)])


def _note_near_twins(labels: Labels) -> None:
    first: dict[str, str] = {}
    for name in np.unique(labels).tolist() if labels.dtype.kind == "U" else ():
        if (twin := first.setdefault(name.casefold().strip(" ."), name)) != name:
            log.warning(
                "%r and %r are taken as two cases; if they are one, spell it alike", twin, name
            )
            return


@dataclass(frozen=True)
class LongTable:
    cases: Labels  # [case], sorted
    owners: NDArray[np.intp]  # [row]
    places: NDArray[np.intp]  # [row], within its case
    along: Axis  # Its name is that of the column that has ordered the rows, if one has.

    @classmethod
    def of(
        cls,
        columns: Columns,
        by: list[str],
        along: str | None,
        measured: Collection[str],
        given: Collection[str],
    ) -> Self:
        """The `measured` columns cannot order the rows. The model is `given` some of the others.

        A model that gets each row's time has the rows packed. Otherwise each time has its place.
        """
        cases, owners = np.unique(case_labels(columns, by), return_inverse=True)
        most = np.bincount(owners).max()
        others = {k: v for k, v in columns.items() if k not in by and k not in measured}
        if along not in others:
            along = _ordering(others, owners, most) if most > 1 else None
        labels, steps = None, np.arange(len(owners))
        if along is not None:
            labels, steps = np.unique(_steps(along, columns[along]), return_inverse=True)
        on_grid = labels is not None and _distinct(owners, steps) and along not in given
        if labels is not None and on_grid and not (given and len(labels) > SPARSEST * most):
            return cls(cases, owners, steps, Axis(str(along), labels, firm=False))
        order = np.lexsort((steps, owners))
        places = np.empty_like(order)
        places[order] = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
        return cls(cases, owners, places, Axis(along or ""))

    def spread(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """`[row]` -> `[case, place]`, with NaN where a case has no row."""
        if values.shape != self.owners.shape:
            raise InputError("it has a row of totals, which belongs to no case; take that out")
        found = np.full((len(self.cases), self.places.max() + 1), np.nan)
        found[self.owners, self.places] = values
        return found


def _steps(name: str, cells: NDArray[Any]) -> Labels:
    """The values of a column that orders the rows. One stray text must not make them all texts."""
    if (labels := typed(cells)).dtype.kind != "U":
        return labels
    numbers = np.array([numerals.is_number(text) for text in labels.tolist()])
    if numbers.all():  # One number may be spelled in two ways, as 1 and 1.0.
        return np.array(
            [numerals.parse(text.replace(",", "."), ".") for text in labels.tolist()], float
        )
    if numbers.mean() > 1 / 2:
        row = numbers.argmin()
        raise InputError(f"row {row + 1}: its {name}, {labels[row].item()[:40]!r}, is not a number")
    return labels


def _distinct(owners: NDArray[np.intp], steps: NDArray[np.intp]) -> bool:
    return len(np.unique(owners * (steps.max() + 1) + steps)) == len(owners)


def _ordering(columns: Columns, owners: NDArray[np.intp], most: int) -> str | None:
    """The column of the time, or else a grid that the cases share. None keeps the rows' order."""
    times, grids, plain = [], {}, np.argsort(owners, kind="stable")
    for name, cells in columns.items():
        labels, steps = np.unique(typed(cells), return_inverse=True)
        if len(np.unique(owners * len(labels) + steps)) == owners.max() + 1:
            continue  # It is constant within each case.
        if labels.dtype.kind == "M" or (
            _TIME.match(name) and _steps(name, cells).dtype.kind == "f"
        ):
            times.append(name)
            grids[name] = np.lexsort((steps, owners))
        elif len(labels) <= SPARSEST * most < len(owners) + most and _distinct(owners, steps):
            # Names have no order of their own, so the rows have to show one.
            if labels.dtype.kind != "f":
                _require_one_order(name, steps[plain], most)
                return None
            grids[name] = np.lexsort((steps, owners))
    first, *others = times or list(grids) or [None]  # type: ignore[list-item]
    if clashing := [name for name in others if not np.array_equal(grids[name], grids[first])]:
        raise InputError(
            f"both {first!r} and {clashing[0]!r} could order each case's rows; name one of them "
            "in `cases.along`"
        )
    return first


def _require_one_order(name: str, steps: NDArray[np.intp], most: int) -> None:
    if len(steps) % most or (steps.reshape(-1, most) != steps[:most]).any():
        raise InputError(
            f"the cases' rows differ in their order of {name!r}, which is text. Name it in "
            "`cases.along` to sort them alphabetically, and return the outputs in that order"
        )
