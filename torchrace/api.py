"""The Python interface. `docs/python.md` is its manual.

Every function takes a recipe's path or built-in name. Keyword arguments named like a recipe's
tables act as a recipe that extends it, and `settings` change single dotted keys, like `--set`.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

from torchrace.calibration.result import Calibration
from torchrace.engine import cluster
from torchrace.errors import InputError
from torchrace.racing.result import Race
from torchrace.recipe import loading
from torchrace.recipe.build import Draft
from torchrace.recipe.opening import load_problem
from torchrace.report import console, progress
from torchrace.study.campaign import Campaign
from torchrace.study.execution import execute
from torchrace.study.study import Kind, draft_plan, reopened, started

__all__ = ["Campaign", "calibrate", "load_problem", "race", "resume"]

Place = str | os.PathLike[str]
Settings = Mapping[str, Any]


def race(
    recipe: Place | None = None,
    *,
    out: Place | None = None,
    trials: int | None = None,
    seed: int | None = None,
    device: str = "auto",
    settings: Settings | None = None,
    client: Any = None,
    verbose: bool = False,
    **tables: Any,
) -> Race:
    """Race the recipe's methods, as `torchrace run` does. `client` is a Dask client."""
    settings = _with(settings, {"race.trials": trials, "race.seed": seed})
    source = loading.load(recipe, tables, settings)
    return cast(Race, _run(source, "race", out, device, client, verbose))


def calibrate(
    recipe: Place | None = None,
    *,
    out: Place | None = None,
    method: Any = None,
    target: float | None = None,
    budget: int | None = None,
    restarts: int | None = None,
    uncertainty: str | None = None,
    seed: int | None = None,
    device: str = "auto",
    settings: Settings | None = None,
    client: Any = None,
    verbose: bool = False,
    **tables: Any,
) -> Calibration:
    """Fit the recipe's model with one method, as `torchrace calibrate` does."""
    keys = {
        "method": method,
        "target": target,
        "budget": budget,
        "restarts": restarts,
        "uncertainty": uncertainty,
        "seed": seed,
    }
    settings = _with(settings, {f"calibrate.{key}": value for key, value in keys.items()})
    source = loading.load(recipe, tables, settings)
    return cast(Calibration, _run(source, "calibration", out, device, client, verbose))


def resume(
    folder: Place, *, settings: Settings | None = None, client: Any = None, verbose: bool = False
) -> Race | Calibration:
    """Go on with an interrupted run. `settings` hand back functions that came from Python."""
    with console.notices(verbose), reopened(Path(folder), settings) as study:
        if study.folder.manifest["kind"] == "campaign":
            raise InputError(f"{folder} goes on by `torchrace ask` and `torchrace tell`")
        cluster.choose_device(client, study.problem.model, study.folder.manifest["device"])
        run = execute(study, client, progress.watch if verbose else None)
        if verbose:
            console.show(run)
    return run.result


def _with(settings: Settings | None, shortcuts: Settings) -> Settings:
    given = {key: value for key, value in shortcuts.items() if value is not None}
    return given | dict(settings or {})


def _run(
    source: loading.Source, kind: Kind, out: Place | None, device: str, client: Any, verbose: bool
) -> Race | Calibration:
    with console.notices(verbose):
        draft, path = Draft(source), None if out is None else Path(out)
        draft_plan(draft, kind)
        device = cluster.choose_device(client, draft.model, device)
        with (
            progress.SetUp(verbose) as set_up,
            started(draft, kind, source.name, path, device, set_up.update) as study,
        ):
            set_up.close()
            run = execute(study, client, progress.watch if verbose else None)
        if verbose:
            console.show(run)
    return run.result
