"""A fit in a few lines of plain text, for printing, the console and the report alike."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from torch import Tensor

from torchrace.calibration.diagnosis import listed
from torchrace.calibration.posterior.distribution import MendedPosterior, Posterior

SHOWN_ROWS, SHOWN_GROUPS = 25, 4
"""So many parameters, and so many groups of them, fit on a screen."""
LEVEL = 0.95


@dataclass(frozen=True)
class TextTable:
    title: str
    header: list[str]
    rows: list[list[str]]
    notes: Sequence[str] = ()

    def __str__(self) -> str:
        table = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in table
        ]
        return "\n".join([self.title, *lines * bool(self.rows), *self.notes])


def rounded(value: float, sd: float) -> str:
    """To the second digit of `sd`."""
    if not (math.isfinite(value) and 0 < sd < math.inf):
        return f"{value:.6g}"
    last, first = math.floor(math.log10(sd)) - 1, math.floor(math.log10(max(abs(value), sd)))
    if -5 < first < 7:
        return f"{round(value, -last) + 0.0:.{max(0, -last)}f}"
    return f"{value:.{min(16, first - last)}e}"


def columns(
    estimate: Tensor, posterior: Posterior | None, sides: Tensor, rows: list[int]
) -> dict[str, list[str]]:
    values = estimate[rows].tolist()
    if posterior is None:
        found = {"estimate": [f"{value:.6g}" for value in values]}
    else:
        narrowing = posterior.narrowings
        sds, ends = posterior.moments[1][rows].tolist(), posterior.ends(LEVEL).T[rows].tolist()
        found = {
            "estimate ± sd": [
                f"{rounded(value, sd)} ± {rounded(sd, sd)}" if sd else f"{value:.6g}, fixed"
                for value, sd in zip(values, sds, strict=False)
            ],
            f"{100 * LEVEL:g} % interval": [
                f"{rounded(low, sd)} to {rounded(high, sd)}" if sd else ""
                for (low, high), sd in zip(ends, sds, strict=False)
            ],
            "narrowing": [f"{x:,.{int(x < 10)}f}" for x in narrowing[rows].tolist()],
        }
    if sides[rows].any():
        found["at bound"] = [("", "upper", "lower")[int(side)] for side in sides[rows]]
    return found


def notes(posterior: Posterior, labels: Sequence[str]) -> Iterator[str]:
    kind = "Linearised error bars"
    if posterior.emulated:
        kind = "Emulated error bars"
    elif isinstance(posterior, MendedPosterior):
        kind = f"Error bars from {len(posterior.white)} draws, each mended to reproduce the data,"
    elif samples := posterior.effective_sample_size:
        kind = f"Sampled error bars (effective sample size {samples:,.0f})"
    trust = "passed their checks" if posterior.reliable else "are NOT reliable"
    narrowing = " Narrowing is the prior's width over the posterior's." * bool(posterior.prior.own)
    yield f"{kind} {trust}.{narrowing}"
    for name, (determined, searched) in posterior.determined.items():
        yield f"{name}: the data determined {determined} of {searched} directions."
    if pairs := posterior.strongest_correlations(SHOWN_GROUPS):
        named = (f"{labels[a]} and {labels[b]} {value:+.2f}" for a, b, value in pairs)
        yield f"Strongest correlations: {'; '.join(named)}."
    for group in posterior.acting_together()[:SHOWN_GROUPS]:
        yield f"The data determine these only together: {listed([labels[i] for i in group])}."
