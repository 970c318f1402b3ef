"""Open a run folder as the job that wrote it."""

from pathlib import Path

from torchrace.calibration.saved import SavedCalibration
from torchrace.engine.folder import RunFolder
from torchrace.racing.result import SavedRace

Run = SavedRace | SavedCalibration


def open_run(place: Path | RunFolder) -> Run:
    folder = RunFolder(place) if isinstance(place, Path) else place
    return SavedRace(folder) if folder.manifest["kind"] == "race" else SavedCalibration(folder)
