"""How each group of observations has fared, as rows of the summary and of `groups.csv`."""

import math
from typing import NamedTuple

from torchrace.calibration.saved import SavedCalibration
from torchrace.report.doubts import pulling_groups
from torchrace.report.text import TextTable


class GroupRow(NamedTuple):
    """`evidence.GroupScores` describes the figures."""

    group: str
    role: str  # It is "fitted" or "validation".
    observations: int
    misfit_before: float
    misfit_after: float
    model_error: float
    pulls_against_the_rest: bool
    predicted: bool


def rows(run: SavedCalibration) -> list[GroupRow]:
    if (scores := run.fit.scores) is None:
        return []
    errors, pulling, found = run.setup.errors, pulling_groups(run), []
    for index, (name, span) in enumerate(run.setup.forms.slices().items()):
        role = "validation" if errors.statements[index].validate else "fitted"
        before, after, error, predicted = (part[index].item() for part in vars(scores).values())
        count = int(errors.anchors[span].isfinite().sum())
        if not count:  # It is a forecast.
            continue
        found.append(GroupRow(name, role, count, before, after, error, name in pulling, predicted))
    return found


def table(scores: list[GroupRow]) -> TextTable:
    def verdict(row: GroupRow) -> str:
        if row.role == "validation":
            return "predicted" if row.predicted else "NOT predicted"
        return "pulls against the rest" if row.pulls_against_the_rest else "agrees"

    def number(value: float) -> str:
        return "-" if math.isnan(value) else f"{value:.3g}"

    header = ["group", "role", "values", "misfit before", "after", "model error", "verdict"]
    cells = [
        [
            row.group or "all",
            row.role,
            f"{row.observations:,}",
            *map(number, row[3:6]),
            verdict(row),
        ]
        for row in scores
    ]
    note = "Misfits are root mean squares in units of the noise, at the start and at the estimate."
    return TextTable("Groups", header, cells, [note])
