"""Arrays with a row for each case, from any of the forms in which people hold them."""

import math
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrace import datafiles
from torchrace.datafiles import Labelled
from torchrace.datafiles.dates import as_dates
from torchrace.datafiles.header import find_column
from torchrace.datafiles.labelled import Axis, as_labels, shown
from torchrace.datafiles.long_tables import Columns, LongTable, case_labels
from torchrace.errors import InputError, about, log, suggest
from torchrace.models.forms import Form
from torchrace.recipe.inputs import Inputs, selection

Missing = Sequence[float | str]


def _is_pandas(value: Any) -> bool:
    return hasattr(value, "axes") and hasattr(value, "isna")


def _padded(value: Any) -> Any:
    """A list of rows of unequal length gets NaN at their ends."""
    if not isinstance(value, list) or not all(isinstance(row, list | np.ndarray) for row in value):
        return value
    longest = max(map(np.size, value), default=0)
    return [
        [*row, *[math.nan] * (longest - len(row))] if np.ndim(row) == 1 else row for row in value
    ]


def _title(value: Any) -> str | None:
    """Of the column of a table."""
    name = value.get("name") if isinstance(value, dict) else getattr(value, "name", None)
    return None if name is None else str(name)


class CaseArrays:
    """The first array that is `observed` says what the cases are, and the others go by that."""

    def __init__(self, inputs: Inputs, measured: list[Any], given: list[Any]) -> None:
        """These are the recipe's values for the data, and for the model."""
        assert inputs.recipe.cases
        self.inputs, self.table = inputs, inputs.recipe.cases
        self.form = Form(())
        self._measured, self._given = measured, given
        self._long: dict[object, LongTable] = {}

    def observed(self, key: str, value: Any, missing: Missing, side: str) -> Labelled:
        """`[case, ...]`; the axes are those within a case."""
        found, _ = self._read(key, value, missing, side)
        with self.inputs.about(key):
            if not self.form.shape:
                self.form = self._cases_of(found)
            return self._by_case(found, all_needed=True)

    def input(self, key: str, value: Any) -> NDArray[Any]:
        """`[case, ...]`. A long table's column that no case varies has one value for each."""
        found, long = self._read(key, value, self.inputs.recipe.data.missing)
        if not long and (isinstance(value, dict | str) or _is_pandas(value)):
            found = found.squeezed(1) if found.values.ndim == 2 and self.form.size > 1 else found
        with self.inputs.about(key):
            values = self._by_case(found).values
        if long:
            low, high = np.fmin.reduce(values, 1), np.fmax.reduce(values, 1)
            return low if np.array_equal(low, high, equal_nan=True) else values
        return values

    def like(self, key: str, value: Any, missing: Missing, form: Form) -> NDArray[Any]:
        """`[case, n]` for a group of this `form`, or `[1, n]` where all cases have the same."""
        found, _ = self._read(key, value, missing)
        shape, count = found.values.shape, self.form.size
        with self.inputs.about(key):
            of_cases = shape[: len(self.form.shape)] == self.form.shape or self._names_cases(found)
            if found.values.size == 1 or (found.values.size == form.size and not of_cases):
                return np.resize(
                    form.flat(found, "the values") if shape else found.values, (1, form.size)
                )
            if shape == form.shape and not self._names_cases(found):
                raise InputError(
                    f"there are as many cases as each has values, {count}, so this could be for "
                    "either; give it in the observations' own shape"
                )
            each = self._by_case(found)
            if each.values[0].size == 1:
                return np.broadcast_to(each.values.reshape(count, 1), (count, form.size))
            if each.values[0].size != form.size:
                raise InputError(
                    f"expected {form.size} values for each case, got {each.values[0].size}"
                )
            return self.flat(each, form)

    @staticmethod
    def flat(found: Labelled, form: Form) -> NDArray[Any]:
        """`[case, n]`, in the order of the `form`."""
        places = np.arange(found.values[0].size).reshape(found.values.shape[1:])
        order = form.flat(Labelled(places, found.axes), "the values").astype(int)
        return found.values.reshape(len(found.values), -1)[:, order]

    def varies(self, value: Any) -> bool:
        """Whether these `times` differ between cases."""
        if not isinstance(value, dict | str):
            return bool(self._keys(value)) or np.ndim(_padded(value)) > 1
        with suppress(InputError):  # A table that lacks the cases' column has one set of times.
            if self._keys(value):
                return True
        try:
            datafiles.read(selection(value), (None,), dates=True)
        except InputError:  # It is no vector. If it is no matrix either, reading it says why.
            return True
        return False

    def _read(
        self, key: str, value: Any, missing: Missing, side: str = ""
    ) -> tuple[Labelled, bool]:
        """The values with their labels, and whether they come from a long table."""
        inputs, by = self.inputs, self.table.by
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiub" and not missing:
            return Labelled(np.asarray(Labelled.of(value).values, np.float64)), False
        with inputs.about(key):
            if _is_pandas(value) and value.ndim == 2:
                value = value.set_index(by) if by and set(by) <= set(value.columns) else value
                value = value.iloc[:, 0] if value.shape[1] == 1 else value
            keys = self._keys(value)
        in_table = isinstance(value, dict | str) and selection(value).is_table
        wide = (in_table and _title(value) is None) or (_is_pandas(value) and value.ndim == 2)
        found = self._numbers(key, value, missing, side, wide)
        with inputs.about(key), about(selection(value).file) if in_table else nullcontext():
            if found.values.dtype.kind == "c":
                raise InputError("cases take no complex values; give each part as a group")
            if keys and wide:
                return self._wide(found, keys), False
            if keys:
                long = self._long_table(value, keys)
                axes = Axis(", ".join(by), long.cases), long.along
                return Labelled(long.spread(found.values), axes), True
        return found, False

    def _numbers(self, key: str, value: Any, missing: Missing, side: str, wide: bool) -> Labelled:
        if not isinstance(value, dict | str):
            with self.inputs.about(key):
                value = Labelled.of(_padded(value))
                if as_dates(value.values[..., :1] if value.values.ndim else 0) is not None:
                    raise InputError("expected numbers; count each case's dates from its start")
            if not value.values.ndim:
                return Labelled(self.inputs.array(key, value, (1,), "nan").numpy().reshape(()))
            plain = value.values.astype(float) if value.values.dtype == bool else value.values
            shape = (None,) * min(2, plain.ndim)
            found = self.inputs.labelled(
                key, replace(value, values=plain), shape, missing, True, side
            )
            return Labelled(found.values.reshape(plain.shape), value.axes)
        return self.inputs.labelled(key, value, (None,) * (1 + wide), missing, True, side)

    def _keys(self, value: Any) -> Columns:
        """The columns that may tell cases and rows apart. There are none unless `by` is there."""
        by = self.table.by
        if by and _is_pandas(value) and set(by) <= set(value.index.names):
            levels = (name for name in value.index.names if name is not None)
            return {str(name): value.index.get_level_values(name).to_numpy() for name in levels}
        if not (by and isinstance(value, dict | str) and selection(value).is_table):
            return {}
        chosen = selection(value)._replace(name=by[0])
        cells = datafiles.read(chosen, (None, None), texts=True)
        titles = [] if cells.axes[1].labels is None else cells.axes[1].labels.tolist()
        # Titles match as everywhere, whatever their case and spaces.
        for name in (*by, self.table.along, *map(_title, (*self._measured, *self._given))):
            if name and (found := find_column(titles, name)):
                titles[found[0]] = name
        for name in (name for name in by if name not in titles):
            raise InputError(f"{chosen.file}: no column {name!r}; {suggest(name, titles)}")
        # A delimiter at the end of every line makes an empty column without a title.
        pairs = zip(titles, cells.values.T, strict=True)
        return {title: column for title, column in pairs if title or (column != "").any()}

    def _long_table(self, value: Any, keys: Columns) -> LongTable:
        def source(other: Any) -> object:
            """Columns of one file are of one table, and so are pandas' with equal indices."""
            if isinstance(other, dict | str):
                return selection(other)._replace(name=None)
            columns = filter(
                _is_pandas, (*self._measured, *self._given) if _is_pandas(other) else ()
            )
            return id(next((each for each in columns if each.index.equals(other.index)), other))

        if (place := source(value)) in self._long:
            return self._long[place]
        measured, given = (
            {str(_title(other)): other for other in values if source(other) == place}
            for values in (self._measured, self._given)
        )
        keys = keys | {name: each.to_numpy() for name, each in given.items() if _is_pandas(each)}
        times = getattr(self.inputs.recipe.model, "times", None)
        along = self.table.along or next((k for k, each in given.items() if each is times), None)
        if along and measured and along not in keys:
            raise InputError(
                f"there is no column {along!r} for `cases.along`; {suggest(along, keys)}"
            )
        self._long[place] = long = LongTable.of(keys, self.table.by, along, measured, given)
        if long.along.name:
            log.info("Each case's rows are ordered by %s", long.along.name)
        return long

    def _wide(self, found: Labelled, keys: Columns) -> Labelled:
        """A row for each case, whose name may be a number and so have been read as a value."""
        labels, across = case_labels(keys, self.table.by), (*found.axes, Axis(), Axis())[1]
        values = found.values
        if values.shape[1] > (count := len(keys) - len(self.table.by)) and count:
            kept = [name not in self.table.by for name in keys][-values.shape[1] :]
            values = values[:, kept]
            across = across._replace(labels=None if across.labels is None else across.labels[kept])
        if len(np.unique(labels)) < len(labels) or len(labels) != len(values):
            raise InputError(
                "expected one row for each case. If this is a long table, pick its column of "
                'values, as in { file = "...", name = "..." }'
            )
        return Labelled(values, (Axis(", ".join(self.table.by), labels), across))

    def _cases_of(self, found: Labelled) -> Form:
        by, names = self.table.by, [axis.name for axis in found.axes]
        if not found.values.ndim or not found.values.size:
            raise InputError("expected a row of observations for each case")
        places = [0]
        if by and ", ".join(by) not in names:
            for name in (name for name in by if name not in names):
                hint = suggest(name, filter(None, names)) if any(names) else "give it as an index"
                raise InputError(f"this has no dimension or index {name!r} for `cases.by`; {hint}")
            places = list(map(names.index, by))
        elif by:
            places = [names.index(", ".join(by))]
        axes = tuple(found.axes[place] for place in places) if found.labelled else ()
        return Form(tuple(found.values.shape[place] for place in places), axes)

    def _names_cases(self, found: Labelled) -> bool:
        return bool({axis.name for axis in found.axes} & {a.name for a in self.form.axes} - {""})

    def _by_case(self, found: Labelled, all_needed: bool = False) -> Labelled:
        """With the cases in front as one dimension, in their order. A case that it lacks is NaN."""
        form, values = self.form, found.values
        axes = list(found.axes or [Axis()] * values.ndim)
        for place, wanted in enumerate(form.axes if self._names_cases(found) else ()):
            if wanted.name not in (names := [axis.name for axis in axes]):
                values = np.expand_dims(values, place).repeat(form.shape[place], place)
                axes.insert(place, Axis())
            else:
                values = np.moveaxis(values, names.index(wanted.name), place)
                axes.insert(place, axes.pop(names.index(wanted.name)))
        for place, (wanted, given) in enumerate(zip(form.axes, axes, strict=False)):
            values = _at_labels(values, place, wanted, given, all_needed)
        if values.shape[: (count := len(form.shape))] != form.shape:
            raise InputError(
                f"expected a value or a row for each of the {' x '.join(map(str, form.shape))} "
                f"cases, got shape {list(values.shape)}"
            )
        rest = values.shape[count:]
        return Labelled(values.reshape(math.prod(form.shape), *rest), tuple(axes[count:]))


def _at_labels(
    values: NDArray[Any], place: int, wanted: Axis, given: Axis, all_needed: bool
) -> Any:
    if wanted.labels is None or given.labels is None or np.array_equal(wanted.labels, given.labels):
        return values
    ours, theirs = ([shown(label) for label in as_labels(a.labels)] for a in (wanted, given))
    if len(rows := {label: row for row, label in enumerate(theirs)}) < len(theirs):
        raise InputError(f"the case {max(theirs, key=theirs.count)!r} comes more than once")
    places = np.array([rows.get(label, -1) for label in ours])
    counting = any(not a.firm and a.labels.dtype.kind == "f" for a in (wanted, given))  # type: ignore[union-attr]
    if counting and (places < 0).any():  # pandas has numbered its rows, which names no case.
        return values
    if (places < 0).all() or (all_needed and (places >= 0).sum() < len(rows)):
        stranger = next(label for label in theirs if label not in set(ours))
        raise InputError(
            f"it has a case {stranger!r}, but the first observations have no such case"
        )
    padded = np.insert(values, len(theirs), np.nan, place)
    return padded.take(places, place)
