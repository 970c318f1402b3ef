"""The CSV files of a run folder."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchrace import storage
from torchrace.calibration.forecast import file_of
from torchrace.calibration.posterior.distribution import MOST_COMPARED, Posterior
from torchrace.calibration.saved import SavedCalibration, spread
from torchrace.cases.posterior import CasePosterior
from torchrace.cases.saved import SavedCases
from torchrace.engine.record import Status
from torchrace.racing.analysis import SavedRace
from torchrace.racing.scoring import Contestant, Score, Scoreboard
from torchrace.report import case_summary, forecasts, groups, summaries
from torchrace.report.fit_summary import LEVEL, bound_names
from torchrace.report.opening import Opened

TRIAL_KEYS = ["method", "ensemble_size", "trial"]
ROWS_AT_ONCE = 10_000
"""So many cases become Python's numbers at a time, which take four times the memory."""


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with storage.atomic(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)
        text.detach()  # This flushes it, and leaves the file open.


def _cell(value: Any) -> Any:
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # Otherwise a spreadsheet would run it as a formula.
    return "" if isinstance(value, float) and math.isnan(value) else value


def write_tables(run: Opened) -> None:
    if not isinstance(run, SavedRace):
        _write_forecasts(run)
    if isinstance(run, SavedCases):
        _write_cases(run)
        return
    board = (
        Scoreboard(run.heats, run.targets, run.manifest["trials"])
        if isinstance(run, SavedCalibration)
        else run.board
    )
    listed, labels = run.setup.prior.listed, run.layout.labels()
    contestants, names = board.contestants.values(), [labels[index] for index in listed]
    header = [*TRIAL_KEYS, "target", "status", "iterations", "cost", "total_runs", "rmse"]
    header += ["verified_rmse"] if run.manifest["verify"] else []
    rows = (row[: len(header)] for c in contestants for row in _trials(c, run.targets))
    write_csv(run.path / "trials.csv", header, rows)
    estimates = (
        [c.label, c.members, trial, rmse, *c.record.physical[trial, listed].tolist()]
        for c in contestants
        for trial, rmse in enumerate(c.record.rmse.tolist())
    )
    write_csv(run.path / "estimates.csv", [*TRIAL_KEYS, "rmse", *names], estimates)
    if isinstance(run, SavedRace):
        header = [field.name for field in fields(Score)]
        write_csv(run.path / "summary.csv", header, map(astuple, run.board.scores))
        if scores := summaries.derivative_scores(run):
            write_csv(run.path / "lm.csv", summaries.DerivativeScore._fields, scores)
    elif run.heats:
        _write_calibration(run, names)


def _trials(contestant: Contestant, targets: Sequence[float]) -> Iterator[list[Any]]:
    keys = ("status", "iterations", "cost", "total_runs", "target_rmse", "verified_rmse")
    columns = [getattr(contestant.record, key).tolist() for key in keys]
    for trial, by_key in enumerate(zip(*columns, strict=True)):
        for target, status, *figures in zip(targets, *by_key, strict=True):
            name = Status(status).name.lower()
            yield [contestant.label, contestant.members, trial, target, name, *figures]


def _write_warnings(run: Opened) -> None:
    text = "".join(f"{warning}\n" for warning in summaries.warnings(run))
    storage.write_bytes(run.path / "warnings.txt", text.encode())


def _write_forecasts(run: forecasts.Fitted) -> None:
    """That of the groups without observations goes beside `fit.csv`."""
    for name, band in forecasts.bands(run).items():
        file = "forecast.csv" if name == forecasts.OF_THE_FIT else file_of(name, ".csv")
        write_csv(run.path / file, forecasts.header(run), band.rows(run))


def _write_cases(run: SavedCases) -> None:
    columns, names = case_summary.columns(run), run.cases.names()
    rows = (
        row
        for part in (
            slice(first, first + ROWS_AT_ONCE) for first in range(0, len(names), ROWS_AT_ONCE)
        )
        for row in zip(
            names[part], *(each[part].tolist() for each in columns.values()), strict=True
        )
    )
    write_csv(run.path / "cases.csv", ["case", *columns], rows)
    if shared := case_summary.shared_rows(run):
        write_csv(run.path / "shared.csv", ["name", "estimate", "sd", "low", "high"], shared)
    if pooled := case_summary.population(run, CasePosterior(run)):
        write_csv(run.path / "population.csv", ["name", "mean", "sd"], pooled)
    _write_warnings(run)


def _write_calibration(run: SavedCalibration, names: list[str]) -> None:
    heat, best, listed = run.heat, run.best, run.setup.prior.listed
    ensemble = run.ensemble[:, listed]
    width = "uncertainty" if run.spread_is_uncertainty else "spread"
    columns = names, heat.record.physical[best, listed].tolist(), spread(ensemble).tolist()
    write_csv(run.path / "parameters.csv", ["name", "estimate", width], zip(*columns, strict=True))
    if run.fit.ensemble:  # A row of a million numbers is of no use as text.
        storage.write_arrays(run.path / "members.npz", run.layout.split(run.ensemble))
    write_csv(run.path / "ensemble.csv", names, (member.tolist() for member in ensemble))
    fit = run.problem["observations"], run.noise_sd, heat.record.outputs[best], run.output_sd
    header = ["observation", "noise_sd", "model", "model_sd"]
    rows = map(np.ndarray.tolist, np.column_stack(fit))
    if not run.setup.forms.plain:
        header += ["group", "label"]
        rows = map(lambda row, place: [*row, place.group, place.label], rows, run.setup.places)
    write_csv(run.path / "fit.csv", header, rows)
    _write_warnings(run)
    if run.posterior:
        _write_posterior(run, run.posterior, names)
        write_csv(run.path / "groups.csv", groups.GroupRow._fields, groups.rows(run))
    else:
        for name in ("posterior.csv", "correlation.csv", "groups.csv"):  # They are outdated.
            (run.path / name).unlink(missing_ok=True)


def _write_posterior(run: SavedCalibration, posterior: Posterior, names: list[str]) -> None:
    blends = {
        i: number for number, group in enumerate(posterior.acting_together(), 1) for i in group
    }
    listed = posterior.prior.listed
    low, high = posterior.ends(LEVEL)[:, listed].tolist()
    columns = {
        "name": names,
        "mean": posterior.moments[0][listed].tolist(),
        "sd": posterior.moments[1][listed].tolist(),
        "low": low,
        "high": high,
        "narrowing": posterior.narrowings[listed].tolist(),
        "at_bound": bound_names(run, listed),
        "together": [blends.get(index, "") for index in listed],
        "reliable": [posterior.reliable] * len(names),
    }
    write_csv(run.path / "posterior.csv", list(columns), zip(*columns.values(), strict=True))
    if len(names) <= MOST_COMPARED:
        matrix = posterior.correlations(torch.tensor(listed, dtype=torch.int64)).tolist()
        rows = ([name, *row] for name, row in zip(names, matrix, strict=True))
        write_csv(run.path / "correlation.csv", ["name", *names], rows)
