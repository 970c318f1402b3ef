"""Open a run folder as the job that wrote it."""

from pathlib import Path

from torchrace.calibration.result import SavedCalibration
from torchrace.engine.folder import RunFolder
from torchrace.racing.result import SavedRace

Run = SavedRace | SavedCalibration


def open_run(path: Path) -> Run:
    return SavedRace(path) if RunFolder(path).manifest["kind"] == "race" else SavedCalibration(path)
