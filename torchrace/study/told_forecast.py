"""The forecast of a campaign: runs at draws, which the user makes between `ask` and `tell`."""

from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrace.calibration.forecast import FOLDER, Forecast, file_of
from torchrace.errors import InputError
from torchrace.models.forms import Forms
from torchrace.report.opening import open_any
from torchrace.report.writing import write_report
from torchrace.study.forecasting import Fitted, drawn
from torchrace.study.study import Study
from torchrace.study.telling import first_told, told_table

DUE = "forecast_due.npz"


class ToldForecast:
    """It is the progress of a campaign that has ended, until all of its runs have been told."""

    finished = False

    def __init__(self, study: Study, saved: dict[str, NDArray[Any]]) -> None:
        self.study, self._saved, self.number = study, saved, int(saved["number"])
        self._forms = Forms.from_arrays(saved)
        self._flat = saved["parameters"].reshape(-1, saved["parameters"].shape[-1])
        self._rows = np.flatnonzero(np.isfinite(self._flat).all(1))
        self._due = self._rows[len(saved["told"]) :][: study.plan.policy.batch_size]

    @staticmethod
    def begin(study: Study, run: Fitted, count: int, seed: int, name: str, number: int) -> None:
        """Its first batch gets this `number`."""
        file_of(name, "")
        facts = {"name": name, "number": number, "fit_runs": run.total_runs, "told": []}
        arrays = {key: np.array(value) for key, value in facts.items()}
        arrays["parameters"] = drawn(run, count, seed).numpy()
        study.folder.write(DUE, arrays | study.problem.forms.to_arrays())

    @classmethod
    def due_in(cls, study: Study) -> Self | None:
        saved = study.folder.read(DUE)
        return cls(study, saved) if saved else None

    @property
    def file(self) -> str:
        return f"{FOLDER}/{self._saved['name']}/{self.number:04d}/parameters.csv"

    @property
    def values(self) -> Tensor:
        return torch.from_numpy(self._flat[self._due])

    @property
    def cases(self) -> Tensor | None:
        count = self._saved["parameters"].shape[1]
        return torch.from_numpy(self._due % count) if self.study.cases else None

    def checked(self, outputs: Any, force: bool) -> NDArray[np.float64]:
        """The first batch may have any shape, since the user may have run another scenario."""
        if not len(self._saved["told"]):
            self._forms = self._forms.suited_to(first_told(outputs, len(self._due)))
        table = told_table(outputs, len(self._due), self._forms)
        if not (force or np.isfinite(table).any()):
            raise InputError("every run failed; tell this batch again, or tell it with --force")
        return table

    def take(self, table: NDArray[np.float64]) -> None:
        saved, folder = self._saved, self.study.folder
        told = np.concatenate([saved["told"].reshape(-1, self._forms.size), table])
        if len(told) < len(self._rows):
            kept = {key: array for key, array in saved.items() if not key.startswith("forms")}
            changes = {"told": told, "number": np.array(self.number + 1)}
            folder.write(DUE, kept | changes | self._forms.to_arrays())
            return
        outputs = np.full((len(self._flat), self._forms.size), np.nan)
        outputs[self._rows] = told
        outputs = outputs.reshape(*saved["parameters"].shape[:2], -1)
        forecast = Forecast(saved["parameters"], outputs, self._forms, int(saved["fit_runs"]))
        forecast.save(folder, str(saved["name"]))
        folder.remove(DUE)
        if folder.on_disk:
            write_report(open_any(folder))
