"""A race's costs in the layout of the CalibrationLeaderboard.jl benchmark."""

import tempfile
from pathlib import Path

import numpy as np

from torchrace import storage
from torchrace.datafiles.reading import netcdf_library
from torchrace.engine.record import Status
from torchrace.errors import InputError, log
from torchrace.racing.analysis import SavedRace
from torchrace.report.opening import Run


def write_leaderboard(run: Run, path: Path) -> None:
    """`metric` is NaN for a failure, a pruned size, and a size that a method did not run."""
    library = netcdf_library()
    if not isinstance(run, SavedRace) or not (board := run.board).scores:
        raise InputError(f"{run.path} holds no finished heats of a race")
    if run.partial:
        log.warning("%s", run.partial)
    sizes = sorted({score.ensemble_size for score in board.scores})
    # Julia reads the dimensions in reverse.
    coordinates = {
        "algorithm_type": np.array(board.labels, object),
        "rmse_target": np.array(run.targets, np.float64),
        "ensemble_size": np.array(sizes, np.float64),
        "random_seed": np.arange(run.manifest["trials"], dtype=np.int64),
    }
    metric = np.full([len(values) for values in coordinates.values()], np.nan)
    for s in (score for score in board.scores if not score.pruned):
        place = (
            board.labels.index(s.method),
            run.targets.index(s.target),
            sizes.index(s.ensemble_size),
        )
        reached = board.column(s, "status") == Status.REACHED
        metric[place] = np.where(reached, board.column(s, "cost"), np.nan)
    with tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch, "metric.nc")
        with library.Dataset(draft, "w") as dataset:
            for name, values in coordinates.items():
                dataset.createDimension(name, len(values))
                kind = str if values.dtype == object else values.dtype
                dataset.createVariable(name, kind, (name,))[:] = values
            dataset.createVariable("metric", np.float64, tuple(coordinates))[:] = metric
            dataset["metric"].description = "Forward runs to reach the target; NaN for a failure"
        storage.write_bytes(path, draft.read_bytes())
