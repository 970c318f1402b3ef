"""Many cases in a few lines, and in full as tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchrace.calibration.diagnosis.outliers import MOST_NAMED
from torchrace.calibration.flags import REMARKS, Flag
from torchrace.cases import sampling
from torchrace.cases.posterior import CasePosterior
from torchrace.cases.saved import SavedCases
from torchrace.errors import counted
from torchrace.report.doubts import OF_CASES, UNRELIABLE, listed
from torchrace.report.fit_summary import LEVEL, estimate_and_interval, rounded
from torchrace.report.remedies import Remedies
from torchrace.report.text import SHOWN_ROWS, TextTable

SPAN = (0.05, 0.5, 0.95)
"""These quantiles of the estimates over the cases are shown."""


def warnings(run: SavedCases) -> list[str]:
    found, count = [], len(run.cases.data)
    remedies, statements = Remedies(run.manifest), list(run.setup.errors.statements)
    gaps = {"restarts": remedies.restarts, "estimate": remedies.estimate()}
    gaps["outlier"] = remedies.outlier(statements)
    for flag in run.flags:
        cases = (run.fits.flags & flag.value).nonzero()[:, 0]
        places = [f"in {len(cases):,} of {count:,} cases"] if len(cases) else []
        places += ["in what the cases have in common"] if flag.value & run.common.flags else []
        names = (
            listed(run.cases.names(cases[:MOST_NAMED].tolist()), len(cases)) if len(cases) else ""
        )
        named = f" See {'case' if len(cases) == 1 else 'cases'} {names}." if names else ""
        found.append(
            f"{flag.names[0]}, {' and '.join(places)}: {OF_CASES[flag].format(**gaps)}{named}"
        )
    if Flag(run.common.flags) & ~REMARKS:
        found.append(
            f"{UNRELIABLE} in every case, since they rest on what the cases have in common."
        )
    return found


def tables(run: SavedCases) -> list[TextTable]:
    count, posterior, labels = len(run.cases.data), CasePosterior(run), run.prior.layout.labels()
    title = f"{count:,} cases: median RMSE {run.fits.rmse.nanmedian():.3g} after "
    title += f"{int(run.fits.runs.sum()):,} runs"
    estimates, sds, rows = run.estimates[0].numpy(), posterior.moments[0][1].numpy(), []
    for index, entry in enumerate(run.entries[:SHOWN_ROWS].tolist()):
        low, median, high = _quantiles(estimates[:, index])
        sd = _quantiles(sds[:, index])[1]
        ends = " to ".join(rounded(end, sd, low * high > 0) for end in (low, high))
        rows.append(
            [
                labels[entry],
                rounded(median, sd, low * high > 0),
                ends,
                rounded(sd, sd).replace("nan", "-"),
            ]
        )
    header = ["parameter", "median", "middle 90 % of cases", "median sd"]
    found = [TextTable(title, header, rows, list(_notes(run)))]
    if rows := [[name, *cells] for name, cells in _shared(run, posterior)]:
        header = ["parameter", "estimate ± sd", f"{100 * LEVEL:g} % interval"]
        found.append(TextTable("Shared by all cases", header, rows[:SHOWN_ROWS]))
    if rows := [
        [name, f"{mean:.4g}", f"{sd:.3g}"] for name, mean, sd in population(run, posterior)
    ]:
        note = "These are of the value that a new case would have."
        found.append(
            TextTable("The population", ["parameter", "mean", "sd"], rows[:SHOWN_ROWS], [note])
        )
    return found


def _quantiles(values: NDArray[Any]) -> list[float]:
    known = values[np.isfinite(values)]
    return list(np.quantile(known, SPAN).tolist() if len(known) else [np.nan] * len(SPAN))


def shared_entries(run: SavedCases) -> list[int]:
    local = set(run.entries.tolist())
    return [entry for entry in run.prior.listed if entry not in local]


def _shared(run: SavedCases, posterior: CasePosterior) -> Iterator[tuple[str, list[str]]]:
    labels, values = run.prior.layout.labels(), run.estimates[1].tolist()
    sds, ends = posterior.moments[1][1].tolist(), posterior.ends(LEVEL)[1].T.tolist()
    for entry in shared_entries(run):
        with_bar = estimate_and_interval(values[entry], sds[entry], *ends[entry])
        known = run.has_error_bars and sds[entry]
        yield labels[entry], list(with_bar) if known else [f"{values[entry]:.6g}", ""]


def population(run: SavedCases, posterior: CasePosterior) -> list[tuple[str, float, float]]:
    """The label, the mean and the sd of each pooled unknown."""
    labels, moments = run.prior.layout.labels(), posterior.new_case.moments().T.tolist()
    pooled = (posterior.new_case.scale > 0).nonzero()[:, 0].tolist()
    return [(labels[run.entries[index]], moments[index][0], moments[index][1]) for index in pooled]


def _notes(run: SavedCases) -> Iterator[str]:
    count, described = len(run.cases.data), run.manifest["cases"]
    if noise := run.noise_sd():
        medians = ((name, np.nanmedian(sd)) for name, sd in noise.items())
        named = ", ".join(f"{sd:.3g} ({name})" if name else f"{sd:.3g}" for name, sd in medians)
        yield f"{'Estimated' if run.cases.sharing.noise else 'Median estimated'} noise sd: {named}."
    if run.has_error_bars:
        passed = int(run.reliable.sum())
        chance = " Chance alone fails one or two in a hundred." if 100 <= count > passed else ""
        yield f"The error bars of {passed:,} of {count:,} cases passed their checks.{chance}"
    if sampled := int(run.fits.sampled.sum()):
        most = round(described["sampled_share"] * count)
        limit = f", and at most {most:,} cases may be" if most < count else ""
        cost = f"{sampling.RUNS:,} runs each{limit}"
        yield f"Those of {counted(sampled, 'case')} were sampled, by {cost}."
    if run.folder.on_disk and not described["keeps_runs"]:
        yield "The runs are many and cheap, so no table of them is kept."


def columns(run: SavedCases) -> dict[str, NDArray[Any]]:
    """All that is known of each case, as `[case]` columns by title."""
    posterior, labels = CasePosterior(run), run.prior.layout.labels()
    found: dict[str, NDArray[Any]] = {}
    parts = {"": run.estimates[0]}
    if run.has_error_bars:
        low, high = posterior.ends(LEVEL)[0]
        parts |= {"_sd": posterior.moments[0][1], "_low": low, "_high": high}
    for index, entry in enumerate(run.entries.tolist()):
        found |= {labels[entry] + suffix: part[:, index].numpy() for suffix, part in parts.items()}
    distinct, places = np.unique(run.fits.flags, return_inverse=True)
    scores = {
        f"noise_sd{'_' if name else ''}{name}": run.fits.noise_sd[:, index].numpy()
        for index, name in enumerate(run.setup.forms.groups)
        if name in run.noise_sd()
    }
    scores |= {"rmse": run.fits.rmse.numpy(), "runs": run.fits.runs.numpy()}
    scores |= {"converged": run.converged.numpy(), "reliable": run.reliable.numpy()}
    scores["flags"] = np.array([" ".join(Flag(bits).names) for bits in distinct.tolist()], object)[
        places
    ]
    # A parameter may be called like one of these columns, and then keeps its name.
    return found | {f"fit_{name}" if name in found else name: part for name, part in scores.items()}


def shared_rows(run: SavedCases) -> list[list[Any]]:
    """The name, estimate, sd and interval of each shared unknown."""
    posterior, labels = CasePosterior(run), run.prior.layout.labels()
    values = torch.stack([run.estimates[1], posterior.moments[1][1], *posterior.ends(LEVEL)[1]], 1)
    return [[labels[entry], *values[entry].tolist()] for entry in shared_entries(run)]
