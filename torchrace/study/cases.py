"""Take a calibration of cases through its blocks: here, on a cluster, or by ask and tell."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.flags import Flag
from torchrace.calibration.stopping import CalibrationPolicy
from torchrace.cases.block import Rules, answered
from torchrace.cases.fits import Finished
from torchrace.cases.running import Job, fitted_at_once
from torchrace.cases.saved import SavedCases, load_block, save_block, spans
from torchrace.engine import cluster
from torchrace.engine.table import Rows, RunTable, row_type
from torchrace.errors import InputError, RunError
from torchrace.problem.problem import Problem, with_examples
from torchrace.study.case_sizes import dtype
from torchrace.study.study import Study

SAME_OUTPUTS = 1e-4
"""Stored outputs are those of this model if they differ by less than this share of their size."""


class Due(NamedTuple):
    """Runs that have to be made."""

    job: Job
    cases: Tensor  # [run]
    values: Tensor  # [run, n_u + k]


def _rules(study: Study, problem: Problem) -> Rules:
    assert study.cases and isinstance(policy := study.plan.policy, CalibrationPolicy)
    model, described = problem.model, study.folder.manifest["cases"]
    return Rules(
        plan=study.plan,
        cheap=described["cheap"],
        told=study.folder.manifest["kind"] == "campaign",
        random=model.random and model.runnable,
        dtype=dtype(study.inputs, problem),
        step=described["step"],
        width=with_examples(problem.kept, problem.prior.mean).shape[1] + problem.n_data,
        budget=policy.total_budget,
        uncertainty=policy.uncertainty,
        sampled_share=described["sampled_share"],
    )


def job_for(study: Study, span: slice, device: str = "cpu") -> Job:
    assert study.cases
    parts = [study.problem, study.cases.sharing, study.cases.data.part(span)]
    if device != "cpu":
        parts = trialwise.mapped(parts, lambda tensor: tensor.to(device))
    problem, sharing, data = parts
    return Job(problem, _rules(study, study.problem), sharing, data, span.start)  # type: ignore[arg-type]


def fit_cases(study: Study, client: Any, progress: Callable[[str, float], None]) -> SavedCases:
    folder, device, model = study.folder, study.folder.manifest["device"], study.problem.model
    waiting, every = _waiting(study), spans(study.folder.manifest)
    _require_same_model(study, [span for span in every if span not in waiting])
    progress(step := "Fitting the cases", 1 - len(waiting) / len(every))
    with cluster.running_members(client, model), torch.no_grad():
        blocks: Iterator[tuple[slice, Finished]]
        if client is not None and not model.by_member:
            jobs = (job_for(study, span) for span in waiting)
            blocks = zip(waiting, cluster.mapped(client, fitted_at_once, jobs, device), strict=True)
        elif folder.manifest["cases"]["keeps_runs"]:
            blocks = _with_runs_kept(study, waiting, device)
        else:
            blocks = ((span, fitted_at_once(job_for(study, span, device))) for span in waiting)
        for done, (span, finished) in enumerate(blocks, len(every) - len(waiting) + 1):
            if done == 1 and (finished.fits.flags & Flag.MODEL_FAILS.value).all():
                cause = model.first_error or "No run gave finite outputs."
                raise RunError(f"every run of the first cases failed. The first error:\n{cause}")
            save_block(folder, span, finished)
            progress(step, done / len(every))
    return SavedCases(folder, study.cases)


def _waiting(study: Study) -> list[slice]:
    return [span for span in spans(study.folder.manifest) if not load_block(study.folder, span)]


def _require_same_model(study: Study, done: list[slice]) -> None:
    """A model from Python has no file to compare, so one case's last run is made again."""
    if not done or not study.folder.manifest["cases"]["cheap"] or study.problem.model.random:
        return
    finished, job = load_block(study.folder, done[0]), job_for(study, done[0])
    assert finished
    rows = finished.fits.rmse.isfinite().nonzero()[:1, 0]
    fresh, stored = job.run(job.estimates(finished)[rows], 0), finished.fits.outputs[rows].double()
    if (fresh - stored).nan_to_num().norm() > SAME_OUTPUTS * stored.nan_to_num().norm():
        raise InputError(
            f"{study.folder.path}: the model gives other outputs than it did when this run began; "
            "pass the same one, or start a new run"
        )


def _with_runs_kept(
    study: Study, waiting: list[slice], device: str
) -> Iterator[tuple[slice, Finished]]:
    table = CaseTable(study.folder.runs)
    for span in waiting:
        fitting = table.fitting(job_for(study, span, device))
        yield span, answered(fitting, lambda due: due.job.run(due.values, due.job.rounds))


class CaseTable:
    """The table of runs, with each run's case. A fit that goes on is replayed from it."""

    def __init__(self, table: RunTable) -> None:
        self.table, rows = table, table.read()
        self.count, self.rounds = (0, 0) if rows is None else (len(rows), int(rows["round"][-1]))
        # The earlier rounds go by their first case and their length.
        self._earlier: dict[tuple[int, int], list[NDArray[Any]]] = defaultdict(list)
        for part in [] if rows is None else np.split(rows, np.diff(rows["round"]).nonzero()[0] + 1):
            self._earlier[int(part["case"][0]), len(part)].append(part)

    def fitting(self, job: Job) -> Generator[Due, Tensor, Finished]:
        """It yields the runs that the table lacks, and keeps their outputs before it uses them."""
        fitting, outputs = job.fit(), None
        while True:
            try:
                request = fitting.send(outputs)  # type: ignore[arg-type]
            except StopIteration as end:
                return job.concluded(end.value)
            cases = job.first + request.cases.repeat_interleave(request.u.shape[1])
            size, found = job.rules.plan.policy.batch_size or len(cases), []
            for part in zip(cases.split(size), job.values(request).split(size), strict=True):
                job.rounds += 1
                if (known := self._recalled(due := Due(job, *part))) is None:
                    self._keep(due, known := (yield due))
                found.append(known.to(cases.device))
            outputs = torch.cat(found).unflatten(0, request.u.shape[:2])

    def _recalled(self, due: Due) -> Tensor | None:
        candidates = self._earlier[int(due.cases[0]), len(due.cases)]
        values = due.values[:, : due.job.problem.n_unknowns].numpy(force=True)
        for index, rows in enumerate(candidates):
            # Another machine may round otherwise, and differences magnify that.
            close = np.allclose(rows["parameters"], values, 1e-8, 1e-10 * np.abs(values).max())
            if close and np.array_equal(rows["case"], due.cases.numpy(force=True)):
                # A model that failed throughout may have been mended since.
                again = rows["failed"].all() and not due.job.rules.told
                return None if again else torch.tensor(candidates.pop(index)["outputs"])
        return None

    def _keep(self, due: Due, outputs: Tensor) -> None:
        unknowns = due.job.problem.n_unknowns
        kind = [*row_type(unknowns, outputs.shape[1]).descr, ("case", "<i8")]
        rows = np.zeros(len(outputs), np.dtype([part for part in kind if part[0]], align=True))
        self.rounds += 1
        rows["round"], rows["case"] = self.rounds, due.cases.numpy(force=True)
        rows["parameters"] = due.values[:, :unknowns].numpy(force=True)
        rows["outputs"] = outputs.numpy(force=True)
        rows["failed"] = ~np.isfinite(rows["outputs"]).any(1)
        self.table.append([Rows(self.count, rows)])
        self.count += len(rows)


class ToldCases:
    """The cases of a campaign, as far as its batches have been told."""

    def __init__(self, study: Study) -> None:
        self.study, self._table = study, CaseTable(study.folder.runs)
        self._blocks = self._each_block()
        self.due = next(self._blocks, None)

    def _each_block(self) -> Generator[Due, Tensor, None]:
        for span in _waiting(self.study):
            finished = yield from self._table.fitting(job_for(self.study, span))
            save_block(self.study.folder, span, finished)

    @property
    def number(self) -> int:
        return self._table.rounds + 1

    def take(self, outputs: NDArray[np.float64]) -> None:
        try:
            self.due = self._blocks.send(torch.from_numpy(outputs))
        except StopIteration:
            self.due = None
