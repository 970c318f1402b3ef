"""The outputs that a user tells, as a table in the order that was asked for."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrace import datafiles
from torchrace.datafiles.labelled import Axis, Labelled, shown
from torchrace.datafiles.shapes import conform
from torchrace.errors import InputError
from torchrace.models.forms import Forms

MEMBER = "member"


def told_table(outputs: Any, rows: int, forms: Forms) -> NDArray[np.float64]:
    """`[row, n_d]`. Members that have labels go by them, and so do outputs."""
    labelled = any(form.axes for form in forms.groups.values())
    each = _each_member(outputs, rows, None if labelled else forms.size)
    flat = [forms.flat(member) for member in each]
    if len({len(row) for row in flat}) > 1:
        raise InputError("expected rows of equal length")
    return conform(np.array(flat), (rows, forms.size))


def first_told(outputs: Any, rows: int) -> Any:
    """The first member's outputs, in whatever shape they have."""
    return _each_member(outputs, rows, None)[0]


def _each_member(outputs: Any, rows: int, width: int | None) -> list[Any]:
    if isinstance(outputs, str | os.PathLike):
        outputs = datafiles.read(datafiles.Selection(Path(outputs)), (rows, width))
    if not isinstance(outputs, Mapping):
        return _members(outputs, rows)
    members = {name: _members(part, rows) for name, part in outputs.items()}
    return [{name: part[row] for name, part in members.items()} for row in range(rows)]


def _members(outputs: Any, rows: int) -> list[Any]:
    if isinstance(outputs, list | tuple) and len(outputs) == rows:
        return list(outputs)
    if MEMBER in getattr(outputs, "columns", ()):
        outputs = outputs.set_index(MEMBER)
    if MEMBER in getattr(outputs, "dims", ()):
        outputs = outputs.transpose(MEMBER, ...)
    table = Labelled.of(outputs)
    if rows == 1 and table.values.ndim == 1:
        return [table]
    if table.values.shape[:1] != (rows,):
        raise InputError(
            f"expected a row for each of the {rows} members, got shape {list(table.values.shape)}"
        )
    order = _order(table.axes[0], rows) if table.axes else range(rows)
    return [Labelled(np.asarray(table.values[row]), table.axes[1:]) for row in order]


def _order(axis: Axis, rows: int) -> list[int]:
    """Labels such as 3 or run_003 count the members from zero, or from one."""
    found = [
        re.fullmatch(r"\D*(\d+)", shown(label))
        for label in (() if axis.labels is None else axis.labels)
    ]
    if not found or not all(found):
        return list(range(rows))
    numbers = [int(match[1]) for match in found if match]
    first = min(numbers)
    if sorted(numbers) != list(range(first, first + rows)):
        first = first if first > 1 else int(max(numbers) == rows and first == 1)
        absent = min(set(range(first, first + rows)) - set(numbers))
        raise InputError(
            f"the rows are labelled, but none is member {absent}; give a failed one a row of NaN"
        )
    return [int(row) for row in np.argsort(numbers)]
