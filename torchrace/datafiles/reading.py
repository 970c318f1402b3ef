"""Read an array of an expected shape from any supported file. Nothing is ever unpickled."""

import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrace import limits
from torchrace.datafiles import encoding, text
from torchrace.datafiles.shapes import Array, Shape, conform
from torchrace.errors import InputError, about, suggest

_OTHER_FORMATS = (".pkl", ".pickle", ".pt", ".pth", ".xls", ".xlsx", ".mat", ".json", ".h5")


def read_array(path: Path, shape: Shape, name: str | None = None) -> Array:
    """`name` picks a column of a table, an array of an `.npz`, or a NetCDF variable."""
    suffix = path.suffix.lower()
    with about(path):
        if suffix in _OTHER_FORMATS:
            raise InputError("expected a .npy, .npz, .csv, .tsv, .txt or .nc file")
        if suffix not in (".npy", ".npz", ".nc", ".nc4"):
            content = encoding.read_bytes(path, limits.TEXT_FILE_BYTES)
            return text.read_table(encoding.decode(content, legacy=True), shape, name)
        encoding.require_file(path, limits.ARRAY_BYTES)
        reader = {".npy": _npy, ".npz": _npz}.get(suffix, _netcdf)
        try:
            return conform(reader(path, name), shape)
        except InputError:
            raise
        except (
            OSError,
            ValueError,
            EOFError,
            MemoryError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            cause = "it holds pickled objects" if "bject" in str(error) else error
            raise InputError(f"expected a {suffix} file of numbers, but: {cause}") from None


def read_vector(path: Path) -> Array:
    return read_array(path, (None,))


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


def _netcdf(path: Path, name: str | None) -> NDArray[Any]:
    with netcdf_library().Dataset(path) as dataset:
        fields = [key for key in dataset.variables if key not in dataset.dimensions]
        variable = dataset[_choose(name, fields)]
        _require_small(8 * variable.size)
        return np.ma.filled(np.ma.asarray(variable[...], np.float64), np.nan)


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
