"""Every run of a calibration, in one NumPy file that grows by appending."""

import io
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from torchrace import storage
from torchrace.errors import log

FILE = "runs.npy"
MEMORY_BYTES = 2**26
"""Without a run folder, a larger table moves to a temporary file that has no name."""
MAPPED_FROM_BYTES = 2**20
"""A smaller one is read as a copy, since mapping it would move it to such a file."""


def row_type(unknowns: int, outputs: int) -> np.dtype[Any]:
    """The parameters are in physical units, and the rounds count from one."""
    vectors = [("parameters", "<f8", (unknowns,)), ("outputs", "<f8", (outputs,))]
    return np.dtype([("round", "<i8"), ("failed", "?"), *vectors], align=True)


class Rows(NamedTuple):
    """Runs, and their place in the table. Runs that a resume repeats take the same place again."""

    first: int
    values: NDArray[Any]  # [row], of `row_type`


def _lost(count: int, kind: np.dtype[Any]) -> NDArray[Any]:
    rows = np.zeros(count, kind)
    rows["failed"], rows["parameters"], rows["outputs"] = True, np.nan, np.nan
    return rows


class RunTable:
    def __init__(self, folder: Path | None) -> None:
        self.path = folder and folder / FILE
        self._spool = tempfile.SpooledTemporaryFile(MEMORY_BYTES)  # noqa: SIM115
        self._spooled: tuple[np.dtype[Any], int, int] | None = None  # type, offset and count

    def __del__(self) -> None:
        self._spool.close()

    @contextmanager
    def _opened(self) -> Iterator[IO[bytes]]:
        if self.path:
            self.path.touch()
        with self.path.open("r+b") if self.path else nullcontext(self._spool) as file:
            yield file
            if self.path:
                file.flush()
                os.fsync(file.fileno())

    def append(self, batches: list[Rows]) -> None:
        """The header is written last, so a kill in between leaves the table as it was."""
        kind, count = batches[0].values.dtype, batches[-1].first + len(batches[-1].values)
        # NumPy pads the header, so its length does not depend on the count.
        described = {"descr": npy.dtype_to_descr(kind), "fortran_order": False, "shape": (count,)}
        npy.write_array_header_1_0(header := io.BytesIO(), described)
        with storage.writing(self.path or Path(FILE)), self._opened() as file:
            whole = max(0, file.seek(0, os.SEEK_END) - header.tell()) // kind.itemsize
            if lost := max(0, batches[0].first - whole):
                log.warning("%s was cut short; its %d lost runs count as failed", FILE, lost)
                batches = [Rows(whole, _lost(lost, kind)), *batches]
            for first, values in batches:
                file.seek(header.tell() + first * kind.itemsize)
                file.write(values.view(np.uint8).data)
            file.seek(0)
            file.write(header.getvalue())
        self._spooled = kind, header.tell(), count

    def clear(self) -> None:
        with storage.writing(self.path or Path(FILE)), self._opened() as file:
            file.truncate(0)
        self._spooled = None

    def read(self) -> NDArray[Any] | None:
        """`[run]` of `row_type`, mapped into memory; None if it is missing or damaged."""
        if self.path:
            try:
                table: NDArray[Any] = np.load(self.path, mmap_mode="r")
            except (OSError, ValueError, EOFError):
                return None
            return table
        if self._spooled is None:
            return None
        kind, offset, count = self._spooled
        if (size := count * kind.itemsize) > MAPPED_FROM_BYTES:
            return np.memmap(self._spool, kind, "r", offset, count)
        self._spool.seek(offset)
        return np.frombuffer(self._spool.read(size), kind)
