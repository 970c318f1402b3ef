"""Calibration by `ask` and `tell`, for a model that the user runs in between.

A batch holds the checks of the last update and the next ensembles together, so that an iteration
waits in a queue once. Told outputs are saved first, and the state can always be replayed from them.
"""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrace import storage
from torchrace.calibration.record import FitRecord
from torchrace.calibration.referee import FitReferee
from torchrace.calibration.result import Calibration
from torchrace.calibration.saved import SavedCalibration
from torchrace.engine.folder import RunFolder
from torchrace.engine.loop import Loop
from torchrace.errors import InputError, RunError, about
from torchrace.recipe import loading
from torchrace.recipe.build import Draft
from torchrace.report import tables
from torchrace.report.tensorboard import Board
from torchrace.study import stages, upgrading
from torchrace.study.execution import conclude
from torchrace.study.study import Study, draft_plan, reopened, started
from torchrace.study.telling import told_table


@dataclass(frozen=True)
class Batch:
    number: int
    values: NDArray[np.float64]  # [row, n_u], in physical units
    parameters: dict[str, NDArray[np.float64]]  # the same by name, [row, ...]
    file: Path  # the same as CSV


class Campaign:
    """A calibration whose whole state is in its folder, so any process can take the next step."""

    def __init__(self, folder: str | os.PathLike[str], settings: Mapping[str, Any] | None = None):
        self.folder, self._settings = Path(folder), settings

    @classmethod
    def start(
        cls,
        recipe: str | os.PathLike[str] | None = None,
        *,
        out: str | os.PathLike[str] | None = None,
        settings: Mapping[str, Any] | None = None,
        **tables: Any,
    ) -> "Campaign":
        if recipe is None:
            tables.setdefault("model", {"kind": "external"})
        source = loading.load(recipe, tables, settings)
        draft, path = Draft(source), Path(out) if out else None
        draft_plan(draft, "campaign")
        with started(draft, "campaign", source.name, path, "cpu", lambda *_: None) as study:
            return cls(study.folder.path)

    def ask(self) -> Batch | None:
        """The runs that are due, the same ones until they are told; None once it has ended."""
        with self._opened() as turn:
            if turn.loop.heat.finished:
                return None
            prior, file = turn.study.problem.prior, turn.folder() / "parameters.csv"
            values = prior.to_physical(turn.points()).numpy()
            tables.write_csv(file, prior.layout.labels(), values.tolist())
            return Batch(turn.number, values, prior.layout.split(values), file)

    def tell(self, batch: Batch | int, outputs: Any, force: bool = False) -> None:
        """`outputs` is a `[row, n_d]` array or file, with NaN in the rows of failed runs.

        `force` takes a batch in which every run failed.
        """
        number = batch.number if isinstance(batch, Batch) else batch
        with self._opened() as turn:
            if turn.loop.heat.finished:
                raise InputError(f"{self.folder} has ended, so it takes no more outputs")
            if number != turn.number:
                cause = "was told already" if 0 < number < turn.number else "was not asked for"
                raise InputError(f"batch {number} {cause}; batch {turn.number} is due")
            with about(f"batch {number}"):
                table = turn.checked(outputs, force)
            upgrading.upgrade(turn.study.folder)
            storage.write_arrays(turn.folder() / "told.npz", {"outputs": table})
            turn.catch_up()

    def result(self) -> Calibration:
        return SavedCalibration(RunFolder(self.folder)).result

    @contextmanager
    def _opened(self) -> Iterator["_Turn"]:
        with reopened(self.folder, self._settings) as study, torch.no_grad():
            if study.folder.manifest["kind"] != "campaign":
                raise InputError(f"{self.folder} was not started by `ask`; use `torchrace resume`")
            if study.folder.manifest.get("settings"):
                stages.go_on(study, mended=False)
            turn = _Turn(study)
            turn.catch_up()
            yield turn


class _Turn:
    def __init__(self, study: Study) -> None:
        (identity,) = study.folder.heat_ids()
        self.study, self.released = study, upgrading.released_iterations(study.folder)
        saved = study.folder.load_heats(FitRecord).get(identity, identity)
        self.loop = Loop(study.problem, study.plan, saved)
        self.appraising = False
        self._choose_referee()
        self._appraise()

    def _appraise(self) -> None:
        """Once the search has ended and is saved, the batches are those of the error bars."""
        if self.loop.heat.finished and (appraisal := stages.appraisal(self.study)):
            self.loop, self.appraising = Loop(self.study.problem, *appraisal), True

    def _choose_referee(self) -> None:
        if self.appraising:
            return
        referee, table = self.study.plan.referee, self.study.recipe.calibrate
        assert isinstance(referee, FitReferee)
        old = self.number <= self.released
        self.loop.referee = upgrading.released_referee(referee, table) if old else referee

    @property
    def number(self) -> int:
        heat = self.loop.heat
        return (heat.record.batches or heat.iteration) + 1

    def folder(self, earlier: int = 0) -> Path:
        return self.study.folder.path / "batches" / f"{self.number - earlier:04d}"

    @property
    def _checking(self) -> bool:
        """Whether the last update has yet to be scored."""
        return len(self.loop.heat.history) < self.loop.heat.iteration

    def _going_on(self) -> Tensor:
        """The `[active]` restarts that need another ensemble unless their check ends them."""
        going = self.loop.everyone()
        if self._checking:
            for due, _ in self.loop.referee.endings(self.loop, self.loop.unchecked()):
                going &= ~due
        return going

    def points(self) -> Tensor:
        """`[row, n_u]` in Gaussian coordinates: the checks, then the ensembles."""
        members = self.loop.ask(self._going_on())
        return torch.cat([self.loop.estimates(), members]) if self._checking else members

    def checked(self, outputs: Any, force: bool) -> NDArray[np.float64]:
        problem = self.study.problem
        table = told_table(outputs, len(self.points()), problem.model.forms)
        # A search that takes one step at a time has to hear that a step failed.
        stepping = self.number > 1 and not self._checking
        if not (
            force
            or stepping
            or (2 * np.isfinite(table[:, problem.present]).sum(1) >= problem.n_data).any()
        ):
            raise InputError(
                "every run failed; mend the model, and tell this batch again. If these parameters "
                "really make it fail, tell it with --force"
            )
        before = storage.read_arrays(self.folder(1) / "told.npz") or {}
        if (
            np.array_equal(table, before.get("outputs", ()), equal_nan=True)
            and np.ptp(table, 0).any()
        ):
            raise InputError("these are the outputs of the batch before it")
        return table

    def catch_up(self) -> None:
        """Apply every batch that was told, and save."""
        folder, changed = self.study.folder, False
        while self._replay():
            upgrading.upgrade(folder)
            folder.save_heat(self.loop.snapshot())
            if folder.manifest["tensorboard"] and not self.appraising:
                Board(folder).heat_changed(self.loop.heat)
            changed = True
            if not self.appraising:
                self._appraise()
        if changed and self.loop.heat.finished:
            conclude(self.study)

    def _replay(self) -> bool:
        """Apply the batches that this heat has yet to hear, and say whether there were any."""
        first = self.number
        while not self.loop.heat.finished and (
            told := storage.read_arrays(self.folder() / "told.npz")
        ):
            if len(told["outputs"]) != len(self.points()):
                raise RunError(
                    f"{self.folder()} does not fit the saved state; restore heats/ from a copy"
                )
            self._apply(torch.from_numpy(told["outputs"]))
        return self.number > first

    def _apply(self, outputs: Tensor) -> None:
        loop, heat, last_released = self.loop, self.loop.heat, self.number == self.released
        number, going = self.number, self._going_on()
        owners = heat.active.repeat_interleave(loop.wanted().sum(1) * going)
        checks = len(outputs) - len(owners)
        if last_released and not self.appraising and going.all():
            loop.referee = replace(loop.referee, targets=self.study.plan.referee.targets)
        if self._checking:
            loop.check(outputs[:checks])
        needed = torch.isin(owners, heat.active)
        vain = owners[~needed]  # run in vain, but paid for
        heat.record.total_runs[:, 0] += vain.bincount(minlength=heat.id.trials)
        if not heat.finished:
            loop.tell(outputs[checks:][needed])
        heat.record.batches = number
        self._choose_referee()
        if self._checking and not heat.finished and not loop.unchecked().any():
            loop.check(outputs[:0])
