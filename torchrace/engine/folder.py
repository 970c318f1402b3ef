"""The run folder on disk. `docs/run-folder.md` describes the format."""

import hashlib
import json
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import filelock

from torchrace import storage
from torchrace.engine import table
from torchrace.engine.heat import Heat, HeatId, R
from torchrace.engine.table import RunTable
from torchrace.errors import InputError, RunError, log

FORMAT = 5
MANIFEST = "manifest.json"
RESULT = "fit.npz"
"""This holds what was concluded from the heats and the settings, so it goes when they change."""
_LOCK = ".lock"


def slug(text: str) -> str:
    """Users' text as one safe part of a path. Texts that differ, even by case, stay apart."""
    safe = re.sub(r"[^a-z0-9_]+", "-", text.lower()).strip("-")[:40]
    return (
        safe if safe == text else f"{safe or 'x'}-{hashlib.sha256(text.encode()).hexdigest()[:6]}"
    )


def heat_file(heat: HeatId) -> str:
    return f"heats/{slug(heat.label)}-{heat.members}-{heat.first_trial}.npz"


def replay_start(heat: HeatId) -> str:
    """A campaign's heat is replayed from this file if there is one, and else from its beginning."""
    return "batches/start.npz" if heat.members else "batches/start-of-steps.npz"


def safe_name(name: str) -> str:
    """A recipe's name as one readable part of a path."""
    return re.sub(r"[^A-Za-z0-9_]+", "-", name).strip("-")[:60] or "run"


def require_unused(path: Path) -> None:
    """Files of a run that was killed before its manifest existed do not count as a run."""
    try:
        names = {entry.name for entry in path.iterdir()} if path.exists() else set()
    except OSError as error:
        raise InputError(f"--out {path}: {error.strerror}") from None
    if MANIFEST in names:
        raise InputError(
            f"{path} holds a run already; choose another --out, or: torchrace resume {path}"
        )
    if names and _LOCK not in names:
        raise InputError(f"{path} is not empty; choose another --out")


class RunFolder:
    """Without a path, it is held in memory."""

    def __init__(self, path: Path | None) -> None:
        self.on_disk = path is not None
        self._given = path or Path()
        self._absolute = self._given.absolute()
        self._held: dict[str, storage.Arrays] = {}  # These files, by name, are not on the disk.
        self._staged = False  # They and the manifest are waiting for the next write.
        # These are the last few heats that were saved; without a disk, they are all of them.
        self._latest: dict[HeatId, Heat[Any]] = {}

    @property
    def path(self) -> Path:
        """As it was given, unless a model has changed the working directory since."""
        try:
            return self._given if self._given.absolute() == self._absolute else self._absolute
        except FileNotFoundError:  # It has deleted that directory too.
            return self._absolute

    @cached_property
    def runs(self) -> RunTable:
        return RunTable(self._absolute if self.on_disk else None)

    @classmethod
    def reserve(cls, out: Path | None, name: str) -> "RunFolder":
        """Make `out`, or a new folder under `runs`."""
        stem = f"{safe_name(name)}-{time.strftime('%Y%m%d-%H%M%S')}"
        path, repeat = out or Path("runs", stem), 1
        while True:
            try:
                path.mkdir(parents=True, exist_ok=out is not None)
                return cls(path)
            except OSError as error:
                if out or not path.is_dir():
                    raise InputError(f"cannot make the folder {path}: {error.strerror}") from None
                repeat += 1
                path = Path("runs", f"{stem}-{repeat}")

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Be the only writer. The system drops the lock when its process dies."""
        if not self.on_disk:
            yield
            return
        lock = filelock.FileLock(self._absolute / _LOCK)
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            remedy = f"; if none is, as after a kill, delete {self.path / _LOCK}"
            soft = isinstance(lock, filelock.SoftFileLock)
            raise RunError(
                f"another torchrace process is writing {self.path}{remedy if soft else ''}"
            ) from None
        except OSError as error:
            raise RunError(f"cannot write {self.path}: {error.strerror}") from None
        try:
            for folder in (self.path, self.path / "heats"):
                for leftover in folder.glob(".*.tmp"):
                    leftover.unlink()
            yield
        finally:
            lock.release()

    @cached_property
    def manifest(self) -> dict[str, Any]:
        path = self.path / MANIFEST
        if not os.path.isfile(path):
            raise InputError(f"{self.path} is not a run folder: it has no {MANIFEST}")
        try:
            manifest: dict[str, Any] = json.loads(path.read_bytes())
            newer = manifest["format"] > FORMAT
            if not newer:
                [HeatId(*heat) for heat in manifest["heats"]]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged: {error!r}") from None
        if newer:
            raise InputError(
                f"{self.path} has format version {manifest['format']}, and this torchrace reads "
                f"up to {FORMAT}; upgrade torchrace to open it"
            )
        return manifest

    def begin(self, manifest: dict[str, Any]) -> None:
        """Go by this manifest before it is written, without what an unfinished set-up has left."""
        self.manifest = {"format": FORMAT} | manifest
        for name in (table.FILE, *(f"heats/{stem}.npz" for stem in self.stems("heats"))):
            self.remove(name)

    def stage(self, manifest: dict[str, Any], files: dict[str, storage.Arrays]) -> None:
        """Read these in place of what the disk has, and write them once anything else changes."""
        self.manifest, self._held, self._staged = manifest, files, True

    def _flush(self) -> None:
        if self._staged:
            self._write_manifest(self.manifest)

    def keep_result(self, arrays: storage.Arrays) -> None:
        """A folder that is only being read again stays as it is on the disk."""
        if self._staged:
            self._held[RESULT] = arrays
        else:
            self.write(RESULT, arrays)

    def remove(self, name: str) -> None:
        self._held.pop(name, None)
        if self.on_disk and (path := self.path / name).exists():
            self._flush()
            with storage.writing(path):
                path.unlink()

    def write_manifest(self, manifest: dict[str, Any]) -> None:
        """Written last: a folder that has a manifest has everything that resuming needs."""
        self.remove(RESULT)
        self._write_manifest(manifest)

    def _write_manifest(self, manifest: dict[str, Any]) -> None:
        text = json.dumps({"format": FORMAT} | manifest | {"format": FORMAT}, indent=1)
        if self.on_disk:
            for name, arrays in self._held.items():
                storage.write_arrays(self.path / name, arrays)
            storage.write_bytes(self.path / MANIFEST, f"{text}\n".encode())
            self._held, self._staged = {}, False
        self.manifest = json.loads(text)

    def read(self, name: str) -> storage.Arrays | None:
        """None if the file is missing or damaged."""
        if name in self._held or not self.on_disk:
            return self._held.get(name)
        return storage.read_arrays(self.path / name)

    def write(self, name: str, arrays: storage.Arrays) -> None:
        if self.on_disk:
            self._flush()
            storage.write_arrays(self.path / name, arrays)
        else:
            self._held[name] = arrays

    def stems(self, folder: str) -> list[str]:
        """The names of the files of arrays in this folder, without their ending."""
        paths = (self.path / folder).glob("*.npz") if self.on_disk else map(Path, self._held)
        return sorted(path.stem for path in paths if path.parent.name == folder)

    def arrays(self, name: str) -> storage.Arrays:
        if (arrays := self.read(name)) is None:
            raise InputError(f"{self.path / name} is missing or damaged")
        return arrays

    def heat_ids(self) -> list[HeatId]:
        return [HeatId(*heat) for heat in self.manifest["heats"]]

    def save_heat(self, heat: Heat) -> None:
        """Its runs go first, so that the table never lacks one that a saved heat has counted."""
        self.remove(RESULT)
        if heat.new_runs:
            self._flush()
            self.runs.append(heat.new_runs)
            heat.new_runs = []
        if self.on_disk:
            self.write(heat_file(heat.id), heat.to_arrays())
            self._latest = dict(list(self._latest.items())[-1:])
        self._latest[heat.id] = heat

    def load_heat(self, identity: HeatId, record_type: type[R]) -> Heat[R] | None:
        """A damaged one counts as not started."""
        if identity in self._latest or not self.on_disk:
            return self._latest.get(identity)
        if arrays := self.read(heat_file(identity)):
            return Heat.from_arrays(arrays, record_type)
        if (path := self.path / heat_file(identity)).exists():
            log.warning("%s is damaged, so that heat has to run again", path)
        return None

    def load_heats(self, record_type: type[R]) -> dict[HeatId, Heat[R]]:
        """Those of the manifest that were saved, in running order."""
        heats = (self.load_heat(identity, record_type) for identity in self.heat_ids())
        return {heat.id: heat for heat in heats if heat}

    def drop_heat(self, identity: HeatId) -> None:
        self._latest.pop(identity, None)
        self.remove(RESULT)
        self.remove(heat_file(identity))
