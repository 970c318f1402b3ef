"""Open a run folder as the job that wrote it."""

from pathlib import Path

from torchrace.calibration.saved import SavedCalibration
from torchrace.cases.saved import SavedCases
from torchrace.engine.folder import RunFolder
from torchrace.migration import open_folder
from torchrace.racing.analysis import SavedRace

Run = SavedRace | SavedCalibration
Opened = Run | SavedCases


def open_any(place: Path | RunFolder) -> Opened:
    folder = open_folder(place) if isinstance(place, Path) else place
    return SavedCases(folder) if "cases" in folder.manifest else open_run(folder)


def open_run(place: Path | RunFolder) -> Run:
    folder = open_folder(place) if isinstance(place, Path) else place
    return SavedRace(folder) if folder.manifest["kind"] == "race" else SavedCalibration(folder)
