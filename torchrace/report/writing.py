"""Write a run's tables, figures and page."""

import base64
import inspect
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from torchrace import storage
from torchrace.cases.saved import SavedCases
from torchrace.racing.analysis import SavedRace
from torchrace.report import (
    case_figures,
    emulator_figures,
    fit_figures,
    forecasts,
    landscapes,
    map_figures,
    network_figures,
    posterior_figures,
    race_figures,
    style,
    summaries,
    tables,
)
from torchrace.report.opening import Opened

# A function's name is its file's name, and its docstring is its caption.
Drawings = tuple[Callable[[Any], Figure | None], ...]
_RACE: Drawings = (
    race_figures.costs,
    race_figures.sizes,
    race_figures.convergence,
    fit_figures.statistics,
)
_CALIBRATION: Drawings = (
    map_figures.maps,
    posterior_figures.fit,
    forecasts.forecasts,
    posterior_figures.marginals,
    posterior_figures.corner,
    emulator_figures.skill,
    emulator_figures.sensitivity,
    emulator_figures.table_range,
    emulator_figures.not_ruled_out,
    race_figures.restarts,
)
_CASES: Drawings = (
    case_figures.estimates,
    case_figures.fits,
    forecasts.forecasts,
    case_figures.population,
)
_BOTH = (fit_figures.forcing, fit_figures.parameters)
_LANDSCAPES = (landscapes.surface, landscapes.slices)
_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, trim_blocks=True
)


def write_report(run: Opened, figures: bool = False) -> None:
    """`figures` draws them even if the recipe turned them off."""
    tables.write_tables(run)
    _write_page(
        run.path / "report.html",
        title=run.name,
        description=run.manifest["description"],
        partial=run.partial,
        warnings=summaries.warnings(run),
        tables=summaries.tables(run),
        figures=list(_figures(run)) if figures or run.manifest["figures"] else [],
        facts=_facts(run)
        | {"device": run.manifest["device"]}
        | run.manifest["hardware"]
        | run.manifest["versions"],
        racing=isinstance(run, SavedRace),
    )


def _facts(run: Opened) -> dict[str, object]:
    if isinstance(run, SavedCases):
        sizes = {"unknowns": run.prior.rank, "observations": run.setup.forms.size}
        return {"cases": len(run.cases.data)} | {f"{k} of a case": n for k, n in sizes.items()}
    floor = run.diagnostics.get("floor")
    return {
        "unknowns": run.setup.prior.rank,
        "observations": run.setup.errors.count,
        "missing observations": len(run.stated_noise_sd) - run.setup.errors.count,
        "trials" if isinstance(run, SavedRace) else "restarts": run.manifest["trials"],
        "noise floor": "unknown" if floor is None else f"{floor.mean():.2f} ± {floor.std():.2f}",
    }


def write_comparison(runs: Sequence[SavedRace], out: Path) -> Path:
    table, page = summaries.who_wins_where(runs), out / "comparison.html"
    tables.write_csv(out / "comparison.csv", table.header, table.rows)
    _write_page(page, title="Comparison of races", tables=[table], racing=True)
    return page


def drawn(run: Opened) -> Iterator[tuple[str, Figure, str]]:
    """Each figure that applies to the run, between its name and its caption."""
    job = _RACE if isinstance(run, SavedRace) else _CALIBRATION
    drawings = (network_figures.networks, *job, *_BOTH, *_LANDSCAPES)
    for draw in _CASES if isinstance(run, SavedCases) else drawings:
        with matplotlib.rc_context(style.SETTINGS), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from font")
            if (figure := draw(run)) is not None:
                yield draw.__name__, figure, inspect.getdoc(draw) or ""


def _figures(run: Opened) -> Iterator[tuple[str, str]]:
    """Write each figure, and yield its PNG in base 64 with its caption."""
    for name, figure, caption in drawn(run):
        for suffix in ("pdf", "png"):
            figure.savefig(content := io.BytesIO(), format=suffix)
            figure.set_layout_engine("none")  # Laying out is half of the time, and once will do.
            storage.write_bytes(run.path / "figures" / f"{name}.{suffix}", content.getvalue())
        yield base64.b64encode(content.getvalue()).decode(), caption


def html_tables(run: Opened) -> str:
    """The page's tables and warnings alone, for a notebook."""
    page = _TEMPLATES.get_template("tables.html")
    return page.render(tables=summaries.tables(run), warnings=summaries.warnings(run))


def _write_page(path: Path, **content: Any) -> None:
    storage.write_bytes(path, _TEMPLATES.get_template("page.html").render(content).encode())
