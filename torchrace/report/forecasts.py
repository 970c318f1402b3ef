"""Forecasts as bands: their tables, their files and their figure."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from torchrace.calibration.forecast import Forecast, saved_forecasts
from torchrace.calibration.saved import SavedCalibration
from torchrace.cases.saved import SavedCases
from torchrace.models.forms import Form, Forms
from torchrace.report import style
from torchrace.report.fit_summary import LEVEL, rounded
from torchrace.report.text import TextTable

Fitted = SavedCalibration | SavedCases
SHARES = ((1 - LEVEL) / 2, 0.5, (1 + LEVEL) / 2)
MOST_PANELS, MOST_SERIES, MOST_CASES, MOST_ROWS = 6, 4, 3, 12
"""The figure has room for so many panels, series of a group and cases, and a table for so many
rows."""
FEW_POINTS = 12
"""Up to so many values are drawn as bars, since a band would suggest values between them."""
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
OF_THE_FIT = "groups without observations"


@dataclass(frozen=True)
class Band:
    """The low end, the median and the high end of some groups."""

    forms: Forms
    ends: NDArray[np.float64]  # [3, case, n]
    draws: int = 0  # It is zero for a band that the fit itself gives.
    failed: int = 0

    @classmethod
    def of(cls, forecast: Forecast) -> "Band":
        ends = style.quantiles(forecast.outputs, SHARES, 0)
        failed = (np.isnan(forecast.outputs) & np.isfinite(ends[1])).any(2).sum()
        return cls(forecast.forms, ends, len(forecast.outputs), int(failed))

    def rows(self, run: Fitted) -> Iterator[list[Any]]:
        """Those of its CSV file."""
        groups = self.forms.groups.items()
        places = [[k, text or n] for k, form in groups for n, text in enumerate(form.labels(), 1)]
        names = [[name] for name in run.cases.names()] if isinstance(run, SavedCases) else [[]]
        for case, ends in zip(names, self.ends.transpose(1, 2, 0), strict=True):
            for place, (low, median, high) in zip(places, ends.tolist(), strict=True):
                yield [*case, *place, median, low, high]


def header(run: Fitted) -> list[str]:
    columns = ["group", "label", "median", "low", "high"]
    return ["case", *columns] if isinstance(run, SavedCases) else columns


def bands(run: Fitted) -> dict[str, Band]:
    """By name: that of the groups without observations, and those of the saved forecasts."""
    found = {k: Band.of(each) for k, each in saved_forecasts(run.folder, run.total_runs).items()}
    if isinstance(run, SavedCases) or not (run.heats and run.posterior):
        return found
    forms, anchors = run.setup.timed_forms, run.setup.errors.anchors
    spans = {name: span for name, span in forms.slices().items() if anchors[span].isnan().all()}
    if not spans:
        return found
    ends = np.concatenate([run.output_band(SHARES)[:, None, span] for span in spans.values()], 2)
    return {OF_THE_FIT: Band(Forms({name: forms.groups[name] for name in spans}), ends)} | found


def tables(run: Fitted) -> Iterator[TextTable]:
    for name, band in bands(run).items():
        count = band.ends[0].size
        # The last value of each group is the one that a forecast is most often made for.
        ends = [span.stop - 1 for span in band.forms.slices().values()][:MOST_ROWS]
        shown = {*np.linspace(0, count - 1, min(count, MOST_ROWS)).round().astype(int), *ends}
        rows = [
            [*map(str, place), *_rounded(median, low, high)]
            for index, (*place, median, low, high) in enumerate(band.rows(run))
            if index in shown
        ]
        notes = [f"These are {len(rows)} of {count:,} values."] if len(rows) < count else []
        notes += (
            [f"{band.failed:,} runs failed, and the band leaves them out."] if band.failed else []
        )
        title = (
            f"Forecast {name!r}, from {band.draws:,} draws" if band.draws else f"Forecast of {name}"
        )
        columns = [*header(run)[:-2], f"{100 * LEVEL:g} % band"]
        yield TextTable(title, columns, rows, notes)


def _rounded(median: float, low: float, high: float) -> list[str]:
    middle, first, last = (
        rounded(value, (high - low) / 4, low * high > 0) for value in (median, low, high)
    )
    return [middle, f"{first} to {last}"] if math.isfinite(median) else ["-", "-"]


def forecasts(run: Fitted) -> Figure | None:
    """The median of each forecast with its 95 % band, which is that of the model's outputs and has
    no noise. Dots are observations."""
    if not (found := bands(run)):
        return None
    cases = list(range(min(MOST_CASES, next(iter(found.values())).ends.shape[1])))
    groups = {name: form for band in found.values() for name, form in band.forms.groups.items()}
    series = [(name, index) for name, form in groups.items() for index in range(_width(form))]
    chosen = [(case, *each) for case in cases for each in series][:MOST_PANELS]
    figure, panels = style.panels(1, len(chosen), 2.8)
    palette = {name: COLOURS[rank % len(COLOURS)] for rank, name in enumerate(found)}
    for panel, (case, name, index) in zip(panels, chosen, strict=True):
        for label, band in found.items():
            if name in band.forms.groups and index < _width(form := band.forms.groups[name]):
                ends = band.ends[:, case, band.forms.slices()[name]]
                _draw(panel, form, _series(form, ends, index), palette[label])
        _observations(panel, run, case, name, index, groups[name])
        panel.set_title(_title(run, case, name, index, groups[name]))
    style.legend(figure, palette)
    return figure


def _width(form: Form) -> int:
    """A group's first axis is taken for time, and the others hold its series."""
    return min(MOST_SERIES, math.prod(form.shape[1:]))


def _series(form: Form, values: NDArray[Any], index: int) -> NDArray[Any]:
    """`[..., n]` -> `[..., time]`. Of complex values, this is the real part."""
    real = values[..., : math.prod(form.shape)]
    return real.reshape(*real.shape[:-1], *(form.shape[:1] or (1,)), -1)[..., index]


def _draw(panel: Axes, form: Form, ends: NDArray[np.float64], colour: str) -> None:
    title, places = style.places(form)
    order = np.argsort(places, kind="stable")
    (low, median, high), places = ends[:, order], places[order]
    if len(places) <= FEW_POINTS:
        panel.vlines(places, low, high, color=colour, linewidth=3, alpha=0.45)
        panel.plot(places, median, "D", color=colour, markersize=5)
    else:
        panel.fill_between(places, low, high, color=colour, alpha=0.3, linewidth=0)
        panel.plot(places, median, color=colour, linewidth=1.2)
    style.label_places(panel, form, title or "value")


def _observations(panel: Axes, run: Fitted, case: int, name: str, index: int, shown: Form) -> None:
    """They are only drawn where they lie on the forecast's own axis."""
    forms = run.setup.timed_forms
    if (form := forms.groups.get(name)) is None or form.shape[1:] != shown.shape[1:]:
        return
    (title, places), (other, along) = style.places(form), style.places(shown)
    if (
        title == other
        and places.dtype.kind == along.dtype.kind
        and (title or form.size == shown.size)
    ):
        values = run.setup.errors.observations
        if isinstance(run, SavedCases):
            values = run.cases.data.observations[case]
        seen = _series(form, values[forms.slices()[name]].numpy(), index)
        panel.plot(places, seen, "o", color="k", markersize=min(4, 200 / len(places) + 0.8))


def _title(run: Fitted, case: int, name: str, index: int, form: Form) -> str:
    parts = [name or "outputs"]
    if math.prod(form.shape[1:]) > 1:
        parts.append(Form(form.shape[1:], form.axes[1:]).label(index) or str(index + 1))
    if isinstance(run, SavedCases):
        parts.append(f"case {run.cases.names([case])[0][:32]}")
    return ", ".join(parts)
