"""NetCDF files of a race's costs, of a fit's draws, and of the fits of cases."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrace import storage
from torchrace.calibration.saved import SavedCalibration
from torchrace.cases.posterior import CasePosterior
from torchrace.cases.saved import SavedCases
from torchrace.datafiles.reading import netcdf_library
from torchrace.engine.record import Status
from torchrace.errors import InputError, log
from torchrace.racing.analysis import SavedRace
from torchrace.report import case_summary
from torchrace.report.opening import Opened, Run

DRAWS = 1000


def export(run: Opened, path: Path) -> None:
    if run.partial:
        log.warning("%s", run.partial)
    if isinstance(run, SavedCases):
        write_cases(run, path)
    elif isinstance(run, SavedCalibration):
        write_draws(run, path)
    else:
        write_leaderboard(run, path)


@contextmanager
def _dataset(path: Path) -> Iterator[Any]:
    with tempfile.TemporaryDirectory() as scratch:
        with netcdf_library().Dataset(draft := Path(scratch, "draft.nc"), "w") as dataset:
            yield dataset
        storage.write_bytes(path, draft.read_bytes())


def _add(dataset: Any, name: str, dimensions: tuple[str, ...], values: NDArray[Any]) -> None:
    name = name.replace("/", "_")  # NetCDF would take it for a path.
    while name in dataset.variables:
        name += "_"
    if values.dtype.kind == "M":
        _add(dataset, name, dimensions, (values - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
        dataset[name].units = "seconds since 1970-01-01"
        return
    text = values.dtype.kind in "OU"
    values = values.astype(object if text else np.int8 if values.dtype == bool else values.dtype)
    dataset.createVariable(name, str if text else values.dtype, dimensions)[...] = values


def write_cases(run: SavedCases, path: Path) -> None:
    """The columns of `cases.csv` on the cases' own dimensions, and what they have in common."""
    form = run.cases.form
    names = tuple(axis.name.replace("/", "_") or "case" for axis in form.axes) or ("case",)
    with _dataset(path) as dataset:
        for name, size in zip(names, form.shape, strict=True):
            dataset.createDimension(name, size)
        for name, axis in zip(names, form.axes, strict=False):
            if axis.labels is not None:
                _add(dataset, name, (name,), axis.labels)
        for name, values in case_summary.columns(run).items():
            _add(dataset, name, names, run.cases.shaped(values))
        common = [(case_summary.shared_rows(run), ("", "_sd", "_low", "_high"))]
        pooled: Any = case_summary.population(run, CasePosterior(run))
        for rows, suffixes in (*common, (pooled, ("_population_mean", "_population_sd"))):
            for name, *numbers in rows:
                for suffix, value in zip(suffixes, numbers, strict=True):
                    _add(dataset, name + suffix, (), np.array(value))


def write_draws(run: SavedCalibration, path: Path) -> None:
    """Each parameter's draws, and a map's coordinates. Members are written as they are."""
    if not run.heats or not run.posterior:
        raise InputError(f"{run.path} has no error bars, so there are no draws to write")
    draws = run.ensemble if run.fit.ensemble else run.posterior.draws(DRAWS).numpy()
    with _dataset(path) as dataset:
        dataset.createDimension("draw", len(draws))
        for name, values in run.layout.split(draws).items():
            axes = [f"{name}_{axis}".replace("/", "_") for axis in range(values.ndim - 1)]
            for axis, side in zip(axes, values.shape[1:], strict=True):
                dataset.createDimension(axis, side)
            _add(dataset, name, ("draw", *axes), values)
            if (field := run.setup.prior.fields.get(name)) is None:
                continue
            if field.torus and field.torus.shape.tolist() == list(values.shape[1:]):
                for axis, step in zip(axes, field.torus.spacing.tolist(), strict=True):
                    _add(
                        dataset,
                        axis,
                        (axis,),
                        step * (np.arange(len(dataset.dimensions[axis])) + 0.5),
                    )
            else:
                for index, column in enumerate(field.positions.T.numpy()):
                    _add(
                        dataset,
                        f"{name}_position_{index}",
                        tuple(axes),
                        column.reshape(values.shape[1:]),
                    )


def write_leaderboard(run: Run, path: Path) -> None:
    """In the layout of the CalibrationLeaderboard.jl benchmark.

    `metric` is NaN for a failure, a pruned size, and a size that a method did not run.
    """
    if not isinstance(run, SavedRace) or not (board := run.board).scores:
        raise InputError(f"{run.path} holds no finished heats of a race")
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
    with _dataset(path) as dataset:
        for name, values in coordinates.items():
            dataset.createDimension(name, len(values))
            _add(dataset, name, (name,), values)
        _add(dataset, "metric", tuple(coordinates), metric)
        dataset["metric"].description = "Forward runs to reach the target; NaN for a failure"
