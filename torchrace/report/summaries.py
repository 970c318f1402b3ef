"""The tables and sentences that both the console and the page show, as plain text."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchrace.calibration.saved import SavedCalibration
from torchrace.cases.saved import SavedCases
from torchrace.engine.record import Status
from torchrace.racing.analysis import SavedRace
from torchrace.racing.scoring import Contestant, Score
from torchrace.report import case_summary, doubts, forecasts, groups
from torchrace.report.fit_summary import REASONS, summary
from torchrace.report.opening import Opened
from torchrace.report.text import SHOWN_ROWS, TextTable


class DerivativeScore(NamedTuple):
    """A row of `lm.csv`. Δu is the distance moved over the norm of the start."""

    method: str
    trials: int
    rmse_mean: float
    delta_u_mean: float
    jacobian_norm_median: float
    stalled: int
    diverged: int


def number(value: float) -> str:
    if not np.isfinite(value):
        return "-"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"


def tables(run: Opened) -> list[TextTable]:
    if isinstance(run, SavedCases):
        return [*case_summary.tables(run), *forecasts.tables(run)]
    if isinstance(run, SavedCalibration):
        return [*_calibration(run), *forecasts.tables(run)] if run.heats else []
    found = [_leaderboard(run, target) for target in run.targets if run.board.leaders(target)]
    if scores := derivative_scores(run):
        header = ["method", "final RMSE", "Δu", "Jacobian norm", "stalled", "diverged"]
        rows = [[s.method, *map(number, s[2:5]), str(s.stalled), str(s.diverged)] for s in scores]
        note = "Means over trials; the norm is the median of each trial's last Jacobian."
        found.append(TextTable("Where Levenberg-Marquardt ends", header, rows, [note]))
    return found


def warnings(run: Opened) -> list[str]:
    if isinstance(run, SavedCases):
        return case_summary.warnings(run)
    return doubts.warnings(run) if isinstance(run, SavedCalibration) and run.heats else []


def _leaderboard(run: SavedRace, target: float) -> TextTable:
    verified = bool(run.manifest["verify"])

    def row(s: Score) -> list[str]:
        return [
            s.method,
            str(s.ensemble_size),
            number(s.cost_mean),
            f"{number(s.cost_low)}–{number(s.cost_high)}",
            f"{number(s.cost_p5)}–{number(s.cost_p95)}",
            number(s.iterations_mean),
            f"{s.failures}/{s.trials}",
            *([number(s.verified_rmse_mean)] if verified else []),
        ]

    header = ["method", "size", "cost", "95 % interval", "5th–95th", "iterations", "failed"]
    title = f"RMSE < {target:g}: {run.board.winners(target)}"
    return TextTable(
        title,
        header + (["verified"] if verified else []),
        list(map(row, run.board.leaders(target))),
    )


def derivative_scores(run: SavedRace) -> list[DerivativeScore]:
    return [_derivative_score(c) for c in run.champions if run.methods[c.label] == "lm"]


def _derivative_score(contestant: Contestant) -> DerivativeScore:
    record = contestant.record
    moved = np.linalg.norm(record.estimate - record.start, axis=1)
    columns = (
        record.rmse.numpy(),
        moved / np.linalg.norm(record.start, axis=1),
        record.jacobian_norm.numpy(),
    )
    rmse, delta, norm = (c[np.isfinite(c)] if np.isfinite(c).any() else c[:1] for c in columns)
    figures = float(rmse.mean()), float(delta.mean()), float(np.median(norm))
    ends = [int((record.status[:, 0] == end).sum()) for end in (Status.STALLED, Status.DIVERGED)]
    return DerivativeScore(contestant.label, len(moved), *figures, ends[0], ends[1])


def _calibration(run: SavedCalibration) -> list[TextTable]:
    found, scores = [summary(run)], groups.rows(run)
    if len(scores) > 1 or any(not math.isnan(row.model_error) for row in scores):
        found.append(groups.table(scores))
    if run.heat.id.trials > 1:
        rows = [
            [str(i), REASONS[run.status(i)][0], number(rmse)]
            for i, rmse in enumerate(run.rmse.tolist()[:SHOWN_ROWS])
        ]
        note = f"The estimates are those of restart {run.best}."
        found.append(TextTable("Restarts", ["restart", "stopped by", "RMSE"], rows, [note]))
    return found


def who_wins_where(runs: Sequence[SavedRace]) -> TextTable:
    labels = list(dict.fromkeys(label for run in runs for label in run.methods))
    rows = []
    for run in runs:
        for target in run.targets:
            cells = {score.method: _cell(score) for score in run.board.leaders(target)}
            name = run.name + (" (partial)" if run.partial else "")
            verdict = str(run.board.winners(target))
            rows.append([name, f"{target:g}", *(cells.get(label, "") for label in labels), verdict])
    note = "Mean forward runs, with the optimal ensemble size in brackets."
    return TextTable("Who wins where", ["race", "target", *labels, "verdict"], rows, [note])


def _cell(score: Score) -> str:
    failed = f", {score.failures / score.trials:.0%} fail" if score.failures else ""
    return f"{number(score.cost_mean)} ({score.ensemble_size}){failed}"
