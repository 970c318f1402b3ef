"""Figures of what the methods found."""

import numpy as np
from matplotlib.figure import Figure

from torchrace.calibration.saved import SavedCalibration
from torchrace.datafiles.labelled import Axis
from torchrace.models.forms import Form, Forms
from torchrace.racing.analysis import SavedRace
from torchrace.report import style
from torchrace.report.opening import Run
from torchrace.report.style import Style

TRUTH: Style = {"color": "k", "linestyle": "--", "linewidth": 1.3}
PRIOR: Style = {"color": "#8E7CC3", "linewidth": 0.7}
SHOWN_PARAMETERS = 8


def forcing(run: Run) -> Figure | None:
    """Left: the recovered forcing, as the median over trials with its 5th to 95th percentile
    band. Right: forcings drawn from the prior."""
    if "prior_profiles" not in run.diagnostics or run.layout.size == 1:
        return None
    palette, truth = style.colours(run.methods), run.diagnostics.get("true_profile")
    figure, (found, prior) = style.panels(2)
    draws = run.diagnostics["prior_profiles"]
    for label, record in run.finalists.items():
        assert record.profile is not None
        middle, low, high = style.quantiles(record.profile.numpy(), (0.5, 0.05, 0.95), 0)
        found.plot(middle, color=palette[label], linewidth=1.4)
        if run.methods[label] != "lm":  # Its band is the prior's, and would hide the others.
            found.fill_between(
                range(len(middle)), low, high, color=palette[label], alpha=0.15, lw=0
            )
    prior.plot(draws[1:].T, alpha=0.6, **PRIOR)
    for axes, title in ((found, "Recovered forcing"), (prior, "Draws from the prior")):
        if truth is not None:
            axes.plot(truth, **TRUTH)
        axes.set(title=title, xlabel="site", ylabel="forcing")
    style.legend(figure, palette, prior=PRIOR, **({} if truth is None else {"truth": TRUTH}))
    return figure


def parameters(run: Run) -> Figure | None:
    """Draws from the prior, and the final estimates of a race's trials or the members of a
    calibration's ensemble. At most the first eight unknowns are shown."""
    if "prior_profiles" in run.diagnostics and run.layout.size > SHOWN_PARAMETERS:
        return None
    if not (listed := run.setup.prior.listed[:SHOWN_PARAMETERS]):
        return None
    if isinstance(run, SavedCalibration) and run.heats and run.posterior and not run.fit.ensemble:
        return None  # The posterior's own figures say more.
    clouds = {label: record.physical.numpy() for label, record in run.finalists.items()}
    if isinstance(run, SavedCalibration):
        clouds = dict.fromkeys(clouds, run.ensemble) if clouds else {}
    palette, truth = style.colours(run.methods), run.diagnostics.get("truth")
    labels = run.layout.labels()
    names = [labels[index] for index in listed]
    columns = min(4, len(names))
    figure, panels = style.panels(columns, -(-len(names) // columns), 1.3 + 0.35 * len(clouds))
    rows = [(run.diagnostics["prior_draws"][1:], PRIOR["color"])]
    rows += [(cloud[:500], palette[label]) for label, cloud in clouds.items()]
    for index, axes, name in zip(listed, panels, names, strict=False):
        for row, (cloud, colour) in enumerate(rows):
            jitter = np.linspace(-0.25, 0.25, len(cloud) + 2)[1:-1]
            axes.plot(cloud[:, index], row + jitter, ".", color=colour, alpha=0.6)
        if truth is not None:
            axes.axvline(truth[index], **TRUTH)
        axes.set(xlabel=name, yticks=[], ylim=(len(rows) - 0.5, -0.5))
        axes.locator_params(axis="x", nbins=4)
    for axes in panels[len(names) :]:
        axes.remove()
    others = {"prior": PRIOR | {"linewidth": 3}} | ({} if truth is None else {"truth": TRUTH})
    style.legend(figure, palette, **others)
    return figure


def statistics(run: SavedRace) -> Figure | None:
    """Above: the data with two standard deviations of their noise, and the model at the final
    estimates (the median over trials). Below: their difference, in those standard deviations."""
    if not (records := run.finalists):
        return None
    palette = style.colours(run.methods)
    data, sd = run.problem["observations"], run.stated_noise_sd
    shown, places = style.in_turn(form := _as_one(run.setup.timed_forms, len(data)))
    data, sd, few = data[shown], sd[shown], len(shown) <= 30
    figure, (values, residuals) = style.panels(1, 2, 2.6)
    bars: Style = {"fmt": "o", "markersize": 4 if few else 1.5, "elinewidth": 0.6, "color": "k"}
    values.errorbar(places, data, 2 * sd, zorder=1, **bars)
    residuals.axhspan(-2, 2, color="#000000", alpha=0.06, linewidth=0)
    for rank, (label, record) in enumerate(records.items()):
        (model,) = style.quantiles(record.outputs.numpy()[:, shown], (0.5,), 0)
        line: Style = {"color": palette[label], "linewidth": 1, "markersize": 4}
        beside = places + few * np.ptp(places) * (rank + 1) / (2 * len(places) * (len(records) + 1))
        values.plot(beside, model, "o" if few else "-", **line)
        residuals.plot(beside, (model - data) / sd, "o" if few else ".", **line)
    values.set(title="Fitted statistics", ylabel=form.title or "value")
    residuals.set(ylabel="(model - data) / sd", xlim=values.get_xlim())
    for axes in (values, residuals):
        style.label_in_turn(axes, form)
    values.set_xlabel("")
    style.legend(
        figure, palette, data={"color": "k", "marker": "o", "linestyle": "", "markersize": 4}
    )
    return figure


def _as_one(forms: Forms, size: int) -> Form:
    """Several groups are drawn one after the other, with their names before their labels."""
    if forms.size != size:  # The observations were generated.
        return Form((size,))
    if len(forms.groups) == 1:
        return next(iter(forms.groups.values()))
    labels = [f"{name} {text}" for name, form in forms.groups.items() for text in form.labels()]
    return Form((size,), (Axis("", np.array(labels)),))
