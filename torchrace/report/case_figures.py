"""The figures of many cases."""

import math

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchrace.cases.posterior import CasePosterior
from torchrace.cases.saved import SavedCases
from torchrace.report import style
from torchrace.report.fit_summary import LEVEL

MOST_PANELS, MOST_GROUPS = 9, 4
MOST_WITH_BARS, MOST_POINTS, MOST_NAMES = 300, 20_000, 25
"""So many cases are drawn with their intervals, so many at all, and so many with their names."""
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#555555"


def _grid(count: int, height: float = 3.0) -> tuple[Figure, list[Axes]]:
    columns = count if count <= 3 else 2 if count == 4 else 3
    figure, panels = style.panels(columns, math.ceil(count / columns), height)
    for spare in panels[count:]:
        spare.set_visible(False)
    return figure, panels[:count]


def estimates(run: SavedCases) -> Figure | None:
    """Each parameter over the cases. Orange marks the cases whose error bars are not reliable."""
    values, labels = run.estimates[0].numpy(), run.prior.layout.labels()
    if not values.shape[1] or not np.isfinite(values).any():
        return None
    figure, panels = _grid(min(values.shape[1], MOST_PANELS))
    ends = CasePosterior(run).ends(LEVEL)[0].numpy() if len(values) <= MOST_WITH_BARS else None
    doubtful = ~run.reliable.numpy() & run.has_error_bars
    for index, panel in enumerate(panels):
        panel.set_title(labels[run.entries[index]])
        if len(run.cases.form.shape) == 2:
            _map(run, panel, values[:, index], doubtful)
            continue
        cases = np.arange(len(values))[:: math.ceil(len(values) / MOST_POINTS)]
        colours = np.where(doubtful[cases], ORANGE, BLUE)
        if ends is not None:
            low, high = ends[..., index]
            panel.vlines(cases, low, high, colors=colours.tolist(), linewidth=1, alpha=0.6)
        size = min(16, 4000 / len(cases) + 1)
        panel.scatter(cases, values[cases, index], size, colours, linewidths=0, rasterized=True)
        panel.set_xlabel(", ".join(axis.name for axis in run.cases.form.axes) or "case")
        if len(cases) <= MOST_NAMES:
            names = run.cases.names()
            panel.set_xticks(cases, names, rotation=90 if max(map(len, names)) > 2 else 0)
    return figure


def _map(run: SavedCases, panel: Axes, values: np.ndarray, doubtful: np.ndarray) -> None:
    form = run.cases.form
    down, across = (
        axis.labels if axis.labels is not None and axis.labels.dtype.kind == "f" else np.arange(n)
        for axis, n in zip(form.axes, form.shape, strict=True)
    )
    low, high = np.nanquantile(values, [0.01, 0.99])
    grid = values.reshape(form.shape)[np.argsort(down)][:, np.argsort(across)]
    mesh = panel.pcolormesh(
        np.sort(across), np.sort(down), grid, vmin=low, vmax=high, rasterized=True
    )
    rows, columns = (doubtful & np.isfinite(values)).reshape(form.shape).nonzero()
    size = min(9, 20_000 / form.size + 0.5)
    panel.scatter(across[columns], down[rows], size, ORANGE, linewidths=0, rasterized=True)
    panel.set(xlabel=form.axes[1].name, ylabel=form.axes[0].name)
    panel.grid(False)
    panel.figure.colorbar(mesh, ax=panel)


def fits(run: SavedCases) -> Figure | None:
    """The best, a typical and the worst fit. Dots are the observations, and lines the model."""
    data, spans = run.cases.data, run.setup.forms.slices().items()
    groups = [each for each in spans if data.observations[:, each[1]].isfinite().any()][
        :MOST_GROUPS
    ]
    # An estimated noise gives every case an RMSE near one, so its size has to rank them.
    sizes = run.fits.noise_sd.nanmean(1).nan_to_num(1.0) * run.fits.rmse
    if not len(ranked := sizes.argsort()[: int(sizes.isfinite().sum())]):
        return None
    figure, panels = style.panels(3, len(groups), 3.0)
    chosen = {"best": ranked[0], "typical": ranked[len(ranked) // 2], "worst": ranked[-1]}
    for row, (name, span) in enumerate(groups):
        for panel, (rank, case) in zip(panels[3 * row :], chosen.items(), strict=False):
            label, places = _places(run, name, int(case))
            shape = (len(places), -1)
            seen, model = (
                each[case, span].reshape(shape) for each in (data.observations, run.fits.outputs)
            )
            order = places.argsort()
            panel.plot(
                places[order], seen[order], "o", color=GREY, markersize=min(4, 200 / len(order) + 1)
            )
            panel.plot(places[order], model[order], color=BLUE, linewidth=1.5)
            case_name = run.cases.names([int(case)])[0][:32]
            title = f"{rank}, RMSE {run.fits.rmse[case]:.3g}\ncase {case_name}"
            form = run.setup.timed_forms.groups[name]
            panel.set(title=title, xlabel=label, ylabel=name or form.title)
            if places.dtype.kind != "f":
                style.label_places(panel, form, label, share=1 / 3)
    return figure


def _places(run: SavedCases, group: str, case: int) -> tuple[str, np.ndarray]:
    """Where a case's values lie: at its times, at labels, at an input that ascends, or in turn."""
    form, data = run.setup.timed_forms.groups[group], run.cases.data
    if data.times is not None and data.times.shape[1:] == form.shape[:1]:
        return "time", data.times[case].numpy()
    if (found := style.places(form))[1].dtype.kind != "i":
        return found
    for name, values in data.inputs.items():
        if values.shape[1:] == form.shape[:1] and not (values[case].diff() < 0).any():
            return name, values[case].numpy()
    title = "".join(axis.name for axis in form.axes[:1])
    return title or "observation", np.arange(1, form.shape[0] + 1)


def population(run: SavedCases) -> Figure | None:
    """The cases' estimates, and as a line the population that a new case would come from.

    The estimates spread less than it does, since each is drawn toward the centre.
    """
    new, labels = CasePosterior(run).new_case, run.prior.layout.labels()
    if not (pooled := (new.scale > 0).nonzero()[:MOST_PANELS, 0].tolist()):
        return None
    figure, panels = _grid(len(pooled))
    normal = torch.linspace(-3, 3, 121, dtype=torch.float64)
    values = new.physical(new.centre + normal[:, None] * new.scale)
    densities = torch.special.ndtr(normal).diff()[:, None] / values.diff(dim=0).abs()
    for panel, index in zip(panels, pooled, strict=True):
        found = run.estimates[0][:, index]
        bins = int(np.clip(2 * len(found) ** (1 / 2), 5, 60))
        panel.hist(found[found.isfinite()], bins, density=True, color=BLUE, alpha=0.45)
        panel.plot((values[1:, index] + values[:-1, index]) / 2, densities[:, index], color=GREY)
        panel.set(title=labels[run.entries[index]], yticks=[])
    return figure
