"""Run a study's heats, here or on a cluster, with its listeners, and then write its report."""

import os
import shlex
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from torchrace import storage
from torchrace.calibration.referee import FitReferee
from torchrace.calibration.result import STATE_DICT, SavedCalibration
from torchrace.calibration.revival import revived
from torchrace.engine import cluster
from torchrace.engine.driver import Driver, Listener
from torchrace.engine.executors import local_executor
from torchrace.engine.record import Status
from torchrace.errors import log
from torchrace.report.progress import Watch
from torchrace.report.saved import Run, open_run
from torchrace.report.tensorboard import Board
from torchrace.report.writing import write_report
from torchrace.study import upgrading
from torchrace.study.study import Study

_LIFTS = {  # the ending that each limit causes
    "budget": Status.BUDGET,
    "max_iterations": Status.MAX_ITERATIONS,
    "patience": Status.STALLED,
    "target": Status.REACHED,
}


def execute(study: Study, client: Any, watch: Watch | None) -> Run:
    folder, device = study.folder, study.folder.manifest["device"]
    with _resumable(folder.path):
        go_on(study)
        with ExitStack() as stack:
            listeners: list[Listener] = [stack.enter_context(watch(folder))] if watch else []
            if folder.manifest["tensorboard"]:
                listeners.append(Board(folder))
            if client is None:
                executor = local_executor(study.problem.to(device), study.plan)
            else:
                executor = cluster.executor(client, study.problem, study.plan, device)
            Driver(study.plan, folder, stack.enter_context(executor), listeners).run()
        return conclude(study)


def go_on(study: Study) -> None:
    """Ready a folder for more work: an ended calibration's limits may have been lifted."""
    folder, heats = study.folder, study.folder.load_heats(study.plan.referee.record_type)
    if isinstance(study.plan.referee, FitReferee):
        amended = folder.manifest.get("settings", {})
        reasons = {Status.DIVERGED} if folder.manifest["format"] > 1 else set()
        reasons.update(status for key, status in _LIFTS.items() if f"calibrate.{key}" in amended)
        for heat in heats.values():
            if again := revived(study.problem, study.plan, heat, reasons):
                upgrading.upgrade(folder)
                folder.save_heat(again)
    if len(heats) < len(folder.heat_ids()) or not all(heat.finished for heat in heats.values()):
        upgrading.upgrade(folder)


def conclude(study: Study) -> Run:
    run, module = open_run(study.folder.path), study.problem.model.module
    if module and isinstance(run, SavedCalibration):
        weights = module.state_dict(run.heat.record.physical[run.best])
        arrays = {name: tensor.cpu().numpy() for name, tensor in weights.items()}
        storage.write_arrays(run.path / STATE_DICT, arrays)
    write_report(run)
    return run


@contextmanager
def _resumable(path: Path) -> Iterator[None]:
    """Treat SIGTERM like Ctrl-C, and after any failure say how to go on."""
    in_main = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler) if in_main else None
    try:
        yield
    except BaseException:
        command = shlex.join(["torchrace", "resume", os.fspath(path)])
        log.warning("stopped early; finished work is saved. To go on: %s", command)
        raise
    finally:
        if in_main:
            signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)
