"""Figures of how the methods did."""

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchrace.calibration.saved import SavedCalibration
from torchrace.engine.record import Status
from torchrace.racing.analysis import SavedRace
from torchrace.report import style
from torchrace.report.style import Style


def costs(run: SavedRace) -> Figure | None:
    """Mean cost and iterations at each method's optimal size (the number beside the cost), with
    5th to 95th percentile bars, and the failed trials. A failure is charged the whole limit."""
    scores = [score for score in run.board.scores if score.optimal]
    if not scores:
        return None
    palette = style.colours(run.methods)
    height = min(12, max(3.5, 0.9 + 0.19 * len(scores)))
    figure, (cost, iterations, failures) = style.panels(3, height=height)
    gap = 0.8 / len(palette)
    for score in scores:
        rank = list(palette).index(score.method) - (len(palette) - 1) / 2
        row, colour = run.targets.index(score.target) + gap * rank, palette[score.method]
        for axes, name in ((cost, "cost"), (iterations, "iterations")):
            mean, low, high = (getattr(score, f"{name}_{part}") for part in ("mean", "p5", "p95"))
            axes.plot([low, high], [row, row], "|-", color=colour, linewidth=1.4)
            axes.plot(mean, row, "o", color=colour, markersize=6)
        beside: Style = {
            "xytext": (6, 0),
            "textcoords": "offset points",
            "va": "center",
            "fontsize": 8,
        }
        cost.annotate(
            str(score.ensemble_size), (max(score.cost_mean, score.cost_p95), row), **beside
        )
        failures.barh(row, score.failures, 0.8 * gap, color=colour)
        failures.annotate(str(score.failures), (score.failures, row), **beside)
    cost.set(title="Cost, and optimal size", xlabel="forward runs", ylabel="target RMSE")
    iterations.set(title="Iterations", xlabel="iterations")
    failures.set(title="Failures", xlabel="trials", xlim=(0, 1.12 * scores[0].trials))
    for axes in (cost, iterations, failures):
        axes.set_yticks(range(len(run.targets)), [f"{target:g}" for target in run.targets])
        axes.set_ylim(len(run.targets) - 0.5, -0.5)
        axes.grid(False, axis="y")
        for row in range(1, len(run.targets)):
            axes.axhline(row - 0.5, color="#CCCCCC", linewidth=0.8)
    cost.margins(x=0.12)
    style.logarithmic(cost.xaxis)
    style.logarithmic(iterations.xaxis)
    style.legend(figure, palette)
    return figure


def sizes(run: SavedRace) -> Figure | None:
    """Mean cost and iterations to the tightest target against the ensemble size. Bands are 95 %
    intervals of the mean. A pruned size has no mean; its trials cost more than a rival's."""
    scores = [score for score in run.board.scores if score.target == run.targets[0]]
    if len(scores) <= len(run.methods):
        return None
    palette = {k: v for k, v in style.colours(run.methods).items() if run.methods[k] != "lm"}
    figure, both = style.panels(2)
    for axes, name in zip(both, ("cost", "iterations"), strict=True):
        for rank, (label, colour) in enumerate(palette.items()):
            whole = [s for s in scores if s.method == label and not s.pruned]
            members = [s.ensemble_size for s in whole]
            mean, low, high = (
                [getattr(s, f"{name}_{k}") for s in whole] for k in ("mean", "low", "high")
            )
            axes.plot(members, mean, "o-", color=colour, markersize=4)
            axes.vlines(members, low, high, color=colour, linewidth=5, alpha=0.25)
            best = [(s.ensemble_size, m) for s, m in zip(whole, mean, strict=True) if s.optimal]
            for point in best:
                axes.plot(*point, "*", color=colour, markersize=13)
            pruned = [s.ensemble_size for s in scores if s.method == label and s.pruned]
            top = np.full(len(pruned), 0.98 - 0.035 * rank)
            axes.plot(
                pruned, top, "x", color=colour, markersize=5, transform=axes.get_xaxis_transform()
            )
        axes.set(title=f"{name.capitalize()} to RMSE {run.targets[0]:g}", xlabel="ensemble size")
        axes.set_ylabel("forward runs" if name == "cost" else name)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        axes.margins(y=0.25)
        style.logarithmic(axes.yaxis)
    marks = {"optimal": "*", "pruned": "x"}
    style.legend(
        figure, palette, **{k: {"marker": m, "color": "k", "ls": ""} for k, m in marks.items()}
    )
    return figure


def convergence(run: SavedRace) -> Figure | None:
    """Left: the median RMSE of the checks, with its 5th to 95th percentile band; a finished trial
    keeps its last value. Right: the share of trials that have reached the tightest target."""
    champions = [c for c in run.champions if np.isfinite(c.curves["rmse"]).any()]
    if not champions:
        return None
    palette, target = style.colours(run.methods), run.targets[0]
    figure, (rmse, solved) = style.panels(2)
    tops = []
    last = max(champion.curves["runs"].max() for champion in champions)
    for champion in champions:
        colour, runs = palette[champion.label], champion.curves["runs"].max(1)
        middle, low, high = style.quantiles(champion.curves["rmse"], (0.5, 0.05, 0.95), 1)
        rmse.plot(runs, middle, ".-", color=colour, markevery=[0])
        rmse.fill_between(runs, low, high, color=colour, alpha=0.15, linewidth=0)
        tops += [np.nanmax(high)] if run.methods[champion.label] != "lm" else []
        reached = champion.record.status.numpy()[:, 0] == Status.REACHED
        spent = np.sort(champion.record.cost.numpy()[reached, 0])
        shares = 100 * np.arange(len(spent) + 1) / len(reached)
        solved.step([runs[0], *spent, last], [*shares, shares[-1]], where="post", color=colour)
    if tops and target < max(tops) < np.inf:  # A failure of lm must not set the scale.
        rmse.set_ylim(min(0.8 * target, rmse.dataLim.ymin), 1.1 * max(tops))
    _finish_rmse(rmse, target)
    solved.set(
        title=f"Trials below RMSE {target:g}", xlabel="forward runs", ylabel="%", ylim=(-2, 102)
    )
    for axis in (rmse.xaxis, solved.xaxis):
        style.logarithmic(axis)
    style.legend(figure, palette, target=_TARGET)
    return figure


def restarts(run: SavedCalibration) -> Figure | None:
    """The RMSE of the check after each update, for every restart."""
    if not run.heats or not np.isfinite((curves := run.heats[0].curves())["rmse"]).any():
        return None
    figure, (axes,) = style.panels(1)
    (colour,) = (palette := style.colours(run.methods)).values()
    axes.plot(curves["runs"], curves["rmse"], ".-", color=colour, linewidth=1)
    _finish_rmse(axes, run.targets[0])
    style.legend(figure, palette, **{"target": _TARGET} if run.targets[0] else {})
    return figure


_TARGET: Style = {"color": "k", "linestyle": ":", "linewidth": 1}


def _finish_rmse(axes: Axes, target: float) -> None:
    if target:
        axes.axhline(target, **_TARGET)
    axes.set(title="Convergence", xlabel="forward runs", ylabel="RMSE")
    style.logarithmic(axes.yaxis)
