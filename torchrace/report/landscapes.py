"""Figures of the loss, which show why derivatives fail: it is rough at every small scale."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchrace.report import style
from torchrace.report.fit_figures import TRUTH
from torchrace.report.opening import Run
from torchrace.report.style import Style

_LOSS: Style = {"color": "#222222", "linewidth": 0.9}
_SHOWN_TRIALS = 100


def surface(run: Run) -> Figure | None:
    """The loss (the negative log posterior) averaged over many initial states, with each
    trial's final estimate. The right panel is a close-up."""
    if "surface_losses" not in run.diagnostics:
        return None
    (x, y), losses = run.diagnostics["surface_values"], run.diagnostics["surface_losses"]
    palette, names = style.colours(run.methods), run.layout.labels()
    records, truth = run.finalists, run.diagnostics.get("truth")
    figure, both = style.panels(2, height=4.2)
    height = np.ma.log10(np.ma.masked_invalid(losses))
    for axes, margin in zip(both, (0, 3 * len(x) // 8), strict=True):
        filled = axes.contourf(x, y, height, 16, cmap="Greys", alpha=0.6)
        for label, record in sorted(records.items(), key=lambda item: run.methods[item[0]] != "lm"):
            points = record.physical.numpy()[:_SHOWN_TRIALS]
            axes.plot(*points.T, "o", color=palette[label], markersize=3.5, mec="white", mew=0.3)
        if truth is not None:
            axes.plot(*truth, "k*", markersize=12, markeredgecolor="white")
        axes.set(xlabel=names[0], ylabel=names[1])
        axes.set(xlim=(x[margin], x[-1 - margin]), ylim=(y[margin], y[-1 - margin]))
        axes.grid(False)
    both[0].set_title("Averaged posterior")
    figure.colorbar(filled, ax=both, label="log10 of the loss", format="%.1f")
    star = {} if truth is None else {"truth": {"color": "k", "marker": "*", "linestyle": ""}}
    style.legend(figure, palette, **star)
    return figure


def slices(run: Run) -> Figure | None:
    """The loss along one unknown, the others at their true values (or the prior's centre), with a
    new initial state at every point. The lower row is a close-up. Ticks mark final estimates."""
    found = run.diagnostics
    if "slice_losses" not in found or not np.isfinite(found["slice_losses"]).any():
        return None
    palette = style.colours(run.methods)
    names = run.layout.labels()
    count = len(found["slice_unknowns"])
    figure, panels = style.panels(count, 2, 2.6)
    marked = run.layout.size <= 2  # With more unknowns, the estimates lie far off the slice.
    for index, axes in enumerate(panels):
        kind, unknown = ("slice", "zoom")[index // count], found["slice_unknowns"][index % count]
        values, losses = (found[f"{kind}_{name}"][index % count] for name in ("values", "losses"))
        axes.plot(values, losses, **_LOSS)
        if "truth" in found:
            axes.axvline(found["truth"][unknown], **TRUTH)
        axes.set(xlabel=names[unknown], xlim=sorted((values[0], values[-1])))
        axes.locator_params(axis="x", nbins=3 if count > 2 else 8)
        if marked:
            _mark_estimates(axes, run, unknown)
        if np.isfinite(losses).any():
            style.logarithmic(axes.yaxis)
    panels[0].set(title="Slices of the loss", ylabel="loss")
    panels[count].set_ylabel("loss")
    lines = {"loss": _LOSS} | ({"truth": TRUTH} if "truth" in found else {})
    style.legend(figure, palette if marked else {}, **lines)
    return figure


def _mark_estimates(axes: Axes, run: Run, unknown: int) -> None:
    """A row of ticks under the curve for each method."""
    palette, records = style.colours(run.methods), run.finalists
    for row, (label, record) in enumerate(records.items()):
        ends = record.physical.numpy()[:_SHOWN_TRIALS, unknown]
        heights = np.full(len(ends), 0.03 + 0.2 * row / len(records))
        axes.plot(ends, heights, "|", color=palette[label], transform=axes.get_xaxis_transform())
    axes.margins(y=0.45)
