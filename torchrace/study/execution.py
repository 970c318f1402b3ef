"""Run a study's heats, here or on a cluster, with its listeners, and then write its report."""

import os
import shlex
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

from torchrace import storage
from torchrace.calibration.saved import STATE_DICT, SavedCalibration
from torchrace.cases.saved import SavedCases
from torchrace.engine import cluster
from torchrace.engine.driver import Driver, Listener
from torchrace.engine.executors import local_executor
from torchrace.engine.folder import RunFolder
from torchrace.engine.heat import HeatId
from torchrace.engine.plan import Plan
from torchrace.engine.receipts import Receipts
from torchrace.errors import log
from torchrace.recipe.build_prior import Progress
from torchrace.report.network_figures import LEARNED
from torchrace.report.opening import Run, open_run
from torchrace.report.progress import Watch
from torchrace.report.tensorboard import Board, show_maps, show_narrowing, show_networks
from torchrace.report.writing import write_report
from torchrace.study import following, stages
from torchrace.study.cases import fit_cases
from torchrace.study.learned import learned_functions
from torchrace.study.numerics import with_numerics_checked
from torchrace.study.signals import endings_interrupt
from torchrace.study.study import Study


def execute(study: Study, client: Any, watch: Watch | None) -> Run:
    folder = study.folder
    with _resumable(folder) if folder.on_disk else nullcontext():
        stages.go_on(study)
        _search(study, client, watch)
        while following.search_again(study):
            _search(study, client, watch)
        if error_bars := stages.error_bars(study):
            plan, heat = error_bars
            if not heat.finished:
                log.info("Measuring and checking the error bars")
                _drive(study, plan, client, [], [heat.id])
        return conclude(study)


def execute_cases(study: Study, client: Any, progress: Progress) -> SavedCases:
    with _resumable(study.folder) if study.folder.on_disk else nullcontext():
        return conclude_cases(study, fit_cases(study, client, progress))


def conclude_cases(study: Study, run: SavedCases) -> SavedCases:
    if study.folder.on_disk:
        if weights := study.fitted.state_dict(run.typical):
            storage.write_arrays(run.path / STATE_DICT, storage.as_arrays(weights))
        write_report(run)
    return run


def _search(study: Study, client: Any, watch: Watch | None) -> None:
    folder = study.folder
    with ExitStack() as stack:
        listeners: list[Listener] = [stack.enter_context(watch(folder))] if watch else []
        if folder.manifest["tensorboard"] and folder.on_disk:
            listeners.append(Board(folder))
        _drive(study, study.plan, client, listeners, folder.heat_ids())


def _drive(
    study: Study, plan: Plan, client: Any, listeners: list[Listener], order: list[HeatId]
) -> None:
    device = study.folder.manifest["device"]
    if client is None:
        # A search computes next to nothing between a round and its checkpoint.
        at_risk = plan is not study.plan and study.folder.on_disk and not study.problem.model.cheap
        receipts = Receipts(study.folder) if at_risk else None
        opening = local_executor(study.problem.to(device), plan, receipts)
    else:
        opening = cluster.executor(client, study.problem, plan, device)
    with opening as executor:
        Driver(plan, study.folder, executor, listeners, order).run()


def conclude(study: Study) -> Run:
    run = open_run(study.folder)
    if not (isinstance(run, SavedCalibration) and run.is_concluded):
        if study.problem.prior.has_functions:
            study.folder.write(LEARNED, learned_functions(study, run))
        if isinstance(run, SavedCalibration):
            runnable = run.manifest["kind"] != "campaign"
            run.store(with_numerics_checked(study, run.fits) if runnable else run.fits)
    if study.folder.on_disk:
        if isinstance(run, SavedCalibration) and (
            weights := study.fitted.state_dict(run.fit.parameters)
        ):
            storage.write_arrays(run.path / STATE_DICT, storage.as_arrays(weights))
        if run.manifest["tensorboard"]:
            show_networks(run)
            if isinstance(run, SavedCalibration):
                show_narrowing(run)
                show_maps(run)
        write_report(run)
    return run


@contextmanager
def _resumable(folder: RunFolder) -> Iterator[None]:
    """After a signal or any failure, say how to go on."""
    try:
        with endings_interrupt():
            yield
    except BaseException:
        command = shlex.join(["torchrace", "resume", os.fspath(folder.path)])
        log.warning("stopped early; finished work is saved. To go on: %s", command)
        raise
