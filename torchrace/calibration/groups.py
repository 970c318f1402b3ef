"""How each group of observations has fared: a row of the summary, and a warning if it is due."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from torchrace.calibration.posterior.expected import Expected
from torchrace.calibration.posterior.reliability import Reliability
from torchrace.calibration.residuals.checks import BY_CHANCE, NOTABLE
from torchrace.calibration.summary import TextTable
from torchrace.methods.algebra import rms
from torchrace.noise.errors import Statement


class GroupScore(NamedTuple):
    """A row of `groups.csv`. The misfits are root mean squares, in units of the group's noise."""

    group: str
    role: str  # It is "fitted" or "validation".
    observations: int
    misfit_before: (
        float  # This is of the first run that did not fail, at or near the prior's centre.
    )
    misfit_after: float
    model_error: float  # This is its size in the data's units; NaN if none was stated.
    pulls_against_the_rest: bool
    predicted: bool  # Unless it was left out and is missed beyond chance, this holds.


def scores(reliability: Reliability, expected: Expected, outputs: Tensor) -> list[GroupScore]:
    """`outputs` are the `[n_d]` ones at the estimate."""
    errors, found, table = reliability.setup.errors, [], expected.table
    first = None
    if table is not None and not table["failed"].all():
        first = torch.tensor(table["outputs"][table["failed"].argmin()])
    before, after = (_departures(expected, own) for own in (first, outputs))
    stated = expected.error_sd if errors.stated_sd is None else errors.stated_sd
    # A series' noise includes the scatter that the model was found to have.
    units = reliability.examiner.units(reliability.state.noise)
    stated = stated.index_copy(0, errors.present, stated[errors.present] / units)
    given = torch.zeros_like(stated) if errors.model_error is None else errors.model_error
    for (name, span), own in zip(
        expected.setup.forms.slices().items(), errors.statements, strict=True
    ):
        total, known = expected.error_sd[span], errors.anchors[span].isfinite()
        noise = total if own.noise == "estimate" else stated[span]
        model_error = {
            "given": given[span],
            "estimate": (total.square() - noise.square() * (own.noise != "estimate")).relu().sqrt(),
        }.get(own.model_error, math.nan * total)
        found.append(
            GroupScore(
                name,
                "validation" if own.validate else "fitted",
                int(known.sum()),
                float(rms((before[span] / noise)[known])),
                float(rms((after[span] / noise)[known])),
                float(rms(model_error[known])),
                reliability.checks.pulls.get(name, False),
                not own.validate or _predicted(expected, own, span, after[span]),
            )
        )
    return found


def _departures(expected: Expected, outputs: Tensor | None) -> Tensor:
    """`[n_d]`. An output that keeps to its limits has none."""
    errors = expected.setup.errors
    if outputs is None:
        return math.nan * errors.observations
    departures = errors.all_departures(outputs)
    if errors.limits is None:
        return departures
    nearest = errors.all_departures(outputs.clamp(*errors.limits))
    return (departures - nearest).where(errors.observations.isnan(), departures)


def _predicted(expected: Expected, statement: Statement, span: slice, departures: Tensor) -> bool:
    """Whether they are within the noise and the prediction's own spread, which they all share."""
    sd, changes = expected.error_sd[span], expected.plane[1:, span]
    if statement.distribution == "poisson":
        changes = changes / expected.plane[0, span].clamp_min(1).sqrt()
    known = (departures / sd).isfinite() & changes.isfinite().all(0)
    if not (count := int(known.sum())):
        return True
    scaled, loadings = (departures / sd)[known], (changes / sd)[:, known]
    # This is rᵀ (I + LᵀL)⁻¹ r, by the Woodbury identity.
    along, precision = loadings @ scaled, torch.eye(len(loadings)) + loadings @ loadings.T
    shift = torch.linalg.solve(precision, along)
    left = scaled - shift @ loadings
    squares = left.square().clamp(max=4) if statement.distribution == "student" else left.square()
    total = float(squares.sum() + shift @ shift)
    # The values of a map or a series may be so correlated that they count as a few.
    freedom = 1 if statement.sampled else count
    return total < NOTABLE * count or special.chdtrc(freedom, total * freedom / count) > BY_CHANCE


def warnings(rows: list[GroupScore]) -> Iterator[str]:
    for row in (row for row in rows if not row.predicted):
        yield (
            f"The fit does not predict {row.group}, which was left out: its misfit is "
            f"{row.misfit_after:.3g}, beyond its noise and the error bars. The model may be wrong "
            f"there; if so, give the size of that in `data.groups.{row.group}.model_error`."
        )


def table(rows: list[GroupScore]) -> TextTable:
    def verdict(row: GroupScore) -> str:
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
        for row in rows
    ]
    note = "Misfits are root mean squares in units of the noise, at the start and at the estimate."
    return TextTable("Groups", header, cells, [note])
