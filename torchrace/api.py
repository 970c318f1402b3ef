"""The Python interface. `docs/python.md` is its manual."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, cast

from torchrace import tables
from torchrace.calibration.posterior.distribution import Posterior
from torchrace.emulation.emulator import Emulator
from torchrace.engine import cluster
from torchrace.engine.devices import Work
from torchrace.errors import InputError, log
from torchrace.racing.analysis import SavedRace
from torchrace.recipe.build_runs import finished
from torchrace.recipe.inputs import Inputs
from torchrace.recipe.opening import Keys, MethodLike, ModelLike, Place, drafted
from torchrace.report import console, progress
from torchrace.study.campaign import Batch, Campaign
from torchrace.study.case_results import CaseCalibration
from torchrace.study.execution import execute, execute_cases
from torchrace.study.results import Calibration, Race
from torchrace.study.study import Kind, Out, Study, draft_plan, reopened, started
from torchrace.tables.base import plain

__all__ = [
    "Batch",
    "Calibration",
    "Campaign",
    "Emulator",
    "Posterior",
    "Race",
    "calibrate",
    "emulate",
    "race",
    "resume",
]


def calibrate(
    recipe: Place | None = None,
    *,
    model: ModelLike = None,
    prior: tables.Prior | Keys = None,
    data: tables.Data | Keys = None,
    cases: tables.Cases | Keys = None,
    runs: tables.Runs | Place | Keys = None,
    initial_state: tables.InitialState | Keys = None,
    parameterization: tables.Parameterization | Keys = None,
    positions: tables.Positions | Keys = None,
    calibrate: tables.Calibrate | Keys = None,
    race: tables.Race | Keys = None,
    methods: Sequence[MethodLike] | None = None,
    report: tables.Report | Keys = None,
    description: str | None = None,
    method: MethodLike | None = None,
    target: float | None = None,
    budget: int | None = None,
    batch_size: int | None = None,
    restarts: int | None = None,
    uncertainty: Literal["linear", "sampled", "emulated", "none"] | None = None,
    rounds: int | None = None,
    seed: int | None = None,
    out: Out = None,
    device: str = "auto",
    settings: Keys = None,
    client: Any = None,
    verbose: bool = False,
) -> Calibration:
    """Fit a model to data with one method, and give the parameters with their error bars.

    Args:
        recipe: A recipe's path or built-in name. The tables below extend it, or stand alone.
        model: A function of one member, `[n_u]` or a dict by name -> `[n_d]`; a module whose
            `forward()` returns `[n_d]`; or a model's table, such as `tables.Dynamics`.
        cases: With this table, even an empty one, the data are many sets. `docs/cases.md` says
            how the result then differs.
        runs: Finished runs, or an earlier run folder. Without a model, no new run is made.
        prior, data, initial_state, parameterization, positions, calibrate, race, methods, report:
            The recipe's other tables, from `torchrace.tables` or as dicts.
        description: A line for the report.
        method, target, budget, batch_size, restarts, uncertainty, rounds, seed:
            Keys of `tables.Calibrate`.
        out: The run folder; by default a new one under `runs`. False writes nothing to disk.
        device: "cpu", "cuda", or "auto" for a GPU unless only the CPU has a kernel.
        settings: Single dotted keys to change, such as `{"model.dt": 0.01}`.
        client: A Dask client to run on.
        verbose: Print progress and the result, as the command line does.
    """
    return cast(Calibration, _start("calibration", "calibrate", dict(locals())))


def race(
    recipe: Place | None = None,
    *,
    model: ModelLike = None,
    prior: tables.Prior | Keys = None,
    data: tables.Data | Keys = None,
    runs: tables.Runs | Place | Keys = None,
    initial_state: tables.InitialState | Keys = None,
    parameterization: tables.Parameterization | Keys = None,
    positions: tables.Positions | Keys = None,
    calibrate: tables.Calibrate | Keys = None,
    race: tables.Race | Keys = None,
    methods: Sequence[MethodLike] | None = None,
    report: tables.Report | Keys = None,
    description: str | None = None,
    trials: int | None = None,
    seed: int | None = None,
    out: Out = None,
    device: str = "auto",
    settings: Keys = None,
    client: Any = None,
    verbose: bool = False,
) -> Race:
    """Find which of the `methods` reaches each target RMSE in the fewest forward runs.

    `trials` and `seed` are keys of `tables.Race`. The other arguments are those of `calibrate`.
    """
    return cast(Race, _start("race", "race", dict(locals())))


def resume(
    folder: Place,
    *,
    settings: Keys = None,
    client: Any = None,
    verbose: bool = False,
    device: str | None = None,
) -> Race | Calibration | CaseCalibration:
    """Go on with the run in `folder`, and give its result.

    `settings` lift limits, and hand back objects that came from Python, such as
    `{"calibrate.budget": 500, "model.function": f}`. The rest are as in `calibrate`, but the
    `device` is by default the one that the run began on, or the CPU if that is gone.
    """
    with console.notices(verbose), reopened(Path(folder), settings) as study:
        if study.folder.manifest["kind"] == "campaign":
            raise InputError(f"{folder} goes on by `torchrace ask` and `torchrace tell`")
        begun, problem = study.folder.manifest["device"], study.problem
        cases = len(study.cases.data) if study.cases else 1
        work = Work.of(study.plan, cases, problem.n_unknowns, len(problem.observations))
        try:
            chosen = cluster.choose_device(client, problem.model, device or begun, work)
        except InputError:  # The GPU is gone, unless it was asked for just now.
            chosen = cluster.choose_device(client, problem.model, device or "cpu", work)
        if chosen != begun:
            log.warning(
                "this run began on %s and goes on on %s, with other random draws", begun, chosen
            )
            study.folder.write_manifest(study.folder.manifest | {"device": chosen})
        return _finish(study, client, verbose)


def emulate(runs: tables.Runs | Place | Keys, prior: tables.Prior | Keys = None) -> Emulator:
    """A differentiable stand-in for a model, fitted to its finished runs and checked on them.

    Args:
        runs: As for `calibrate`.
        prior: It gives the parameters' names and order; by default the table's columns do.
    """
    table, layout = plain(runs), None
    table = tables.Runs(**({"folder": table} if isinstance(table, str) else table))
    if prior is not None:
        given = {
            "model": tables.External(),
            "prior": prior,
            "data": {"observations": [0], "noise_sd": 1},
        }
        layout = drafted({"recipe": None, "settings": None} | given).layout
    return Emulator(*finished(Inputs.without_recipe(), table, layout, None))


def _start(
    kind: Kind, table: str, arguments: dict[str, Any]
) -> Race | Calibration | CaseCalibration:
    """Arguments that are named like keys of the job's `table` set those keys."""
    keys = (tables.Race if kind == "race" else tables.Calibrate).model_fields
    shortcuts = {f"{table}.{k}": v for k, v in arguments.items() if k in keys and v is not None}
    client, verbose = arguments["client"], arguments["verbose"]
    with console.notices(verbose):
        draft = drafted(arguments | {"settings": shortcuts | dict(arguments["settings"] or {})})
        cases = len(draft.cases.data) if draft.cases else 1
        outputs = draft.model.outputs or draft.model.forms.size
        work = Work.of(draft_plan(draft, kind), cases, draft.layout.size, outputs)
        device = cluster.choose_device(client, draft.model, arguments["device"], work)
        with (
            progress.SetUp(verbose) as set_up,
            started(draft, kind, arguments["out"], device, set_up.update) as study,
        ):
            set_up.close()
            return _finish(study, client, verbose)


def _finish(study: Study, client: Any, verbose: bool) -> Race | Calibration | CaseCalibration:
    if study.cases:
        with progress.SetUp(verbose) as bar:
            fits = execute_cases(study, client, bar.update)
        if verbose:
            console.show(fits)
        return CaseCalibration._of(fits, study, client)
    run = execute(study, client, progress.watch if verbose else None)
    if verbose:
        console.show(run)
    if isinstance(run, SavedRace):
        return Race._of(run)
    return Calibration._of(run, study, client)
