"""The look that all figures share: one colour for each method, and plain text everywhere."""

import io
import math
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import torch
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from torchrace.datafiles import labelled
from torchrace.methods.catalogue import METHODS
from torchrace.models.forms import Form

# From the palettes of Okabe and Ito and of Paul Tol, which colour-blind readers can tell apart.
_COLOURS = {name: method.colour for name, method in METHODS.items()}
_SPARE = ("#882255", "#44AA99", "#DDCC77", "#AA4499", "#117733", "#88CCEE")

SHOWN_OBSERVATIONS = 3000

Style = dict[str, Any]
"""Keyword arguments for Matplotlib."""

SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,  # A label such as $x$ is the user's text.
    "text.usetex": False,
    "font.size": 10,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#EAEAEA",
    "legend.frameon": False,
    "savefig.dpi": 130,
}


def colours(methods: Mapping[str, str]) -> dict[str, str]:
    """By label. A method's second entry takes a spare colour."""
    free, spare = dict(_COLOURS), cycle(_SPARE)
    plain_first = sorted(methods, key=lambda label: label != methods[label])
    found = {label: free.pop(methods[label], "") or next(spare) for label in plain_first}
    return {label: found[label] for label in methods}


class InlineFigure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows it even where pyplot was never imported."""
        self.savefig(content := io.BytesIO(), format="png")
        return content.getvalue()


def panels(columns: int, rows: int = 1, height: float = 3.5) -> tuple[Figure, list[Axes]]:
    figure = InlineFigure((10.5, height * rows + 0.3), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def legend(figure: Figure, palette: Mapping[str, str], **others: Style) -> None:
    """One legend above all panels: the methods, then `others` with their line styles."""
    styles: list[Style] = [{"color": colour, "linewidth": 3} for colour in palette.values()]
    styles += others.values()
    labels = [*palette, *(name.replace("_", " ") for name in others)]
    columns = max(1, min(len(labels), 110 // (8 + max(map(len, labels), default=0))))
    handles = [Line2D([], [], **line) for line in styles]
    figure.legend(handles, labels, loc="outside upper center", ncols=columns)


def logarithmic(axis: Axis) -> None:
    """A log scale with plain numbers, as many as its range has room for. Call it last."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    low, high = axis.get_view_interval()
    subs = (1,) if high > 300 * low else (1, 2, 5) if high > 6 * low else None
    axis.set_major_locator(ticker.LogLocator(subs=subs) if subs else ticker.MaxNLocator(6))
    axis.set_major_formatter(lambda value, _: f"{value:,.10g}" if value < 1e6 else f"{value:.0e}")
    axis.set_minor_formatter(ticker.NullFormatter())


def places(form: Form) -> tuple[str, NDArray[Any]]:
    """The title and the values of a group's first axis: its numbers or dates, or else 1, 2, 3."""
    if form.axes and (labels := form.axes[0].labels) is not None and labels.dtype.kind in "fM":
        return form.axes[0].name or ("time" if labels.dtype.kind == "M" else ""), labels
    return "", np.arange(1, math.prod(form.shape[:1]) + 1)


def label_places(axes: Axes, form: Form, title: str, share: float = 1.0) -> None:
    """For values that were drawn at their `places`, on axes with this share of the figure's width.

    Labels of text become the ticks.
    """
    axes.set_xlabel(title)
    if (kind := places(form)[1].dtype.kind) == "M":
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    elif kind == "i":
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
        if any(labels := Form(form.shape[:1], form.axes[:1]).labels()):
            step = -(-len(labels) * (3 + min(24, max(map(len, labels)))) // int(110 * share))
            axes.set_xticks(range(1, len(labels) + 1, step), [text[:24] for text in labels[::step]])


def in_turn(form: Form) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """For all of a group's values along one axis: which to draw, in order, and their places."""
    found = places(form)[1] if form.shape == (form.size,) else np.arange(1, form.size + 1)
    order = np.argsort(found, kind="stable")[:: -(-form.size // SHOWN_OBSERVATIONS)]
    return order, found[order]


def label_in_turn(axes: Axes, form: Form) -> None:
    title = places(flat := _flat(form))[0] or ", ".join(filter(None, (a.name for a in form.axes)))
    label_places(axes, flat, title or "observation")


def _flat(form: Form) -> Form:
    if form.shape == (form.size,):
        return form
    return Form((form.size,), (labelled.Axis("", np.array(form.labels())),))


def quantiles(values: NDArray[Any], shares: Sequence[float], axis: int) -> NDArray[Any]:
    """`[share, ...]`, ignoring whatever is not finite."""
    finite = torch.from_numpy(np.where(np.isfinite(values), values, np.nan)).double()
    if not finite.numel():
        return np.full((len(shares), *np.delete(values.shape, axis)), np.nan)
    # One sort serves all shares, and torch's own quantiles refuse large arrays.
    ordered = finite.movedim(axis, 0).sort(0).values
    ranks = torch.stack(
        [share * (ordered.isfinite().sum(0) - 1).relu().double() for share in shares]
    )
    below, above = (ordered.gather(0, each.long()) for each in (ranks.floor(), ranks.ceil()))
    return below.lerp(above, ranks.frac()).numpy()
