"""Run an outside program for one member, in a folder of its own. This does not import torch."""

import io
import json
import os
import re
import shutil
import stat
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from torchrace import datafiles, storage
from torchrace.datafiles import Selection
from torchrace.errors import InputError, about
from torchrace.models.forms import UNKNOWN, Forms
from torchrace.models.guard import GRACE_SECONDS, guarded, was_told_to_end
from torchrace.models.layout import NO_INPUTS, Layout
from torchrace.models.outcomes import Outcome, attempt
from torchrace.models.templates import Template

LOG = "log.txt"
LOG_TAIL_BYTES = 2**20
COPIED_AT = 10**18
"""Copies get this date, in nanoseconds after 1970, to show later that the program has not touched
them."""


def weights_file(network: str) -> str:
    return f"{network}.npz"


def map_file(name: str) -> str:
    return f"{re.sub(r'[^A-Za-z0-9_.-]', '_', name)}.txt"


def map_text(values: NDArray[np.float64]) -> bytes:
    """A line for each row along the last axis, as MODFLOW's `OPEN/CLOSE` and NumPy read it."""
    np.savetxt(file := io.BytesIO(), values.reshape(-1, values.shape[-1]), "%.17g")
    return file.getvalue()


@dataclass
class Program:
    command: tuple[str, ...]
    # These are the content and the mode, by path within the member's folder.
    files: dict[str, tuple[bytes, int]]
    templates: dict[str, Template]  # They go by the path that each is written to.
    parameter_file: str
    # This is a file in the member's folder, or a function that reads that folder.
    output: Selection | Callable[[Path], Any]
    timeout: float
    retries: int = 0
    maps: tuple[str, ...] = ()  # Each of these parameters is written to a file of its name too.
    names: Layout | None = None
    forms: Forms = UNKNOWN
    inputs: Layout = NO_INPUTS
    starts_process: ClassVar[bool] = True
    time_limit = None  # It stops the program itself, after `timeout`.

    @cached_property
    def random(self) -> bool:
        seeded = any("seed" in template.variables() for template in self.templates.values())
        return seeded or any("{seed}" in argument for argument in self.command)

    def __call__(
        self, parameters: NDArray[np.float64], seed: int, stop: threading.Event | None = None
    ) -> Outcome:
        """Run in a temporary folder, as on a cluster's worker, and bring the log back."""
        with tempfile.TemporaryDirectory(prefix="torchrace-", ignore_cleanup_errors=True) as folder:
            return self.run_in(Path(folder), parameters, seed, stop or threading.Event())

    def run_in(
        self, folder: Path, parameters: NDArray[np.float64], seed: int, stop: threading.Event
    ) -> Outcome:
        outcome = self._attempt(folder, parameters, seed, stop)
        for _ in range(self.retries):
            if outcome.outputs is None and not stop.is_set():
                outcome = self._attempt(folder, parameters, seed, stop)
        return outcome

    def _attempt(
        self, folder: Path, parameters: NDArray[np.float64], seed: int, stop: threading.Event
    ) -> Outcome:
        try:
            self._prepare(folder, parameters, seed)
        except InputError as error:
            return Outcome(None, str(error))
        failure = self._execute(folder, seed, stop)
        outcome = Outcome(None, failure) if failure else attempt(partial(self._collect, folder))
        with (folder / LOG).open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - LOG_TAIL_BYTES))
            return outcome._replace(log=file.read().decode(errors="replace"))

    def _prepare(self, folder: Path, parameters: NDArray[np.float64], seed: int) -> None:
        shutil.rmtree(folder, ignore_errors=True)  # An interrupted attempt's output must not count.
        written = {self.parameter_file: (self._format(parameters).encode(), 0o644)}
        written |= self.decks(parameters, seed)
        named = self.names.split(parameters) if self.names else {}
        for name, network in self.names.networks.items() if self.names else ():
            weights = network(named[name]).state_dict()
            np.savez(file := io.BytesIO(), allow_pickle=False, **storage.as_arrays(weights))
            written[weights_file(name)] = file.getvalue(), 0o644
        for name in self.maps:
            written.setdefault(map_file(name), (map_text(named[name]), 0o644))
        for name, (content, mode) in (self.files | written).items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
            (folder / name).chmod(mode | stat.S_IWUSR)
            if name not in written:
                os.utime(folder / name, ns=(COPIED_AT, COPIED_AT))
        if isinstance(self.output, Selection):
            (folder / self.output.file).parent.mkdir(parents=True, exist_ok=True)

    def _values(self, parameters: NDArray[np.float64], seed: int) -> dict[str, Any]:
        """Python's own floats, which print with all their digits."""
        named = self._named(parameters)
        return {"seed": seed, "parameters": named} | named

    def _named(self, parameters: NDArray[np.float64]) -> dict[str, Any]:
        """A network is the name of its file. A case's inputs follow the parameters."""
        parameters, inputs = self.inputs.taken_off(parameters)
        parts = (self.names.split(parameters) if self.names else {"u": parameters}) | inputs
        named = {name: array.tolist() for name, array in parts.items()}
        return named | {k: weights_file(k) for k in (self.names.networks if self.names else ())}

    def decks(self, parameters: NDArray[np.float64], seed: int) -> dict[str, tuple[bytes, int]]:
        decks = {}
        for name, template in self.templates.items():
            with about(f"the template of {name}"):
                decks[name] = template.filled(self._values(parameters, seed)), template.mode
        return decks

    def try_templates(self, parameters: NDArray[np.float64]) -> None:
        for name, template in self.templates.items():
            with about(name):
                template.require_known(self._values(parameters, 0))

    def _collect(self, folder: Path) -> NDArray[np.float64]:
        # An old output among the copies must never pass for this run's.
        for copy in (folder / name for name in self.files):
            if copy.is_file() and copy.stat().st_mtime_ns == COPIED_AT:
                copy.unlink()
        if isinstance(self.output, Selection):
            outputs = self.forms.flat(
                self._read(self.output._replace(file=folder / self.output.file))
            )
        else:
            outputs = self.forms.flat(self.output(folder.resolve()))
        if not np.isfinite(outputs).any():
            raise InputError("the output holds no finite number")
        return outputs

    def _read(self, output: Selection) -> Any:
        """Where no column is named, groups take those of their own names."""
        grid = any(len(form.shape) > 1 or form.complex for form in self.forms.groups.values())
        try:
            return datafiles.read(output, (None,), grid=grid and "" in self.forms.groups)
        except InputError:
            if output.name is not None or "" in self.forms.groups or not output.file.is_file():
                raise
        return {
            name: datafiles.read(output._replace(name=name), (None,), grid=grid)
            for name in self.forms.groups
        }

    def _format(self, parameters: NDArray[np.float64]) -> str:
        if not self.parameter_file.endswith(".json"):
            numbers = (v for v in self._named(parameters).values() if not isinstance(v, str))
            return "".join(f"{v!r}\n" for part in numbers for v in np.ravel(part).tolist())
        if self.names is None and not self.inputs.size:
            return json.dumps(parameters.tolist())
        return json.dumps(self._named(parameters))

    def _execute(self, folder: Path, seed: int, stop: threading.Event) -> str:
        """Why the program failed, or nothing if it did not."""
        arguments = [
            argument.replace("{python}", sys.executable).replace("{seed}", str(seed))
            for argument in self.command
        ]
        if self.command[0] in self.files or self.command[0] in self.templates:
            arguments[0] = str(folder.resolve() / self.command[0])
        deadline, pause = time.monotonic() + self.timeout, 1e-4
        with (folder / LOG).open("wb") as log, ExitStack() as stack:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": subprocess.STDOUT}
            try:
                process = stack.enter_context(guarded(arguments, cwd=folder, **streams))
            except OSError as error:
                return f"cannot start {arguments[0]!r}: {error.strerror}"
            while process.poll() is None:
                if stop.is_set() or time.monotonic() > deadline:
                    return f"the program was stopped at its time limit of {self.timeout:g} s"
                time.sleep(pause := min(2 * pause, 0.005))
        if was_told_to_end(process.returncode):
            stop.wait(GRACE_SECONDS)  # Our own signal may follow, and then this is no failure.
        return f"the program ended with status {process.returncode}" if process.returncode else ""
