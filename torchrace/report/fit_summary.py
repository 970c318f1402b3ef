"""A fit in a few lines of plain text."""

import math
from collections.abc import Iterator, Sequence

from torchrace.calibration.fit import Way
from torchrace.calibration.flags import Flag
from torchrace.calibration.posterior.distribution import (
    EnsemblePosterior,
    MendedPosterior,
    Posterior,
)
from torchrace.calibration.saved import SavedCalibration, spread
from torchrace.engine.record import Status
from torchrace.errors import counted
from torchrace.report.doubts import listed, of_group, unreachable
from torchrace.report.text import SHOWN_ROWS, TextTable

SHOWN_GROUPS = 4
"""So many pairs or groups of parameters are named."""
LEVEL = 0.95
NOTABLE_ERROR = 0.7
"""A model error below this share of the noise may be chance, and is not worth a line."""
REASONS = {
    Status.RUNNING: ("running", "has not ended"),
    Status.REACHED: ("target", "reached the target RMSE"),
    Status.BUDGET: ("budget", "used up its budget of forward runs"),
    Status.STALLED: ("stagnation", "stopped because the fit no longer improves"),
    Status.COMPLETED: ("completed", "took all the steps of its method"),
    Status.MAX_ITERATIONS: ("max_iterations", "stopped at the limit of iterations"),
    Status.DIVERGED: ("diverged", "stopped because the model or the update failed"),
}


def summary(run: SavedCalibration) -> TextTable:
    labels, every = run.layout.labels(), run.setup.prior.listed
    shown, notes = every[:SHOWN_ROWS], []
    columns = _columns(run, shown)
    if len(shown) < len(every):
        notes.append(f"parameters.csv has all {len(every)}.")
    if noise := run.estimated_noise():
        named = (f"{sd:.3g} ({name})" if name else f"{sd:.3g}" for name, sd in noise.items())
        notes.append(f"Estimated noise sd: {', '.join(named)}.")
    if run.posterior:
        notes += [*_findings(run), *_notes(run.posterior, labels)]
    rows = [list(row) for row in zip((labels[i] for i in shown), *columns.values(), strict=True)]
    return TextTable(_title(run), ["parameter", *columns], rows, notes)


def _title(run: SavedCalibration) -> str:
    status, rmse = run.status(run.best), f"RMSE {run.fit.rmse:.3g}"
    ending = REASONS[status][1]
    if run.searched.ended_itself(run.heat.record.status[run.best, 0]):
        ending = REASONS[Status.STALLED][1] if Flag.NOT_CONVERGED in run.flags else "converged"
    title = (
        f"{run.heat.id.label} {ending}: {rmse} after {counted(run.iterations, 'iteration')} and "
        f"{run.total_runs:,} runs"
    )
    if run.fit.way == Way.TABLE:
        title = f"From the emulator: {rmse} after {counted(run.total_runs, 'new run')}"
    if run.fit.ensemble and not run.heat.iteration:
        title = f"Members fitted to the maps: {rmse} of their mean after {run.total_runs:,} runs"
    return f"{title} in {counted(run.rounds, 'round')}" if run.manifest.get("batch_size") else title


def rounded(value: float, sd: float, never_zero: bool = False) -> str:
    """To the second digit of `sd`. A value that is `never_zero` keeps two digits of its own."""
    if not (math.isfinite(value) and 0 < sd < math.inf):
        return f"{value:.6g}"
    last, first = math.floor(math.log10(sd)) - 1, math.floor(math.log10(max(abs(value), sd)))
    if never_zero and abs(value) < 10.0 ** (last + 1):
        return f"{value:.2g}"
    if -5 < first < 7:
        return f"{round(value, -last) + 0.0:.{max(0, -last)}f}"
    return f"{value:.{min(16, first - last)}e}"


def estimate_and_interval(value: float, sd: float, low: float, high: float) -> tuple[str, str]:
    """An interval that keeps one sign may span decades, and its small end is then no zero."""
    if not sd:
        return f"{value:.6g}, fixed", ""
    middle, first, last = (rounded(each, sd, low * high > 0) for each in (value, low, high))
    return f"{middle} ± {rounded(sd, sd)}", f"{first} to {last}"


def bound_names(run: SavedCalibration, rows: list[int]) -> list[str]:
    assert run.fit.edges
    return [("", "upper", "lower")[int(side)] for side in run.fit.edges.sides[rows].tolist()]


def _columns(run: SavedCalibration, rows: list[int]) -> dict[str, list[str]]:
    values, posterior = run.fit.parameters[rows].tolist(), run.posterior
    if posterior is None:
        found = {"estimate": [f"{value:.6g}" for value in values]}
    else:
        narrowing = posterior.narrowings
        sds, ends = posterior.moments[1][rows].tolist(), posterior.ends(LEVEL).T[rows].tolist()
        printed = (
            list(map(estimate_and_interval, values, sds, *zip(*ends, strict=True))) if rows else []
        )
        found = {
            "estimate ± sd": [each[0] for each in printed],
            f"{100 * LEVEL:g} % interval": [each[1] for each in printed],
            "narrowing": [f"{x:,.{int(x < 10)}f}" for x in narrowing[rows].tolist()],
        }
    if any(bounds := bound_names(run, rows)):
        found["at bound"] = bounds
    if run.spread_is_uncertainty and not run.fit.ensemble:
        found["sampler's sd"] = [f"{value:.6g}" for value in spread(run.ensemble)[rows]]
    if (truth := run.diagnostics.get("truth")) is not None:
        found["truth"] = [f"{value:.6g}" for value in truth[rows]]
    return found


def _findings(run: SavedCalibration) -> Iterator[str]:
    """What the error bars allow for, beyond what was stated."""
    errors, groups = run.fit.errors, run.setting.groups
    if found_by_members := run.fit.ensemble:
        rmses = ", ".join(f"{rmse:.3g}" for rmse in found_by_members.rmses.tolist())
        yield f"Round by round, a member's RMSE was {rmses}. About 1 is right."
    if emulated := run.fit.emulated:
        yield (
            f"The emulator explains {emulated.skill:.1%} of the variance of runs that were left "
            f"out. More runs could remove an error of {emulated.doubt.sqrt():.2g} noise sd."
        )
    if errors.unrepresented:
        yield (
            f"The error bars allow for {errors.unrepresented:.2g} times the noise of detail that "
            "the networks have too few hidden units to represent."
        )
    sizes = errors.sd * run.setting.units(run.fit.scatter[None])[0]
    for group in groups:
        excess, said = float(sizes[group.rows].square().mean()) - 1, group.statement
        if (
            said.model_error == "estimate"
            and said.noise != "estimate"
            and excess > NOTABLE_ERROR**2
        ):
            subject = f" in {group.name}" if group.name else ""
            yield f"The model is wrong{subject}, by {excess**0.5:.2g} times the noise."
    for group, share, ratio in zip(groups, errors.smooth_share, errors.size_ratio, strict=True):
        found = [f"are {share:.0%} smooth along their axes"] if share.isfinite() else []
        if ratio > 1:
            found.append(f"vary in size by a factor of {ratio:.3g}")
        if found:
            subject = f"the errors{of_group(group.name)}"
            yield f"The fit allows for what it has found: {subject} {' and '.join(found)}."
    if Flag.MISFIT_ABOVE_NOISE not in run.flags and (beyond := unreachable(run)):
        yield beyond


def _notes(posterior: Posterior, labels: Sequence[str]) -> Iterator[str]:
    kind = "Linearised error bars"
    if posterior.emulated:
        kind = "Emulated error bars"
    elif isinstance(posterior, EnsemblePosterior):
        kind = f"Error bars from {len(posterior.white)} members, each fitted to the data,"
    elif isinstance(posterior, MendedPosterior):
        kind = f"Error bars from {len(posterior.white)} draws, each mended to reproduce the data,"
    elif samples := posterior.effective_sample_size:
        kind = f"Sampled error bars (effective sample size {samples:,.0f})"
    trust = "passed their checks" if posterior.reliable else "are NOT reliable"
    narrowing = " Narrowing is the prior's width over the posterior's."
    yield f"{kind} {trust}.{narrowing if posterior.prior.listed else ''}"
    for name, field in posterior.prior.fields.items():
        found = posterior.narrowings[field.entries]
        yield (
            f"{name}: a map of {len(found):,} cells, narrowed by {found.nanmedian():.2g} in the "
            f"median and by at most {found.nan_to_num(1.0).max():.2g}."
        )
    for name, (determined, searched) in posterior.determined.items():
        yield f"{name}: the data determined {determined} of {searched} directions."
    if pairs := posterior.strongest_correlations(SHOWN_GROUPS):
        named = (f"{labels[a]} and {labels[b]} {value:+.2f}" for a, b, value in pairs)
        yield f"Strongest correlations: {'; '.join(named)}."
    for group in posterior.acting_together()[:SHOWN_GROUPS]:
        yield f"The data determine these only together: {listed([labels[i] for i in group])}."
