"""The function that a network has learned, over the inputs that the model visits."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchrace import trialwise
from torchrace.report import style
from torchrace.report.fit_figures import PRIOR
from torchrace.report.opening import Run
from torchrace.report.style import Style
from torchrace.storage import Arrays

LEARNED = "learned.npz"
START: Style = {"color": PRIOR["color"], "linestyle": "--", "linewidth": 1.5}
MOST_PANELS = 12


def networks(run: Run) -> Figure | None:
    """Each network's learned function with its 95 % band, beside the starting network with the
    prior's. In a race the band is over the trials. Ticks mark inputs that the model visits. A
    network of several inputs is drawn against its starting output."""
    if not (arrays := run.folder.read(LEARNED)):
        return None
    priors, palette = run.setup.prior.networks, style.colours(run.methods)
    shown = list(_panels(arrays, list(priors)))[:MOST_PANELS]
    columns = min(2, len(shown))
    figure, panels = style.panels(columns, -(-len(shown) // columns), 4.2 if columns == 1 else 3.2)
    for axes, (name, curves, column) in zip(panels, shown, strict=False):
        output, sd = int(curves["outputs"][column]), priors[name].sd
        _draw(axes, curves, column, float(sd[output]), list(palette.values()))
        axes.set(title=name + (f", output {output + 1}" if len(sd) > 1 else ""), ylabel="output")
    for axes in panels[len(shown) :]:
        axes.remove()
    style.legend(figure, palette, starting_network=START)
    return figure


def _panels(arrays: Arrays, names: list[str]) -> Iterator[tuple[str, Arrays, int]]:
    for index, name in enumerate(names):
        curves = trialwise.under(arrays, f"{index}.")
        yield from ((name, curves, column) for column in range(len(curves["outputs"])))


def _draw(axes: Axes, curves: Arrays, column: int, sd: float, colours: list[str]) -> None:
    start, curve = curves["start"][:, column], "input" in curves
    order = np.argsort(x := curves["input"] if curve else start)
    x, start = x[order], start[order]
    axes.fill_between(
        x, start - 1.96 * sd, start + 1.96 * sd, color=START["color"], alpha=0.1, lw=0
    )
    axes.plot(x, start, **START)
    for number, colour in enumerate(colours):
        if str(number) not in curves:
            continue
        middle, low, high = curves[str(number)][:, order, column]
        if curve:
            axes.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0)
            axes.plot(x, middle, color=colour, linewidth=1.8)
        else:
            axes.vlines(x, low, high, color=colour, alpha=0.15, linewidth=1)
            axes.plot(x, middle, ".", color=colour, markersize=3)
    axes.plot(x, np.full(len(x), 0.015), "k|", alpha=0.15, transform=axes.get_xaxis_transform())
    axes.set(xlabel="input" if curve else "output of the starting network")
