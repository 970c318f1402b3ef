"""An outside program as a model. Every member that succeeded is kept, and never run twice."""

import hashlib
import tempfile
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from torchrace import storage
from torchrace.models.members import MemberModel
from torchrace.models.outcomes import Job, Outcome
from torchrace.models.program import LOG, Program
from torchrace.models.workers import side_by_side

RECORD = "outcome.npz"


class CommandModel(MemberModel):
    runner: Program

    def decks(self, parameters: Tensor) -> dict[str, bytes]:
        self.runner.try_templates(parameters.numpy())
        return {name: deck for name, (deck, _) in self.runner.decks(parameters.numpy(), 0).items()}

    def outcomes(self, jobs: Sequence[Job]) -> Iterator[tuple[int, Outcome]]:
        if self.workspace:
            yield from self._outcomes_in(self.workspace, jobs)
            return
        with tempfile.TemporaryDirectory(prefix="torchrace-", ignore_cleanup_errors=True) as place:
            yield from self._outcomes_in(Path(place), jobs)

    def _outcomes_in(self, workspace: Path, jobs: Sequence[Job]) -> Iterator[tuple[int, Outcome]]:
        # A resumed run asks for the same numbers again, so they name the batch's folder.
        content = b"".join(values.tobytes() + b"%d" % seed for values, seed in jobs)
        batch = workspace / hashlib.sha256(content).hexdigest()[:16]
        folders = [batch / f"{index:04d}" for index in range(len(jobs))]
        waiting = []
        for index, folder in enumerate(folders):
            # A failure is not kept: the program may have been mended, or merely interrupted.
            if "outputs" in (kept := storage.read_arrays(folder / RECORD) or {}):
                yield index, Outcome(kept["outputs"])
            else:
                waiting.append(index)
        if self.mapper:
            for position, outcome in self.mapper(self.runner, [jobs[i] for i in waiting]):
                index = waiting[position]
                storage.write_bytes(folders[index] / LOG, outcome.log.encode())
                yield index, _keep(folders[index], outcome)
            return

        def run(index: int, stop: threading.Event) -> Outcome:
            outcome = self.runner.run_in(folders[index], *jobs[index], stop)
            interrupted = stop.is_set() and outcome.outputs is None
            return outcome if interrupted else _keep(folders[index], outcome)

        yield from side_by_side(run, waiting, self.workers)


def last_batch_failed(workspace: Path) -> bool:
    """Whether a member of the latest batch did."""
    batches = sorted(workspace.glob("*/"), key=lambda folder: folder.stat().st_mtime_ns)
    records = (
        storage.read_arrays(path) for batch in batches[-1:] for path in batch.glob(f"*/{RECORD}")
    )
    return any(record and "outputs" not in record for record in records)


def _keep(folder: Path, outcome: Outcome) -> Outcome:
    if outcome.outputs is not None:
        storage.write_arrays(folder / RECORD, {"outputs": outcome.outputs, "error": np.array("")})
        return outcome
    error = f"{outcome.log[-2000:].rstrip()}\n{outcome.error} (log: {folder / LOG})".lstrip()
    storage.write_arrays(folder / RECORD, {"error": np.array(error)})
    return Outcome(None, error)
