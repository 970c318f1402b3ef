"""Figures of a calibration: the fit with its band, and the posterior beside the prior."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from numpy.typing import NDArray

from torchrace.calibration.posterior.distribution import Posterior
from torchrace.calibration.saved import SavedCalibration
from torchrace.problem.bounds import Spacing
from torchrace.report import densities, style
from torchrace.report.fit_figures import PRIOR, TRUTH
from torchrace.report.fit_summary import LEVEL
from torchrace.report.style import Style

ONE_PANEL_EACH, MOST_INTERVALS, CORNER = 8, 100, 6
"""The marginals, the intervals and the corner plot have room for so many unknowns."""
DRAWS, MOST_GROUPS = 20_000, 12
CONTOUR_BINS, CONTOUR_BLUR = 90, 2.2
"""Pairs are counted in so many bins each way, and smoothed over so many. More would widen a thin
ridge."""
DATA: Style = {"color": "k", "marker": "o", "linestyle": "", "markersize": 4}


def _colour(run: SavedCalibration) -> str:
    return style.colours(run.methods)[run.heat.id.label]


def fit(run: SavedCalibration) -> Figure | None:
    """For each group: the data with two standard deviations of their noise, and the fitted model
    with two of its own. Triangles are limits. Below, the residuals and their
    histogram."""
    if not run.heats:
        return None
    spans, anchors = run.setup.forms.slices().items(), run.setup.errors.anchors
    groups = [(name, span) for name, span in spans if anchors[span].isfinite().any()][:MOST_GROUPS]
    figure = style.InlineFigure((10.5, 0.6 + 4.4 * len(groups)), layout="constrained")
    cells = figure.add_gridspec(len(groups))
    for index, (name, rows) in enumerate(groups):
        _fit_panels(figure, cells[index], run, name, np.arange(rows.start, rows.stop))
    style.legend(figure, {"model": _colour(run)}, data=DATA)
    return figure


def _fit_panels(
    figure: Figure, cell: SubplotSpec, run: SavedCalibration, name: str, rows: NDArray[np.int64]
) -> None:
    grid = cell.subgridspec(2, 2, width_ratios=(7, 1), height_ratios=(3, 2))
    values, colour = figure.add_subplot(grid[0, 0]), _colour(run)
    errors = figure.add_subplot(grid[1, 0], sharex=values)
    counts = figure.add_subplot(grid[1, 1], sharey=errors)
    data, model = run.problem["observations"], run.heat.record.outputs[run.best].numpy()
    residuals, limits = run.residuals, run.setup.errors.limits
    form = run.setup.timed_forms.groups[name]
    order, places = style.in_turn(form)
    shown = rows[order]
    band = 2 * run.output_sd[shown]
    size = 4 if len(shown) < 60 else 1.5
    bars: Style = DATA | {"markersize": size, "elinewidth": 0.6 if len(shown) < 300 else 0.1}
    values.errorbar(places, data[shown], 2 * run.noise_sd[shown], zorder=1, **bars)
    for ends, marker in zip(() if limits is None else limits.numpy(), "^v", strict=False):
        values.plot(places, ends[shown], marker, color="k", fillstyle="none", markersize=size + 1)
    if len(shown) <= 12:
        values.errorbar(
            places + np.ptp(places) / 80, model[shown], band, fmt="o", color=colour, markersize=4
        )
    else:
        values.fill_between(
            places, model[shown] - band, model[shown] + band, color=colour, alpha=0.3, lw=0
        )
        values.plot(places, model[shown], color=colour, linewidth=1.2)
    errors.axhspan(-2, 2, color="#000000", alpha=0.06, linewidth=0)
    errors.plot(places, residuals[shown], "o", color=colour, markersize=size)
    if len(finite := residuals[rows][np.isfinite(residuals[rows])]):
        bins = np.linspace(min(-4, finite.min()), max(4, finite.max()), 21).tolist()
        counts.hist(finite, bins, density=True, orientation="horizontal", color=colour, alpha=0.6)
    normal = np.linspace(-3.5, 3.5, 71)
    counts.plot(np.exp(-(normal**2) / 2) / np.sqrt(2 * np.pi), normal, color="k", linewidth=0.8)
    left_out = run.setup.errors.where(lambda said: said.validate)[rows[0]]
    values.set(
        title=(name or "The fit") + (" (not fitted)" if left_out else ""),
        ylabel=form.title or "value",
    )
    errors.set_ylabel("(model - data) / sd")
    style.label_in_turn(errors, form)
    values.tick_params(labelbottom=False)
    counts.set(xticks=[])
    counts.tick_params(labelleft=False)


def marginals(run: SavedCalibration) -> Figure | None:
    """The prior beside the posterior. Of many unknowns, the 95 % intervals in units of the prior;
    of over a hundred, those that the data narrow most."""
    if (posterior := _with_many_draws(run)) is None:
        return None
    if len(chosen := _narrowest(posterior, ONE_PANEL_EACH + 1)) > ONE_PANEL_EACH:
        return _intervals(run, posterior)
    names, prior, truth = run.layout.labels(), posterior.prior, run.diagnostics.get("truth")
    scores = torch.from_numpy(densities.SCORES)[:, None]
    before = prior.to_physical(prior.mean + scores * prior.sd).numpy()
    after, columns = posterior.draws(DRAWS).numpy(), min(4, len(chosen))
    figure, panels = style.panels(columns, -(-len(chosen) // columns), 2.3)
    for axes, index in zip(panels, chosen, strict=False):
        if (
            prior.bounds
            and prior.bounds.spacing is not None
            and prior.bounds.spacing[index] == Spacing.LOGARITHMIC
        ):
            before[:, index] = np.log10(before[:, index])
            after[:, index] = np.log10(after[:, index])
            names[index] = f"log10 {names[index]}"
            truth = (
                truth
                if truth is None
                else np.where(np.arange(len(truth)) == index, np.log10(abs(truth[index])), truth)
            )
        found = densities.of_draws(after[:, index])
        _density(axes, densities.of_prior(before[:, index], found), PRIOR["color"], 0.6)
        _density(axes, found, _colour(run), 1.0)
        if truth is not None:
            axes.axvline(truth[index], **TRUTH)
        axes.set(xlabel=names[index], yticks=[], ylim=(0, 1.05))
        axes.locator_params(axis="x", nbins=4)
    for axes in panels[len(chosen) :]:
        axes.remove()
    _legend(figure, run, prior=PRIOR | {"linewidth": 3})
    return figure


def _with_many_draws(run: SavedCalibration) -> Posterior | None:
    """Members are too few for densities, so the figure of the parameters shows them one by one."""
    if not run.heats or not run.posterior or run.fit.ensemble or not _narrowest(run.posterior, 1):
        return None
    return run.posterior


def _legend(figure: Figure, run: SavedCalibration, **others: Style) -> None:
    label = "posterior" if run.posterior and run.posterior.reliable else "posterior (unreliable)"
    truth = {"truth": TRUTH} if "truth" in run.diagnostics else {}
    style.legend(figure, {label: _colour(run)}, **others, **truth)


def _density(axes: Axes, curve: densities.Curve, colour: str, peak: float) -> None:
    axes.fill_between(curve.places, peak * curve.heights, color=colour, alpha=0.35, linewidth=0)
    axes.plot(curve.places, peak * curve.heights, color=colour, linewidth=1.2)


def _narrowest(posterior: Posterior, count: int) -> list[int]:
    prior, narrowings = posterior.prior, posterior.narrowings
    listed = torch.tensor(prior.listed, dtype=torch.int64)
    free = listed[prior.sd[listed] > 0]
    return sorted(free[narrowings[free].argsort(descending=True)[:count]].tolist())


def _intervals(run: SavedCalibration, posterior: Posterior) -> Figure:
    prior = posterior.prior
    names = run.layout.labels()
    chosen = _narrowest(posterior, MOST_INTERVALS)

    def standard(physical: torch.Tensor) -> NDArray[np.float64]:
        return ((prior.to_gaussian(physical) - prior.mean) / prior.sd)[..., chosen].numpy()

    figure, (axes,) = style.panels(1, height=4)
    places = np.arange(len(chosen))
    axes.axhspan(-1.96, 1.96, color=PRIOR["color"], alpha=0.25, linewidth=0)
    axes.vlines(places, *standard(posterior.ends(LEVEL)), color=_colour(run), linewidth=2.5)
    axes.set_ylim(axes.get_ylim())  # A network's true weights may lie anywhere.
    if (truth := run.diagnostics.get("truth")) is not None:
        axes.plot(places, standard(torch.from_numpy(truth)), "k_", markersize=7)
    axes.set_xticks(places, [names[i] for i in chosen], rotation=90, size=min(9, 500 / len(chosen)))
    axes.set(ylabel="prior standard deviations", xlim=(-1, len(chosen)))
    axes.grid(visible=False, axis="x")
    _legend(figure, run, prior=PRIOR | {"linewidth": 3})
    return figure


def corner(run: SavedCalibration) -> Figure | None:
    """The posterior of each parameter and of each pair, whose shades hold 68 and 95 % of it. Of
    many unknowns, the six that the data narrow most."""
    if (posterior := _with_many_draws(run)) is None:
        return None
    chosen, names, colour = _narrowest(posterior, CORNER), run.layout.labels(), _colour(run)
    count = max(200, min(DRAWS, 20_000_000 // len(names)))
    draws, truth = posterior.draws(count)[:, chosen].numpy(), run.diagnostics.get("truth")
    figure = style.InlineFigure((10.5, min(9.5, 2.2 + 1.6 * len(chosen))), layout="constrained")
    grid = figure.subplots(len(chosen), len(chosen), squeeze=False)
    edges = [densities.edges(column, CONTOUR_BINS) for column in draws.T]
    for (row, column), axes in np.ndenumerate(grid):
        if column > row:
            axes.remove()
            continue
        if row == column:
            _density(axes, densities.of_draws(draws[:, row]), colour, 1.0)
            axes.set(ylim=(0, 1.05), yticks=[])
        else:
            _contours(axes, draws[:, [column, row]], [edges[column], edges[row]], colour)
            axes.set(ylim=edges[row][[0, -1]], ylabel=names[chosen[row]] * (column == 0))
            axes.locator_params(axis="y", nbins=3)
        if truth is not None:
            axes.axvline(truth[chosen[column]], **TRUTH)
            if row > column:
                axes.axhline(truth[chosen[row]], **TRUTH)
        last = row == len(chosen) - 1
        axes.set(xlim=edges[column][[0, -1]], xlabel=names[chosen[column]] * last)
        axes.locator_params(axis="x", nbins=3)
        axes.tick_params(labelbottom=last, labelleft=column == 0, labelsize=8)
    _legend(figure, run)
    return figure


def _contours(
    axes: Axes, draws: NDArray[np.float64], edges: list[NDArray[np.float64]], colour: str
) -> None:
    from scipy.ndimage import gaussian_filter

    density = gaussian_filter(np.histogramdd(draws, edges)[0], CONTOUR_BLUR)
    ordered = np.sort(density.ravel())
    levels = ordered[np.searchsorted(ordered.cumsum(), np.array([0.05, 0.32]) * ordered.sum())]
    middles = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    for level in levels:
        axes.contourf(*middles, density.T, [level, np.inf], colors=[colour], alpha=0.35)
