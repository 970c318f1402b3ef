"""Read an array of an expected shape from any supported file. Nothing is ever unpickled."""

import zipfile
import zlib
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchrace import limits
from torchrace.datafiles import bounds, documents, encoding, text, workbook
from torchrace.datafiles.labelled import Axis, Labelled, as_labels
from torchrace.datafiles.shapes import Shape, conform, fitted
from torchrace.datafiles.table import Request
from torchrace.errors import InputError, about, suggest

_OTHER_FORMATS = (".pkl", ".pickle", ".pt", ".pth", ".xls", ".ods", ".mat", ".h5")
_BINARY = (".npy", ".npz", ".nc", ".nc4")
_DAMAGE = (OSError, ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error)


class Selection(NamedTuple):
    file: Path
    # It names a table's column, an array of an .npz or JSON file, or a NetCDF variable.
    name: str | None = None
    sheet: str | None = None

    @property
    def is_table(self) -> bool:
        return self.file.suffix.lower() not in (*_BINARY, ".json")


def read(
    selection: Selection,
    shape: Shape,
    missing: tuple[str, ...] = (),
    grid: bool = False,
    side: str = "",
    dates: bool = False,
    texts: bool = False,
) -> Labelled:
    """`missing` lists texts that mean "no value". With `grid`, any shape will do.

    With a `side`, limits such as `<0.05` are allowed; see `bounds.resolved`. With `dates`, a
    table's column may hold those. For `texts`, see `Request`.
    """
    path, name, sheet = selection
    suffix, request = path.suffix.lower(), Request(shape, name, missing, grid, side, dates, texts)
    with about(path):
        if suffix in _OTHER_FORMATS:
            raise InputError("expected a .csv, .tsv, .txt, .xlsx, .json, .npy, .npz or .nc file")
        if suffix in (".xlsx", ".xlsm"):
            encoding.require_file(path, limits.TEXT_FILE_BYTES)
            return workbook.read_workbook(path, sheet, request)
        if sheet is not None:
            raise InputError("only a workbook has sheets")
        if suffix in _BINARY:
            found = _binary(path, name, dates)
            return found if found.values.dtype.kind == "M" and dates else shaped(found, shape, grid)
        content = encoding.decode(encoding.read_bytes(path, limits.TEXT_FILE_BYTES))
        if suffix == ".json":
            return shaped(documents.read_json(content, name, missing, side), shape, grid)
        return text.read_table(bounds.closed_up(content) if side else content, request)


def shaped(found: Labelled, shape: Shape, grid: bool) -> Labelled:
    """In float64 and the given shape. With `grid`, as it stands if it is complex or no vector."""
    values = found.values
    if grid and len(shape) == 2 and (values.ndim < 2 or not values.size):
        grid = False  # A vector is a single column.
    if (
        grid
        and values.size
        and (
            values.dtype.kind == "c"
            or (values.dtype.kind in "fiu" and fitted(values, (None,)) is None)
        )
    ):
        return replace(found, values=np.array(values, np.result_type(values, np.float64)))
    values, found = conform(values, shape), found.squeezed(len(shape))
    return Labelled(values, found.axes if found.values.shape == values.shape else ())


def _binary(path: Path, name: str | None, dates: bool) -> Labelled:
    encoding.require_file(path, limits.ARRAY_BYTES)
    try:
        of_numpy = {".npy": _npy, ".npz": _npz}.get(path.suffix.lower())
        return Labelled.of(of_numpy(path, name)) if of_numpy else _netcdf(path, name, dates)
    except InputError:
        raise
    except _DAMAGE as error:
        cause = "it holds pickled objects" if "bject" in str(error) else error
        raise InputError(f"expected a {path.suffix} file of numbers, but: {cause}") from None


def _npy(path: Path, name: str | None) -> NDArray[Any]:
    if name is not None:
        raise InputError("a .npy file holds one array, so it takes no `name`")
    return np.lib.format.open_memmap(path, mode="r")


def _npz(path: Path, name: str | None) -> NDArray[Any]:
    with zipfile.ZipFile(path) as archive:
        entries = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}
        entry = entries[_choose(name, entries)]
        _require_small(entry.file_size)
        with archive.open(entry) as file:
            return np.lib.format.read_array(file, allow_pickle=False)


def _netcdf(path: Path, name: str | None, dates: bool) -> Labelled:
    """Unlike xarray, netCDF4 also masks values that were never written or are out of range."""
    with netcdf_library().Dataset(path) as dataset:
        fields = [key for key in dataset.variables if key not in dataset.dimensions or key == name]
        variable = dataset[name := _choose(name, fields)]
        _require_small(8 * variable.size)
        if (
            dates
            and (times := _netcdf_axis(dataset, name).labels) is not None
            and times.dtype.kind == "M"
        ):
            return Labelled(times)
        values = np.ma.filled(np.ma.asarray(variable[...], np.float64), np.nan)
        return Labelled(values, tuple(_netcdf_axis(dataset, key) for key in variable.dimensions))


def _netcdf_axis(dataset: Any, name: str) -> Axis:
    if name not in dataset.variables or dataset[name].ndim != 1:
        return Axis(name)
    labels, units = np.asarray(dataset[name][:]), str(getattr(dataset[name], "units", ""))
    calendar = getattr(dataset[name], "calendar", "standard")
    with suppress(ValueError):  # Units without a start, and months, have no dates.
        labels = netcdf_library().num2date(labels, units, calendar)
    return Axis(name, as_labels(labels), firm=False)


def netcdf_library() -> Any:
    try:
        import netCDF4
    except ImportError:
        raise InputError("NetCDF needs the `netcdf` extra: pip install netCDF4") from None
    return netCDF4


def _choose(name: str | None, names: Collection[str]) -> str:
    if name is None and len(names) == 1:
        return next(iter(names))
    if name is None:
        raise InputError(f'it holds {list(names)}; pick one with {{ file = "...", name = "..." }}')
    if name not in names:
        raise InputError(f"it has no array {name!r}; {suggest(name, names)}")
    return name


def _require_small(size: int) -> None:
    if size > limits.ARRAY_BYTES:
        limit = limits.ARRAY_BYTES >> 30
        raise InputError(f"the array unpacks to {size / 2**30:,.1f} GB; the limit is {limit} GB")
