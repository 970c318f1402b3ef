"""Calibration by `ask` and `tell`, for a model that the user runs in between.

Told outputs are saved first, and the state can always be replayed from them.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchrace import storage, tables
from torchrace.calibration.forecast import DEFAULT_COUNT, DEFAULT_NAME
from torchrace.calibration.record import FitRecord
from torchrace.calibration.saved import STATE_DICT, SavedCalibration
from torchrace.calibration.steps.heat import POSTERIOR_HEAT
from torchrace.cases.saved import SavedCases
from torchrace.engine.folder import RunFolder, replay_start, slug
from torchrace.engine.heat import Heat, HeatId
from torchrace.engine.loop import Loop
from torchrace.errors import InputError, RunError, about
from torchrace.kernels.dispatch import choose_device
from torchrace.migration import open_folder
from torchrace.models.program import map_text
from torchrace.recipe.opening import Keys, MethodLike, ModelLike, Place, drafted
from torchrace.recipe.saving import live_objects
from torchrace.report.tables import write_csv
from torchrace.report.tensorboard import Board
from torchrace.study import stages
from torchrace.study.case_results import CaseCalibration
from torchrace.study.cases import ToldCases
from torchrace.study.execution import conclude, conclude_cases
from torchrace.study.results import Calibration
from torchrace.study.study import Out, Study, draft_plan, reopened, started
from torchrace.study.telling import first_told, told_table
from torchrace.study.told_forecast import ToldForecast

_ALL_FAILED = (
    "every run failed; mend the model, and tell this batch again. If these parameters really make "
    "it fail, tell it with --force"
)


@dataclass(frozen=True)
class Batch:
    """Runs that are due, in physical units.

    Attributes:
        number: Counts from 1.
        values: `[row, n_u]`.
        parameters: The same by name, `[row, ...]`.
        tensors: The same on the campaign's device; those of a module have its precision.
        file: The same as CSV, in which a network or a map is the name of its file. None with
            `out=False`.
        networks: By name in `prior.networks`, a module for each row.
        cases: Among cases, the `[row]` number of each run's case; otherwise None.
        inputs: The `[row, ...]` inputs of those cases, by name.
    """

    number: int
    values: NDArray[np.float64]
    parameters: dict[str, NDArray[np.float64]]
    tensors: dict[str, Tensor]
    file: Path | None
    networks: dict[str, list[nn.Module]]
    cases: NDArray[np.int64] | None = None
    inputs: dict[str, NDArray[np.float64]] = field(default_factory=dict)


class Campaign:
    """A calibration of a model that you run yourself: `start`, then `ask` and `tell` in turn.

    Args:
        folder: That of a campaign that has begun. It has all state, so any process can go on.
        settings: As for `resume`.
    """

    def __init__(self, folder: Place | None, settings: Keys = None) -> None:
        self.folder, self._settings = None if folder is None else Path(folder), settings
        self._held: _Progress | _CaseProgress | None = None  # Without a folder, it is held here.
        self._device: torch.device | None = None

    @classmethod
    def start(
        cls,
        recipe: Place | None = None,
        *,
        model: ModelLike = None,
        prior: tables.Prior | Keys = None,
        data: tables.Data | Keys = None,
        cases: tables.Cases | Keys = None,
        runs: tables.Runs | Place | Keys = None,
        initial_state: tables.InitialState | Keys = None,
        parameterization: tables.Parameterization | Keys = None,
        positions: tables.Positions | Keys = None,
        calibrate: tables.Calibrate | Keys = None,
        race: tables.Race | Keys = None,
        methods: Sequence[MethodLike] | None = None,
        report: tables.Report | Keys = None,
        description: str | None = None,
        batch_size: int | None = None,
        out: Out = None,
        device: str | None = None,
        settings: Keys = None,
    ) -> "Campaign":
        """Begin one. The arguments are those of `calibrate`, but the `model` is never run.

        A module names the unknowns. `device` is that of `Batch.tensors`; by default the module's.
        """
        if recipe is None and model is None:
            model = tables.External()
        if batch_size is not None:
            settings = {"calibrate.batch_size": batch_size, **(settings or {})}
        draft = drafted(dict(locals()))
        draft_plan(draft, "campaign")
        with started(draft, "campaign", out, "cpu", lambda *_: None) as study:
            campaign = cls(None if out is False else study.folder.path, live_objects(study.recipe))
            campaign._held = _progress(study) if out is False else None
            campaign._device = choose_device(device) if device else None
        return campaign

    def ask(self) -> Batch | None:
        """The runs that are due, the same ones until they are told; None once it has ended."""
        with self._opened() as opened:
            if (progress := _due(opened)) is None:
                return None
            study, file = progress.study, None
            prior, fitted = study.problem.prior, study.fitted
            values, cases = progress.values, progress.cases
            copies = [fitted.networks(row) for row in values] if prior.networks else []
            networks = {name: [member[name] for member in copies] for name in prior.networks}
            if self.folder:
                file = study.folder.path / progress.file
                _write_batch(file, study, values, networks, cases)
            named = fitted.tensors(values)
            tensors = {name: part.to(self._device, copy=True) for name, part in named.items()}
            array = values.numpy().copy()
            batch = Batch(
                progress.number, array, prior.layout.split(array), tensors, file, networks
            )
            if cases is None or not study.cases:
                return batch
            inputs = {name: part[cases].numpy() for name, part in study.cases.data.inputs.items()}
            return replace(batch, cases=cases.numpy(), inputs=inputs)

    def tell(self, batch: Batch | int, outputs: Any, force: bool = False) -> None:
        """Hand back the `outputs` of a `batch`, or of the batch of that number.

        They are a `[row, n_d]` tensor, array or file, with NaN in the rows of failed runs. `force`
        takes a batch in which every run failed.
        """
        number = batch.number if isinstance(batch, Batch) else batch
        with self._opened() as opened:
            if (progress := _due(opened)) is None:
                raise InputError("this campaign has ended, so it takes no more outputs")
            if number != progress.number:
                cause = "was told already" if 0 < number < progress.number else "was not asked for"
                raise InputError(f"batch {number} {cause}; batch {progress.number} is due")
            with about(f"batch {number}"):
                if progress.study.problem.forms.unsized:
                    progress = self._sized(progress.study, outputs, len(progress.values))
                table = progress.checked(outputs, force)
            progress.take(table)

    def _sized(self, study: Study, outputs: Any, rows: int) -> "_Progress | _CaseProgress":
        """The first outputs show the shapes of the groups without observations."""
        forms = study.problem.forms.sized_by(first_told(outputs, rows))
        told_table(outputs, rows, forms)
        study.take_forms(forms)
        progress = _progress(study)
        self._held = self._held and progress
        return progress

    def forecast(self, count: int = DEFAULT_COUNT, seed: int = 0, name: str = DEFAULT_NAME) -> None:
        """Make runs at so many draws from the posterior due, once the calibration has ended.

        `ask` and `tell` them as before, with outputs of any shape. The report then shows them under
        the `name`, and `result().forecast(count, seed)` gives them.
        """
        with self._opened() as progress:
            if not progress.finished:
                raise InputError(f"the calibration has not ended; batch {progress.number} is due")
            study = progress.study
            if isinstance(progress, _Progress):
                progress.save()
            run = (
                SavedCases(study.folder, study.cases)
                if study.cases
                else SavedCalibration(study.folder)
            )
            ToldForecast.begin(study, run, count, seed, name, progress.number)

    def result(self) -> Any:
        """The estimate so far, as `calibrate` gives it; at the end, with its error bars."""
        if self.folder and not self._settings:
            folder = open_folder(self.folder)
            # There is no module to build.
            if not folder.read(STATE_DICT) or not folder.manifest["copies"]:
                if "cases" in folder.manifest:
                    return CaseCalibration._of(SavedCases(folder), None)
                return Calibration._of(SavedCalibration(folder), None)
        with self._opened() as progress:
            study = progress.study
            if isinstance(progress, _CaseProgress):
                return CaseCalibration._of(SavedCases(study.folder, study.cases), study)
            progress.save()
            return Calibration._of(SavedCalibration(study.folder), study)

    @contextmanager
    def _opened(self) -> Iterator["_Progress | _CaseProgress"]:
        if self._held:
            with torch.no_grad():
                yield self._held
            return
        assert self.folder
        with reopened(self.folder, self._settings) as study, torch.no_grad():
            if study.folder.manifest["kind"] != "campaign":
                raise InputError(f"{self.folder} was not started by `ask`; use `torchrace resume`")
            yield _progress(study)


def _due(
    progress: "_Progress | _CaseProgress",
) -> "_Progress | _CaseProgress | ToldForecast | None":
    return ToldForecast.due_in(progress.study) if progress.finished else progress


def _progress(study: Study) -> "_Progress | _CaseProgress":
    if study.cases:
        return _CaseProgress(study)
    if study.folder.manifest.get("settings"):
        stages.go_on(study, mended=False)
    (progress := _Progress(study)).catch_up()
    return progress


def _write_batch(
    file: Path,
    study: Study,
    values: Tensor,
    networks: dict[str, list[nn.Module]],
    cases: Tensor | None,
) -> None:
    prior = study.problem.prior
    rows, labels = values[:, prior.listed].tolist(), prior.layout.labels()
    for name, modules in networks.items():
        for index, (row, module) in enumerate(zip(rows, modules, strict=True), 1):
            row.append(f"{slug(name)}-{index:04d}.npz")
            storage.write_arrays(file.with_name(row[-1]), storage.as_arrays(module.state_dict()))
    for name in prior.fields:
        for index, (row, each) in enumerate(
            zip(rows, prior.layout.split(values)[name], strict=True), 1
        ):
            row.append(f"{slug(name)}-{index:04d}.txt")
            storage.write_bytes(file.with_name(row[-1]), map_text(each.numpy()))
    header = [*(labels[index] for index in prior.listed), *networks, *prior.fields]
    if study.cases and cases is not None:
        header.append("case")
        for row, name in zip(rows, study.cases.names(cases.tolist()), strict=True):
            row.append(name)
    write_csv(file, header, rows)


def _file(number: int, name: str = "told.npz") -> str:
    return f"batches/{number:04d}/{name}"


def _saved_or_restarted(folder: RunFolder, identity: HeatId) -> Heat[FitRecord] | None:
    heat = folder.load_heat(identity, FitRecord)
    if heat is None and (arrays := folder.read(replay_start(identity))):
        folder.save_heat(heat := Heat.from_arrays(arrays, FitRecord))
    return heat


class _Progress:
    """The heat that is under way: the search, and then the error bars."""

    cases = None

    def __init__(self, study: Study) -> None:
        self.study, (identity,) = study, study.folder.heat_ids()
        heat = _saved_or_restarted(study.folder, identity)
        _saved_or_restarted(study.folder, POSTERIOR_HEAT)
        self.loop = Loop(study.problem, study.plan, heat or identity)
        self.searching, self.unsaved = True, False
        self._advance()

    def _advance(self) -> None:
        if self.searching and self.loop.heat.finished:
            self.save()
            if error_bars := stages.error_bars(self.study):
                self.loop, self.searching = Loop(self.study.problem, *error_bars), False
        # The points may take several batches, and these are the outputs so far.
        self.told: list[Tensor] = []
        self.points = self.loop.estimates() if self.loop.heat.finished else self.loop.ask()

    @property
    def number(self) -> int:
        heat = self.loop.heat
        return (heat.record.batches or heat.iteration) + len(self.told) + 1

    @property
    def file(self) -> str:
        return _file(self.number, "parameters.csv")

    @property
    def due(self) -> Tensor:
        """The `[row, n_u]` points of the next batch."""
        return self.points[sum(map(len, self.told)) :][: self.loop.policy.batch_size]

    @property
    def finished(self) -> bool:
        return self.loop.heat.finished

    @property
    def values(self) -> Tensor:
        return self.study.problem.prior.to_physical(self.due)

    def take(self, table: NDArray[np.float64]) -> None:
        self.study.folder.write(_file(self.number), {"outputs": table})
        self.catch_up()

    def checked(self, outputs: Any, force: bool) -> NDArray[np.float64]:
        problem = self.study.problem
        table = told_table(outputs, len(self.due), problem.model.forms)
        # A search that takes one step at a time has to hear that a step failed.
        stepping = self.number > 1 and not self.loop.checking
        given = np.isfinite(table[:, problem.errors.present.numpy()])
        usable = 2 * given.sum(1) >= problem.n_data
        if not (force or stepping or usable.any()):
            raise InputError(_ALL_FAILED)
        before = (self.study.folder.read(_file(self.number - 1)) or {}).get("outputs", ())
        varied = np.ptp(np.nan_to_num(table), 0).any()
        if np.array_equal(table, before, equal_nan=True) and varied and not force:
            raise InputError("these are the outputs of the batch before it")
        return table

    def catch_up(self) -> None:
        """Apply every batch that was told."""
        folder, first = self.study.folder, self.number
        while not self.loop.heat.finished and (told := folder.read(_file(number := self.number))):
            if len(told["outputs"]) != len(self.due):
                raise RunError(
                    f"{folder.path / _file(number, '')} does not fit the saved state; "
                    "restore heats/ from a copy"
                )
            self.told.append(torch.tensor(told["outputs"]))
            if len(self.due):
                continue
            self.loop.tell(self.points, torch.cat(self.told))
            self.loop.heat.record.batches, self.unsaved = number, True
            self._advance()
        if folder.on_disk and self.number > first:
            self.save()
            if self.loop.heat.finished:
                conclude(self.study)

    def save(self) -> None:
        if self.unsaved:
            folder, self.unsaved = self.study.folder, False
            folder.save_heat(self.loop.snapshot())
            if folder.on_disk and folder.manifest["tensorboard"] and self.searching:
                Board(folder).heat_changed(self.loop.heat)


class _CaseProgress(ToldCases):
    """The same for cases, whose told outputs go straight into the table of runs."""

    @property
    def finished(self) -> bool:
        return self.due is None

    @property
    def file(self) -> str:
        return _file(self.number, "parameters.csv")

    @property
    def values(self) -> Tensor:
        assert self.due
        return self.due.values[:, : self.study.problem.n_unknowns]

    @property
    def cases(self) -> Tensor | None:
        return self.due.cases if self.due else None

    def checked(self, outputs: Any, force: bool) -> NDArray[np.float64]:
        table = told_table(outputs, len(self.values), self.study.problem.model.forms)
        if self.number == 1 and not (force or np.isfinite(table).any()):
            raise InputError(_ALL_FAILED)
        return table

    def take(self, outputs: NDArray[np.float64]) -> None:
        super().take(outputs)
        if self.finished:
            conclude_cases(self.study, SavedCases(self.study.folder, self.study.cases))
