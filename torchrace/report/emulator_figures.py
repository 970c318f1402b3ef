"""Figures of an emulated calibration: the emulator's skill, and what the table of runs shows."""

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchrace import seeds
from torchrace.calibration.fit import Way
from torchrace.calibration.saved import SavedCalibration
from torchrace.emulation.emulator import Emulator
from torchrace.report import style
from torchrace.report.fit_figures import PRIOR
from torchrace.report.posterior_figures import DATA, MOST_GROUPS

COLOUR = "#0072B2"
MOST_POINTS, MOST_PARAMETERS, MOST_COLUMNS = 4000, 60, 24
"""A scatter plot has room for so many points, and the sensitivities for such a grid."""
PRIOR_DRAWS, MOST_PANELS = 10_000, 12
IMPLAUSIBLE, TOLERATED_SHARE = 3.0, 0.02
"""A draw is ruled out if more than this share of the outputs miss by so many sds."""


def _emulator(run: SavedCalibration) -> Emulator | None:
    """Only where the table spans the prior. Runs near one best fit say little of the rest."""
    return run.emulator() if run.heats and run.fit.way == Way.TABLE else None


def _groups(run: SavedCalibration) -> list[tuple[str, slice]]:
    return list(run.setup.forms.slices().items())[:MOST_GROUPS]


def skill(run: SavedCalibration) -> Figure | None:
    """Each run's outputs against what the other runs predict for it, in each output's standard
    deviations. A perfect emulator lies on the diagonal."""
    if not (emulator := _emulator(run)):
        return None
    groups, outputs = _groups(run), emulator.table[1]
    centre = outputs.nanmean(0)
    sd = (outputs - centre).square().nanmean(0).sqrt()
    figure, panels = style.panels(columns := min(3, len(groups)), -(-len(groups) // columns))
    for axes, (name, span) in zip(panels, groups, strict=False):
        pairs = (torch.stack([outputs[:, span], emulator.left_out[:, span]]) - centre[span]) / sd[
            span
        ]
        axes.plot(
            *pairs.flatten(1)[:, :: -(-pairs[0].numel() // MOST_POINTS)],
            ".",
            color=COLOUR,
            ms=3,
            alpha=0.4,
        )
        axes.axline((0, 0), slope=1, color="k", linewidth=0.8)
        title = f"{name or 'All outputs'}: median R² {emulator.skills[span].nanmedian():.3f}"
        axes.set(title=title, xlabel="the run", ylabel="predicted without it", aspect="equal")
    for axes in panels[len(groups) :]:
        axes.remove()
    return figure


def sensitivity(run: SavedCalibration) -> Figure | None:
    """Which parameters move which outputs: each one's total share of their variance."""
    if not (emulator := _emulator(run)):
        return None
    shares, groups = emulator.sensitivities, dict(_groups(run))
    titles, spans = list(groups), list(groups.values())
    if "" in groups:  # Without groups, neighbouring outputs are taken together.
        parts = np.array_split(np.arange(shares.shape[1]), min(shares.shape[1], MOST_COLUMNS))
        form = run.setup.timed_forms.groups[""]
        ends = ([form.label(i)[:24] or str(i + 1) for i in sorted({p[0], p[-1]})] for p in parts)
        titles, spans = [*map(" – ".join, ends)], [slice(p[0], p[-1] + 1) for p in parts]
    means = torch.stack([shares[:, span].mean(1) for span in spans], 1)
    rows = means.amax(1).argsort(descending=True)[:MOST_PARAMETERS].tolist()
    figure, (axes,) = style.panels(1, height=1.5 + 0.24 * len(rows))
    image = axes.imshow(means[rows].numpy(), cmap="Blues", vmin=0, aspect="auto")
    axes.set_yticks(range(len(rows)), [run.layout.labels()[row] for row in rows])
    axes.set_xticks(range(len(spans)), titles, rotation=90 * (sum(map(len, titles)) > 60))
    axes.set(xlabel="outputs")
    axes.grid(False)
    figure.colorbar(image, label="share of the variance")
    return figure


def table_range(run: SavedCalibration) -> Figure | None:
    """The observations against the runs: all of them, and the middle half. An observation outside
    their range can only be reached by extrapolating, if at all."""
    if not (emulator := _emulator(run)):
        return None
    groups, data = _groups(run), run.problem["observations"]
    figure, panels = style.panels(1, len(groups), 2.8)
    for axes, (name, span) in zip(panels, groups, strict=True):
        form = run.setup.timed_forms.groups[name]
        order, places = style.in_turn(form)
        shown = span.start + order
        bands = style.quantiles(emulator.table[1][:, shown].numpy(), (0, 0.25, 0.75, 1), 0)
        for low, high in (bands[::3], bands[1:3]):
            axes.fill_between(places, low, high, color=COLOUR, alpha=0.2, lw=0)
        axes.plot(places, data[shown], "ko", markersize=4 if len(shown) < 60 else 1.5)
        axes.set(title=name, ylabel=form.title or "value")
        style.label_in_turn(axes, form)
    style.legend(figure, {"runs": COLOUR}, data=DATA)
    return figure


def _plausible(run: SavedCalibration, emulator: Emulator, values: Tensor) -> Tensor:
    """The `[draw]` ones of these physical values that history matching would keep."""
    errors, kept = run.setup.errors, []
    seen = errors.observations.isfinite() & ~errors.where(lambda said: said.validate)
    for some in values.split(max(1, min(2000, 2**22 // len(seen)))):
        gaps, shifted = (
            errors.all_departures(emulator.flat(some, deviation)) for deviation in (0.0, 1.0)
        )
        sizes = gaps.abs() / torch.hypot(shifted - gaps, run.error_sd)
        kept.append((sizes[:, seen] > IMPLAUSIBLE).double().mean(1) <= TOLERATED_SHARE)
    return torch.cat(kept)


def not_ruled_out(run: SavedCalibration) -> Figure | None:
    """Draws from the prior, and those that are not ruled out: at most 2 % of their outputs miss the
    data by over three standard deviations of the noise, the model error and the emulator."""
    if (
        not (emulator := _emulator(run))
        or not (posterior := run.posterior)
        or not posterior.prior.listed
    ):
        return None
    prior = posterior.prior
    values = prior.to_physical(prior.sample(PRIOR_DRAWS, seeds.generator("figure")))
    kept = _plausible(run, emulator, values)
    chosen = sorted(
        sorted(prior.listed, key=lambda index: -float(posterior.narrowings[index]))[:MOST_PANELS]
    )
    figure, panels = style.panels(columns := min(4, len(chosen)), -(-len(chosen) // columns), 2.2)
    for axes, index in zip(panels, chosen, strict=False):
        bins = np.histogram_bin_edges(values[:, index].numpy(), 24).tolist()
        axes.hist(values[:, index], bins, color=PRIOR["color"], alpha=0.3, log=True)
        axes.hist(values[kept, index], bins, color=COLOUR, log=True)
        axes.set(xlabel=run.layout.labels()[index], ylim=(0.5, None))
        style.logarithmic(axes.yaxis)
    for axes in panels[len(chosen) :]:
        axes.remove()
    share = f"{kept.double().mean():.2%}" if kept.any() else f"Less than 1 in {PRIOR_DRAWS:,}"
    figure.suptitle(f"{share} of the prior is not ruled out", x=0.01, ha="left")
    return figure
