"""Write files whole or not at all, and keep arrays without pickle."""

import os
import uuid
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import platformdirs
from numpy.typing import NDArray

from torchrace.errors import RunError, log

Arrays = dict[str, NDArray[Any]]
_cache_holds = 0


def cache_folder() -> Path:
    return Path(os.environ.get("TORCHRACE_CACHE") or platformdirs.user_cache_dir("torchrace"))


@contextmanager
def cache_kept_as_is(wanted: bool = True) -> Iterator[None]:
    """Meanwhile no thread adds to the cache."""
    global _cache_holds
    _cache_holds += wanted
    try:
        yield
    finally:
        _cache_holds -= wanted


def cached(name: str, compute: Callable[[], Arrays]) -> Arrays:
    """`compute()`, or its earlier result. A damaged entry is computed again."""
    if arrays := read_arrays(path := cache_folder() / name):
        return arrays
    arrays = compute()
    try:
        if not _cache_holds:
            write_arrays(path, arrays)
    except RunError as error:
        log.warning("the result is not cached: %s", error)
    return arrays


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a full disk or a missing permission in plain words."""
    try:
        yield
    except OSError as error:
        raise RunError(
            f"cannot write {path}: {error.strerror or error}; what was saved before is intact"
        ) from None


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete and on the disk."""
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with temporary.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(path)
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()


def write_bytes(path: Path, content: bytes) -> None:
    with atomic(path) as file:
        file.write(content)


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with atomic(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def as_arrays(tensors: Mapping[str, Any]) -> Arrays:
    """A module's state. NumPy has no bfloat16, and a module's extra state need be no tensor."""
    kept = {name: part for name, part in tensors.items() if hasattr(part, "to_dense")}
    widened = {k: v.float() if "bfloat" in str(v.dtype) else v for k, v in kept.items()}
    return {name: part.to_dense().numpy(force=True) for name, part in widened.items()}


def read_arrays(path: Path) -> Arrays | None:
    """The arrays, or None if the file is missing or fails its checksums."""
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
            return dict(archive)
    except (OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile):
        return None
