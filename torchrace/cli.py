"""The command line. Commands import their work when they run, so `--help` needs no torch."""

import io
import os
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from torchrace.errors import InputError, RunError
from torchrace.version import __version__

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


class Device(StrEnum):
    auto = "auto"
    cpu = "cpu"
    cuda = "cuda"


def _option(description: str, *names: str, **options: Any) -> Any:
    return typer.Option(*names, help=description, show_default=False, **options)


Recipe = Annotated[
    str, typer.Argument(metavar="RECIPE", help="A recipe's path, or a built-in name.")
]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")]
Out = Annotated[Path | None, _option("The new run folder; by default under runs/.", metavar="DIR")]
Seed = Annotated[int | None, _option("The seed of the methods' random draws.", metavar="N")]
OnDevice = Annotated[Device, _option("auto uses CUDA where there is a GPU.")]
Settings = Annotated[
    list[str] | None, _option("Change one key of the recipe.", "--set", metavar="KEY=VALUE")
]
Workers = Annotated[
    int | None, _option("Start this many local Dask workers.", metavar="N", min=1, max=1024)
]
Scheduler = Annotated[str | None, _option("Join a running Dask cluster.", metavar="ADDRESS")]


def _settings(texts: list[str] | None) -> dict[str, Any]:
    from torchrace.recipe.loading import parse_setting

    return dict(map(parse_setting, texts or ()))


def _version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"torchrace {__version__}")
        raise typer.Exit


@app.callback()
def _torchrace(
    version: Annotated[bool, _option("Show the version.", "--version", callback=_version)] = False,
) -> None:
    """Race ensemble Kalman methods, and calibrate your model with them."""


@app.command()
def run(
    recipe: Recipe,
    out: Out = None,
    trials: Annotated[int | None, _option("Trials of each method and size.", metavar="N")] = None,
    seed: Seed = None,
    device: OnDevice = Device.auto,
    settings: Settings = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Race the recipe's methods, and write a report."""
    from torchrace import api
    from torchrace.engine.cluster import connected

    options: dict[str, Any] = {"out": out, "trials": trials, "seed": seed, "device": device.value}
    with connected(workers, scheduler, device) as client:
        api.race(recipe, settings=_settings(settings), client=client, verbose=True, **options)


@app.command()
def calibrate(
    recipe: Recipe,
    out: Out = None,
    method: Annotated[str | None, _option("Its name; auto.", metavar="NAME")] = None,
    seed: Seed = None,
    device: OnDevice = Device.auto,
    settings: Settings = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Estimate the recipe's parameters with one method."""
    from torchrace import api
    from torchrace.engine.cluster import connected

    options: dict[str, Any] = {"out": out, "method": method, "seed": seed, "device": device.value}
    with connected(workers, scheduler, device) as client:
        api.calibrate(recipe, settings=_settings(settings), client=client, verbose=True, **options)


@app.command()
def resume(
    folder: Folder,
    settings: Settings = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    device: Annotated[Device | None, _option("By default the one that it began on.")] = None,
) -> None:
    """Go on with an interrupted run, or with a calibration whose limits --set lifts."""
    from torchrace import api
    from torchrace.engine.cluster import connected
    from torchrace.engine.folder import RunFolder

    with connected(workers, scheduler, device or RunFolder(folder).manifest["device"]) as client:
        api.resume(
            folder,
            settings=_settings(settings),
            client=client,
            verbose=True,
            device=device and device.value,
        )


@app.command()
def ask(
    source: Annotated[
        str, typer.Argument(metavar="RECIPE|DIR", help="A recipe starts a new folder.")
    ],
    out: Out = None,
    settings: Settings = None,
) -> None:
    """Write the next parameters for a model that you run yourself."""
    from torchrace.api import Campaign
    from torchrace.engine.folder import MANIFEST
    from torchrace.report import console

    with console.notices():
        if not os.path.isfile(Path(source, MANIFEST)):
            campaign = Campaign.start(source, out=out, settings=_settings(settings))
        elif out:
            raise InputError(f"{source} has begun, so --out no longer applies")
        else:
            campaign = Campaign(source, _settings(settings))
        console.show_batch(campaign.folder or Path(), campaign.ask())


@app.command()
def tell(
    folder: Folder,
    outputs: Annotated[
        Path, typer.Argument(metavar="OUTPUTS", help="A file with a row for each row asked.")
    ],
    batch: Annotated[int, _option("The number that `ask` gave.", metavar="N")],
    force: Annotated[bool, _option("Take a batch in which every run failed.", "--force")] = False,
) -> None:
    """Hand back the outputs of a batch, and get the next one."""
    from torchrace.api import Campaign
    from torchrace.report import console

    with console.notices():
        Campaign(folder).tell(batch, outputs, force)
        console.show_batch(folder, Campaign(folder).ask())


@app.command()
def forecast(
    folder: Folder,
    count: Annotated[int, _option("Draws from the posterior; 200.", metavar="N", min=1)] = 200,
    seed: Annotated[int, _option("The seed of those draws; 0.", metavar="N")] = 0,
    inputs: Annotated[
        list[str] | None,
        _option("Other values of an input, or their file.", "--input", metavar="NAME=VALUE"),
    ] = None,
    times: Annotated[
        str | None, _option("Other times of a path: a list, or a file.", metavar="VALUE")
    ] = None,
    name: Annotated[str, _option("Tells scenarios apart; forecast.", metavar="TEXT")] = "forecast",
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Run the model at draws from a calibration's posterior, and add the bands to its report."""
    from torchrace.api import Campaign
    from torchrace.engine.cluster import connected
    from torchrace.engine.folder import RunFolder
    from torchrace.report import console
    from torchrace.study.forecasting import forecast_in

    given = _settings(inputs), _settings([f"times={times}"])["times"] if times else None
    with console.notices():
        if (manifest := RunFolder(folder).manifest)["kind"] != "campaign":
            with connected(workers, scheduler, manifest["device"]) as client:
                console.show(forecast_in(folder, name, client, count, seed, *given))
        elif inputs or times:
            raise InputError("you run a campaign's model, so give it the inputs and times yourself")
        else:
            Campaign(folder).forecast(count, seed, name)
            console.show_batch(folder, Campaign(folder).ask())


@app.command()
def report(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR", help="Run folders.")],
    out: Annotated[
        Path, _option("Where to compare several; runs/comparison.", metavar="DIR")
    ] = Path("runs/comparison"),
) -> None:
    """Rebuild reports; for several races, show who wins where."""
    from torchrace.racing.analysis import SavedRace
    from torchrace.report import console, writing
    from torchrace.report.opening import open_any

    with console.notices():
        runs = [open_any(folder) for folder in folders]
        for saved in runs:
            writing.write_report(saved, figures=True)
            console.show(saved)
        if len(races := [saved for saved in runs if isinstance(saved, SavedRace)]) > 1:
            console.show_comparison(races, writing.write_comparison(races, out))


@app.command()
def export(
    folder: Folder, netcdf: Annotated[Path, _option("The file to write.", metavar="FILE")]
) -> None:
    """Write a fit's draws, the fits of cases, or a race's costs for CalibrationLeaderboard.jl."""
    from torchrace.report import console
    from torchrace.report.netcdf import export as write_netcdf
    from torchrace.report.opening import open_any

    with console.notices():
        write_netcdf(open_any(folder), netcdf)
    typer.echo(f"Wrote {netcdf}")


@app.command()
def check(
    recipe: Recipe,
    settings: Settings = None,
    run: Annotated[
        bool, _option("Make one real run, and show it beside the data.", "--run")
    ] = False,
) -> None:
    """Validate a recipe and its files; without --run, it makes no forward run."""
    from torchrace.recipe import loading
    from torchrace.report import console
    from torchrace.study.checking import describe, trial_run

    with console.notices():
        source = loading.load(recipe, settings=_settings(settings))
        typer.echo(describe(source))
        for text in trial_run(source) if run else ():
            typer.echo(text)


@app.command("list")
def list_recipes() -> None:
    """List the built-in recipes."""
    from torchrace.recipe import builtin

    paths = builtin.paths()
    for name, path in paths.items():
        typer.echo(f"{name:{max(map(len, paths))}}  {builtin.description(path)}")


@app.command()
def new(name: Annotated[Path, typer.Argument(metavar="NAME", help="The folder to make.")]) -> None:
    """Write a small working project to edit."""
    from torchrace.recipe.starter import write_starter

    typer.echo(write_starter(name))


@app.command()
def bench(
    recipe: Annotated[
        str | None, typer.Argument(metavar="[RECIPE]", help="Else the built-in problems.")
    ] = None,
    device: OnDevice = Device.auto,
    seconds: Annotated[float, _option("Time for each figure; 0.5.", min=0.01, max=600)] = 0.5,
    backend: Annotated[
        list[str] | None,
        _option("numba, triton, compiled or eager; all that apply.", metavar="NAME"),
    ] = None,
) -> None:
    """Show which back end a model gets and why, with its speed and accuracy here."""
    from torchrace.report import console
    from torchrace.study import speed

    with console.notices():
        console.show_speeds(speed.survey(recipe, device.value, backend, seconds))


def main() -> None:
    """Exit status: 0 done, 2 bad input, 1 otherwise."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A log file's code page may lack "Δ".
    try:
        app()
    except (InputError, RunError, OSError) as error:
        typer.echo(f"error: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except SystemExit as stop:
        sys.exit(1 if stop.code == 130 else stop.code)  # Typer exits with 130 after Ctrl-C.
