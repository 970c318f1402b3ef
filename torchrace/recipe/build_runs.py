"""`[runs]`: finished runs, from files, arrays, labelled tables or an earlier run folder."""

import math
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrace import tables
from torchrace.datafiles import Labelled
from torchrace.datafiles.labelled import Axis, positions, shown, warn_unmatched
from torchrace.datafiles.table import INDEX_TITLES
from torchrace.engine.folder import RunFolder
from torchrace.errors import InputError, suggest
from torchrace.models.forms import Form, Forms
from torchrace.models.layout import Layout
from torchrace.recipe.inputs import Inputs

ANY = (None, None)


class Finished(NamedTuple):
    layout: Layout
    forms: Forms
    parameters: Tensor  # [run, n_u], in physical units
    outputs: Tensor  # [run, n_d]; a failed run has NaN.


class _Columns(NamedTuple):
    by_name: dict[str, np.ndarray]  # Each is `[run]`, or `[run, ...]` for a parameter with a shape.
    rows: Axis
    named: bool = True


def finished(
    inputs: Inputs, table: tables.Runs, layout: Layout | None, forms: Forms | None
) -> Finished:
    """Without a `layout` or `forms`, the table's own columns give them."""
    if table.folder is not None:
        with inputs.about("runs"):
            columns, outputs = _of_folder(Path(table.folder))
    else:
        outputs = _outputs(inputs, table, forms)
        columns = _parameters(inputs, table, layout, next(iter(outputs.values())).axes[:1])
    layout = layout or Layout({name: column.shape[1:] for name, column in columns.by_name.items()})
    with inputs.about("runs.parameters"):
        parameters = inputs.checked(_in_order(columns, layout))
    with inputs.about("runs.outputs"):
        outputs = {
            name: _by_row(group, columns.rows, len(parameters)) for name, group in outputs.items()
        }
        forms = forms or Forms({name: Form.of(_row(group, 0)) for name, group in outputs.items()})
        return Finished(layout, forms, parameters, _flat(outputs, forms))


def first_outputs(inputs: Inputs) -> Any:
    """Those of the first run in `[runs]`, by group if they come in groups."""
    assert (table := inputs.recipe.runs)
    with inputs.about("runs"):
        found = _of_folder(Path(table.folder))[1] if table.folder is not None else None
    first = {name: _row(each, 0) for name, each in (found or _outputs(inputs, table, None)).items()}
    return first.get("", first)


def _of_folder(path: Path) -> tuple[_Columns, dict[str, Labelled]]:
    folder = RunFolder(path)
    if folder.manifest["format"] < 4 or (rows := folder.runs.read()) is None:
        raise InputError(f"{path} has no table of runs; a race keeps none, nor did early releases")
    saved = folder.arrays("problem.npz")
    layout, forms = Layout.from_json(str(saved["layout"])), Forms.from_arrays(saved)
    outputs = {
        name: Labelled(
            form.shaped(rows["outputs"][:, span]), (Axis(), *form.axes) if form.axes else ()
        )
        for (name, form), span in zip(forms.groups.items(), forms.slices().values(), strict=True)
    }
    return _Columns(layout.split(np.array(rows["parameters"])), Axis()), outputs


def _is_file(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, Mapping) and "file" in value)


def _outputs(inputs: Inputs, table: tables.Runs, forms: Forms | None) -> dict[str, Labelled]:
    """By group, `[run, ...]`."""
    value, found = table.outputs, {}
    grouped = isinstance(value, Mapping) and not _is_file(value)
    for name, given in (value if grouped else {"": value}).items():
        key, form = f"runs.outputs.{name}".rstrip("."), forms and forms.groups.get(name)
        size = form.size if form else forms.size if forms and not grouped else None
        # The expected width settles whether a first column of numbers names the runs.
        for width in (size + 1, size) if size and _is_file(given) else ():
            with suppress(InputError):
                read = inputs.labelled(key, given, (None, width), table.missing)
                found[name] = read if width == size else _numbered(read)
                break
        else:
            try:
                found[name] = inputs.labelled(key, _numeric(given), ANY, table.missing, grid=True)
            except InputError:
                titles = form.axes[0].labels if form and len(form.axes) == 1 else None
                if titles is None or titles.dtype.kind != "U" or not _is_file(given):
                    raise
                columns = _read_columns(inputs, key, given, titles.tolist(), table, "")
                values = np.column_stack(list(columns.by_name.values()))
                found[name] = Labelled(values, (columns.rows, Axis("", titles)))
    return found


def _numeric(value: Any) -> Any:
    """A frame without its columns of names, dates and notes. Anything else stays as it is."""
    if not hasattr(value, "select_dtypes"):
        return value
    return value.infer_objects().select_dtypes(
        exclude=["string", "category", "datetime", "datetimetz"]
    )


def _read_columns(
    inputs: Inputs, key: str, file: Any, names: list[str], table: tables.Runs, numbering: str
) -> _Columns:
    """Read one by one, they may stand among any others, those of text too.

    The column called `numbering` numbers the runs. pandas saves its index without a name.
    """
    source = {"file": file} if isinstance(file, str) else dict(file)

    def column(name: str) -> Labelled:
        return inputs.labelled(key, source | {"name": name}, (None,), table.missing)

    found = {name: column(name) for name in names}
    rows = (found[names[0]].axes or (Axis(),))[0]
    for title in (numbering,) if numbering else INDEX_TITLES:
        with suppress(InputError):
            rows = Axis("", column(title).values)
    return _Columns({name: part.values for name, part in found.items()}, rows)


def _numbered(read: Labelled) -> Labelled:
    """The first column as the rows' labels. Its title becomes the name of their axis."""
    numbers, titles = read.values[:, 0], read.axes[1].labels if read.axes else None
    if (numbers != numbers.round()).any() or len(np.unique(numbers)) < len(numbers):
        raise InputError("the first column does not number the runs")
    across = Axis() if titles is None else read.axes[1]._replace(labels=titles[1:])
    return Labelled(
        read.values[:, 1:], (Axis("" if titles is None else str(titles[0]), numbers), across)
    )


def _parameters(
    inputs: Inputs, table: tables.Runs, layout: Layout | None, rows: tuple[Axis, ...]
) -> _Columns:
    key, value = "runs.parameters", table.parameters
    if _is_file(value) and layout:
        with suppress(InputError):
            numbering = rows[0].name if rows else ""
            return _read_columns(inputs, key, value, layout.labels(), table, numbering)
    if hasattr(value, "columns"):
        value = {
            str(name): value[name] for name in value.columns if value[name].dtype.kind in "fiub"
        }
    if isinstance(value, Mapping) and not _is_file(value):
        with inputs.about(key):
            found = {name: Labelled.of(given) for name, given in value.items()}
            if len({part.values.shape[:1] for part in found.values()} - {()}) != 1:
                raise InputError("expected columns of numbers, with a value for each run")
            axis = next((part.axes[0] for part in found.values() if part.axes), Axis())
            columns = {
                k: _by_row(v, axis, len(v.values)).values if v.axes else v.values
                for k, v in found.items()
            }
        return _Columns(columns, axis, "0" not in found)
    read = inputs.labelled(key, value, ANY, table.missing)
    down, across = read.axes or (Axis(), Axis())
    if across.labels is None or across.labels.dtype.kind != "U":
        return _Columns({"u": read.values}, down, named=False)
    return _Columns(dict(zip(map(str, across.labels), read.values.T, strict=True)), down)


def _in_order(columns: _Columns, layout: Layout) -> np.ndarray:
    given, labels = columns.by_name, layout.labels()
    names = labels if all(label in given for label in labels) else list(layout.shapes)
    if absent := [name for name in names if name not in given]:
        if columns.named and list(layout.shapes) != ["u"]:
            raise InputError(f"there is no column {absent[0]!r}; {suggest(absent[0], given)}")
        names = list(given)
    values = np.column_stack([given[name].reshape(len(given[name]), -1) for name in names])
    if values.dtype.kind not in "fiub" or values.shape[1] != layout.size:
        raise InputError(f"expected {layout.size} columns of numbers, got {values.shape[1]}")
    return values.astype(np.float64)


def _names(axis: Axis) -> np.ndarray:
    """As text, since a file's run "7" is a frame's run 7."""
    return np.array([] if axis.labels is None else list(map(shown, axis.labels)), str)


def _go_by_names(wanted: np.ndarray, given: np.ndarray) -> bool:
    """Whether rows are matched by these names. A count from zero may be incidental."""
    if not (len(wanted) and len(given)) or np.array_equal(wanted, given):
        return False
    counts = [np.array_equal(each, np.arange(len(each)).astype(str)) for each in (wanted, given)]
    if any(counts):
        # Outputs that were counted anew, after failed runs were dropped, have lost their names.
        shifted = len(wanted) == len(given) or counts[1]
        return bool(np.isin(wanted, given).all() or (np.isin(given, wanted).all() and not shifted))
    if not (shared := np.isin(wanted, given).any()):
        warn_unmatched("the rows of the runs' outputs", str(wanted[0]), str(given[0]))
    return bool(shared)


def _by_row(outputs: Labelled, rows: Axis, count: int) -> Labelled:
    """In the order of the parameters' rows. A run that has no row of outputs has failed."""
    values, axes = outputs.values, outputs.axes
    if rows.name and rows.name in (names := [axis.name for axis in axes]):
        first = names.index(rows.name)
        values, axes = (
            np.moveaxis(values, first, 0),
            (axes[first], *axes[:first], *axes[first + 1 :]),
        )
    if axes and _go_by_names(wanted := _names(rows), given := _names(axes[0])):
        present = np.isin(wanted, given)
        places = positions(Axis("", wanted[present]), Axis("", given), "the rows")
        ordered = np.full((count, *values.shape[1:]), math.nan, np.result_type(values, float))
        ordered[present] = values if places is None else values[places]
        values = ordered
    if len(values) != count:
        raise InputError(f"expected {count} rows, one for each run, got {len(values)}")
    return Labelled(values, axes)


def _row(outputs: Labelled, index: int) -> Labelled:
    return Labelled(outputs.values[index, ...], outputs.axes[1:])


def _flat(outputs: dict[str, Labelled], forms: Forms) -> Tensor:
    if "" in forms.groups and "" not in outputs:
        if len(outputs) > 1:
            raise InputError(f"they come in groups, {list(outputs)}, but the observations do not")
        outputs = {"": next(iter(outputs.values()))}
    rows = []
    for index in range(len(next(iter(outputs.values())).values)):
        by_group = {name: _row(group, index) for name, group in outputs.items()}
        rows.append(forms.flat(by_group.get("", by_group)))
        if len(rows[-1]) != forms.size:
            raise InputError(f"expected {forms.size} outputs in each row, got {len(rows[-1])}")
    flat = torch.from_numpy(np.stack(rows))
    return flat.where(flat.isfinite(), math.nan)
