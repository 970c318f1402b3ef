"""Against the paper's own problem files and results, where `../shared` has them."""

import subprocess
import sys

import numpy as np
import pytest
from helpers import QUIET, ROOT, rows, seeded

import torchrace

REFERENCE = ROOT.parent / "shared" / "reference"
CHEAP, DEAR = ["l63", "l96_const", "l96_grid"], ["nn_informative", "nn_uninformative"]
PROBLEMS = [*CHEAP, *(pytest.param(name, marks=pytest.mark.exhaustive) for name in DEAR)]

pytestmark = pytest.mark.skipif(not REFERENCE.is_dir(), reason="no reference data")


@pytest.mark.parametrize("name", [*CHEAP, "nn_informative"])
def test_statistics_at_the_truth_agree(name):
    problem = torchrace.load_problem(REFERENCE / name / "recipe.toml")
    runs = problem.forward(problem.truth.expand(2000, -1), seeded()).numpy()
    mean, sd = np.loadtxt(REFERENCE / name / "statistics_at_truth.csv", delimiter=",", skiprows=1).T
    assert (abs(runs.mean(0) - mean) < 4.5 * sd * np.sqrt(1 / 500 + 1 / 2000)).all()
    assert np.median(runs.std(0) / sd) == pytest.approx(1, abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_iteration_counts_agree(name):
    folder = torchrace.race(REFERENCE / name / "recipe.toml", report=QUIET).folder
    files = REFERENCE / "compare.py", REFERENCE / name / "iterations.csv", folder / "trials.csv"
    done = subprocess.run([sys.executable, *files], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "published"), [("l63", 9.9), ("l96_const", 3.3), ("l96_grid", 6.5)]
)
def test_finite_differences_end_where_the_papers_do(name, published):
    methods = [{"name": "lm", "jacobian": "finite-difference"}]
    result = torchrace.race(
        REFERENCE / name / "recipe.toml", methods=methods, trials=40, report=QUIET
    )
    ends = [float(row["rmse"]) for row in rows(result.folder / "estimates.csv")]
    assert abs(np.mean(ends) - published) < np.std(ends)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rival", "share"),
    [("l63", "uki", 1.0), ("l96_const", "uki", 1.0), ("l96_grid", "uki", 0.7)],
)
def test_auto_needs_fewer_runs_than_the_papers_best(name, rival, share):
    options = {"trials": 100 if name == "l96_grid" else 2000, "race": {"targets": [1.0]}}
    recipe = REFERENCE / name / "recipe.toml"
    auto, best = torchrace.race(recipe, methods=["auto", rival], report=QUIET, **options).scores
    assert auto.total_runs_mean <= share * best.total_runs_mean
    assert auto.failures <= 0.02 * auto.trials
