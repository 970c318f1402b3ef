import re
import shutil
from pathlib import Path

import pytest
from helpers import SMALL_RACE, python, write

from torchrace import limits
from torchrace.recipe import builtin, loading


def test_help_needs_no_torch():
    code = """
import sys
from torchrace.cli import app
for command in ([], ["run"], ["calibrate"]):
    app([*command, "--help"], standalone_mode=False)
assert "torch" not in sys.modules
"""
    assert python(code).count("Usage:") == 3


@pytest.mark.parametrize("name", builtin.paths())
def test_every_shipped_recipe_is_listed_and_valid(name, cli):
    assert re.search(rf"^{name} +\w", cli("list"), re.MULTILINE)
    if name == "custom/diode" and not shutil.which("ngspice"):
        pytest.skip("ngspice is not installed")
    assert f"{name} is valid" in cli("check", name)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("[race]\ntrails = 3", "race: unknown key 'trails'; did you mean 'trials'"),
        ("[raec]", "unknown key 'raec'; did you mean 'race'"),
        ('[race]\nprune = "half"', "race.prune: expected false, true or 'halving', got 'half'"),
        ("[race]\ntrials = 0", "race.trials: expected greater than or equal to 1, got 0"),
        ("[race]\ntrials = 2.5", "race.trials: expected a valid integer"),
        ("[race]\ntargets = [nan]", r"race.targets\[0\]: expected a finite number"),
        ("[[methods]]\nname = 'ekti'", "unknown method 'ekti'; did you mean"),
        ("[[methods]]\nname = 'teki'\nensemble_sizes = [1]", "at least 2 members"),
        ("[[methods]]\nname = 'uki'\n[[methods]]\nname = 'UKI'", "two are labelled 'uki'"),
        ("[prior]\nmean = [1, 2, 3]\nsd = 1", "prior.mean: expected .*2.*, got .*3"),
        ("[prior]\nmean = 0\ncovariance = [[1, 2], [2, 1]]", "covariance: .*positive definite"),
        ("[prior]\nmean = 0\ncovariance = [[1, 0.5], [0, 1]]", "covariance: .*symmetric"),
        ("[prior]\nmean = 'gone.txt'\nsd = 1", "prior.mean: .*gone.txt"),
        ("[model]\nkind = 'lorenz69'", "unknown kind 'lorenz69'; did you mean"),
        ("[model]\ndt = 1e-12", "more than 1,000,000,000 steps"),
        ("[model]\nkind = 'lorenz96'\nsize = 99999999999", "model.size: expected less than"),
        ("[model]\nkind = 'torch'\nfunction = 'gone.py:f'", "model.function: .*gone.py"),
        ("[race\n", "not valid TOML: .*line 2"),
    ],
)
def test_a_bad_recipe_is_refused_with_file_key_and_cause(change, message, cli):
    write("bad.toml", f"extends = 'l63'\n{change}")
    printed = cli("run", "bad.toml", status=2)
    assert re.search(f"bad.toml: .*{message}", printed), printed
    assert not Path("runs").exists()


def test_work_that_cannot_fit_in_memory_is_refused_before_it_starts(cli):
    method = "methods=[{name = 'etki', ensemble_size = 100000}]"
    tables = ["prior={mean = 0, sd = 1}", "data={observations = 0, noise_sd = 1}"]
    settings = [method, "model.size=1000000", "initial_state={mean = 0, sd = 1}", *tables]
    options = [part for setting in settings for part in ("--set", setting)]
    assert "GB of memory" in cli("check", "l96_grid", *options, status=2)


def test_extends_replaces_some_tables_merges_others_and_keeps_paths_relative():
    write("a/base.toml", SMALL_RACE.replace("sd = 3.0", "sd = 'sd.txt'\ncorrelation_length = 2"))
    write("b/child.toml", "extends = '../a/base.toml'\n[race]\ntrials = 3")
    write("b/other.toml", "extends = 'child.toml'\n[prior]\nmean = 1\nsd = 2")
    child, other = (loading.load(f"b/{name}.toml").recipe for name in ("child", "other"))
    assert (child.race.trials, child.race.max_iterations) == (3, 12)
    assert Path(child.prior.sd) == Path("a/sd.txt").resolve()
    assert other.prior.correlation_length is None


def test_extends_may_neither_loop_nor_go_on_for_ever(cli):
    write("loop.toml", "extends = 'loop.toml'")
    assert "leads back to itself" in cli("check", "loop.toml", status=2)
    for level in range(limits.EXTENDS_DEPTH + 2):
        write(f"{level}.toml", f"extends = '{level + 1}.toml'")
    assert "the limit is 16 levels" in cli("check", "0.toml", status=2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_recipe_loads_however_it_was_saved(encoding):
    text = "# Température\n" + SMALL_RACE.replace('"etki"', '"ETKI"')
    Path("saved.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert loading.load("saved.toml").recipe == loading.load(write("a.toml", SMALL_RACE)).recipe


def test_set_changes_one_key_and_reaches_methods_by_label(cli):
    printed = cli("check", "l63", "--set", "methods.teki.ensemble_sizes=[7]")
    assert "teki: size 7\n" in printed
    assert "did you mean 'trials'" in cli("check", "l63", "--set", "race.trails=1", status=2)


def test_an_unknown_recipe_gets_a_suggestion(cli):
    assert "did you mean 'nn_informative'" in cli("run", "nn_informativ", status=2)
