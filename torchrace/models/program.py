"""Run an outside program for one member, in a folder of its own. This does not import torch."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchrace.datafiles import read_vector
from torchrace.errors import InputError
from torchrace.models.layout import Layout
from torchrace.models.outcomes import Outcome

LOG = "log.txt"
LOG_TAIL_BYTES = 2**20


@dataclass
class Program:
    command: tuple[str, ...]
    files: dict[str, tuple[bytes, int]]  # content and mode, by path within the member's folder
    parameter_file: str
    output_file: str
    timeout: float
    names: Layout | None = None

    @property
    def random(self) -> bool:
        return any("{seed}" in argument for argument in self.command)

    def __call__(self, parameters: NDArray[np.float64], seed: int) -> Outcome:
        """Run in a temporary folder, as on a cluster's worker, and bring the log back."""
        with tempfile.TemporaryDirectory(prefix="torchrace-", ignore_cleanup_errors=True) as folder:
            return self.run_in(Path(folder), parameters, seed, threading.Event())

    def run_in(
        self, folder: Path, parameters: NDArray[np.float64], seed: int, stop: threading.Event
    ) -> Outcome:
        shutil.rmtree(folder, ignore_errors=True)  # an interrupted attempt's output must not count
        folder.mkdir(parents=True, exist_ok=True)
        for name, (content, mode) in self.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
            (folder / name).chmod(mode)
        (folder / self.parameter_file).write_text(self._format(parameters), encoding="utf-8")
        error, outputs = self._execute(folder, seed, stop), None
        if not error:
            try:
                outputs = read_vector(folder / self.output_file)
            except InputError as unreadable:
                error = str(unreadable)
        if outputs is not None and not np.isfinite(outputs).any():
            error, outputs = f"{self.output_file} holds no finite number", None
        with (folder / LOG).open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - LOG_TAIL_BYTES))
            return Outcome(outputs, error, file.read().decode(errors="replace"))

    def _format(self, parameters: NDArray[np.float64]) -> str:
        if not self.parameter_file.endswith(".json"):
            return "".join(f"{value!r}\n" for value in parameters.tolist())
        if self.names is None:
            return json.dumps(parameters.tolist())
        return json.dumps({k: v.tolist() for k, v in self.names.split(parameters).items()})

    def _execute(self, folder: Path, seed: int, stop: threading.Event) -> str:
        """Why the program failed, or nothing if it did not."""
        arguments = [
            argument.replace("{python}", sys.executable).replace("{seed}", str(seed))
            for argument in self.command
        ]
        if self.command[0] in self.files:
            arguments[0] = str(folder.resolve() / self.command[0])
        with (folder / LOG).open("wb") as log:
            try:
                process = subprocess.Popen(
                    arguments,
                    cwd=folder,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=subprocess.STDOUT,
                    start_new_session=True,
                )
            except OSError as error:
                return f"cannot start {arguments[0]!r}: {error.strerror}"
        deadline = time.monotonic() + self.timeout
        try:
            while process.poll() is None:
                if stop.is_set() or time.monotonic() > deadline:
                    return f"the program was stopped at its time limit of {self.timeout:g} s"
                time.sleep(0.005)
        finally:
            _kill_with_children(process)
        return f"the program ended with status {process.returncode}" if process.returncode else ""


def _kill_with_children(process: subprocess.Popen[bytes]) -> None:
    with suppress(ProcessLookupError, PermissionError):
        if sys.platform == "win32":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()
