"""The figure of a fit's maps."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray
from torch import Tensor

from torchrace.calibration.posterior.distribution import EnsemblePosterior
from torchrace.calibration.saved import SavedCalibration
from torchrace.problem.fields.field import Field
from torchrace.problem.problem import PLACES
from torchrace.report import style
from torchrace.report.fit_summary import LEVEL

MOST_MAPS, DRAWS = 3, 3
SLAB = 0.1
"""Listed cells in three dimensions are shown within this share of the last axis, at its middle."""
BLUE = "#0072B2"


def maps(run: SavedCalibration) -> Figure | None:
    """Each map's mean, its standard deviation, how far the data have narrowed it, and draws. Dots
    mark the observations. Of three dimensions, the middle of the last one is shown."""
    if not run.heats or not isinstance(posterior := run.posterior, EnsemblePosterior):
        return None
    fields = list(run.setup.prior.fields.values())[:MOST_MAPS]
    if not fields:
        return None
    figure, panels = style.panels(3, 2 * len(fields), 2.9)
    draws, (mean, sd) = posterior.draws(DRAWS), posterior.moments
    for index, field in enumerate(fields):
        pictures = {f"{field.name}: mean": mean, "sd": sd, "narrowing": posterior.narrowings}
        pictures |= {f"draw {number}": draw for number, draw in enumerate(draws, 1)}
        shared = Normalize(*np.quantile(draws[:, field.entries], [0.01, 0.99]))
        for place, (title, values) in enumerate(pictures.items()):
            axes = panels[6 * index + place]
            axes.set_title(title)
            if len(field.lengths) == 1:
                _line(axes, field, values[field.entries], None if place else posterior)
            else:
                _picture(axes, field, values[field.entries], None if place in (1, 2) else shared)
            _observations(axes, run.setup.kept[PLACES].numpy(), len(field.lengths))
    return figure


def _line(axes: Axes, field: Field, values: Tensor, posterior: EnsemblePosterior | None) -> None:
    places, order = field.positions[:, 0].sort()
    axes.plot(places, values[order], color=BLUE, linewidth=1.2)
    if posterior:
        low, high = posterior.ends(LEVEL)[:, field.entries[order]]
        axes.fill_between(places, low, high, color=BLUE, alpha=0.25, linewidth=0)
    axes.set_xlabel("position")


def _picture(axes: Axes, field: Field, values: Tensor, norm: Normalize | None) -> None:
    """The first axis runs upward, as the rows of an array do."""
    options: style.Style = {
        "cmap": "viridis" if norm else "magma",
        "norm": norm,
        "rasterized": True,
    }
    if torus := field.torus:
        grid = values.view(*torus.shape[:2].tolist(), -1)
        height, width = (torus.shape * torus.spacing)[:2].tolist()
        layer, extent = grid[..., grid.shape[2] // 2], (0, width, 0, height)
        options["aspect"] = "equal" if max(width / height, height / width) < 4 else "auto"
        drawn: ScalarMappable = axes.imshow(layer.numpy(), origin="lower", extent=extent, **options)
    else:
        depth = field.positions[:, 2:].sum(1)
        near = (depth - depth.median()).abs() <= SLAB / 2 * (depth.max() - depth.min())
        up, across = field.positions[near, :2].T
        size = float(torch.tensor(25_000 / len(up)).clamp(0.5, 60))
        drawn = axes.scatter(
            across, up, size, values[near].numpy(), marker="s", linewidths=0, **options
        )
    axes.figure.colorbar(drawn, ax=axes, shrink=0.85)
    axes.set(xlabel="axis 2", ylabel="axis 1")
    axes.grid(False)


def _observations(axes: Axes, places: NDArray[np.float64], count: int) -> None:
    places = places[np.isfinite(places).sum(1) == count]
    if count == 1:
        marks = np.full(len(places), 0.02)
        axes.plot(places[:, 0], marks, "k|", transform=axes.get_xaxis_transform())
    else:
        size = min(10, 1500 / max(1, len(places)))
        axes.scatter(places[:, 1], places[:, 0], size, "w", edgecolors="k", linewidths=0.4)
