"""All that a released manual offers is still there."""

import inspect
import subprocess
import tomllib
from itertools import product
from operator import attrgetter
from pathlib import Path

import pytest
import torch
import typer
from helpers import QUIET, ROOT, Linear, examples, rows, run_examples

import torchrace
from torchrace.cli import app
from torchrace.recipe import builtin

RELEASES = {"1": "a8f65c9", "2": "6c6005b", "3": "a2bd494", "4": "0568c4f"}
*EARLIER, OFFERED = (
    tomllib.loads((Path(__file__).parent / number / "interface.toml").read_text())
    for number in RELEASES
)
PAGES = ["ask-tell", "calibrate", "data", "models", "own-method", "priors", "python", "recipes"]
NEWER_PAGES = [*product(["error-bars", "networks"], ["a2bd494", "0568c4f"])]
NEWER_PAGES += product(["errors", "ensembles"], ["0568c4f"])


@pytest.mark.parametrize("earlier", EARLIER)
def test_the_latest_list_holds_all_of_an_earlier_one(earlier):
    for part, offered in earlier.items():
        for name in offered:
            assert name in OFFERED[part]
            if isinstance(offered, dict):
                assert spelled_out(offered[name]) <= set(OFFERED[part][name])


def spelled_out(names):
    """Until format 3 the recipe's tables were `**tables`; now each is an argument of its own."""
    return {*names, *OFFERED["keys"]["recipe"]} - {"tables"} if "tables" in names else set(names)


def test_names_and_recipes():
    assert all(getattr(torchrace, name) for name in OFFERED["names"])
    assert all(getattr(torchrace.tables, name) for name in OFFERED["tables"])
    assert set(OFFERED["recipes"]) <= builtin.paths().keys()


@pytest.mark.parametrize(("name", "arguments"), OFFERED["arguments"].items())
def test_arguments_keep_their_names_and_places(name, arguments):
    found = inspect.signature(attrgetter(name)(torchrace)).parameters
    assert set(arguments) <= found.keys()
    for place, parameter in enumerate(found.values()):
        if parameter.name not in arguments:
            assert parameter.default is not parameter.empty
        elif parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
            assert arguments[place] == parameter.name


@pytest.mark.parametrize(("command", "flags"), OFFERED["flags"].items())
def test_flags(command, flags):
    parameters = typer.main.get_command(app).commands[command].params
    assert set(flags) <= {option for parameter in parameters for option in parameter.opts}


@pytest.mark.parametrize(("table", "keys"), OFFERED["keys"].items())
def test_recipe_keys(table, keys):
    special = {"data.truth": "sine", "prior.parameters": "parameter", "data.groups": "group"}
    special["prior.networks"] = "network"
    name = special.get(table) or table.rpartition(".")[2].replace("_", "")
    classes = {key.lower(): value for key, value in vars(torchrace.tables).items() if key[0] < "a"}
    assert set(keys) <= classes[name].model_fields.keys()


@pytest.mark.parametrize(("method", "options"), OFFERED["options"].items())
def test_each_method_takes_its_options(method, options):
    values = dict.fromkeys(("exact_moments", "misfit_controller", "nesterov", "nice"), True)
    values |= {"ensemble_sizes": [4], "steps": 2, "about_mean": True}
    values["jacobian"] = "finite-difference"
    for key in options:
        entry = {"name": method, key: values.get(key, 0.5)}
        assert torchrace.load_problem(methods=[entry], **Linear().tables()).n_unknowns == 3


def test_results_tables_and_a_users_method_with_a_dict_state():
    seen = {}

    class Own:
        def init(self, task, generator):
            seen["task"] = task
            return {"points": torch.randn(task.trials, task.members, task.unknowns)}

        def ask(self, state):
            return state["points"]

        def tell(self, state, misfits, generator):
            seen["state"] = state
            return {"points": state["points"] / 2, "stalled": torch.ones(len(misfits)) > 0}

    tables = Linear().tables()
    race = torchrace.race(methods=[Own, "lm"], trials=2, race={"verify": 1}, **tables)
    named = {name: {"mean": 0, "sd": 1} for name in ("height", "rate")}
    tables = {"prior": {"parameters": named}, "data": {"observations": [1], "noise_sd": 1}}
    model = {"kind": "function", "function": lambda p: [p["height"] + p["rate"]]}
    fit = torchrace.calibrate(model=model, report=QUIET, **tables)
    found = {
        "calibration": fit,
        "race": race,
        "posterior": fit.posterior,
        "emulator": fit.emulator,
        "score": race.scores[0],
        "batch": torchrace.Campaign.start(**tables).ask(),
        "problem": torchrace.load_problem(model=model, **tables),
        "task": seen["task"],
    }
    for name, attributes in OFFERED["attributes"].items():
        assert len(attrgetter(*attributes)(found[name])) == len(attributes)
    assert type(seen["state"]) is dict
    assert fit.stopped in OFFERED["stopped"]
    for name, columns in OFFERED["columns"].items():
        folder = fit.folder if not (race.folder / f"{name}.csv").exists() else race.folder
        assert list(rows(folder / f"{name}.csv")[0])[: len(columns)] == columns


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "release"), [*product([*PAGES, "run-folder"], RELEASES.values()), *NEWER_PAGES]
)
def test_the_released_manuals_examples_run(page, release, cli):
    command = ["git", "-C", ROOT, "show", f"{release}:docs/{page}.md"]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8")
    if shown.returncode:
        pytest.skip("the release is not in this checkout's history")
    assert examples(shown.stdout)
    run_examples(shown.stdout, cli)
