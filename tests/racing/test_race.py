import math
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import CUSTOM, QUIET, SMALL_RACE, Linear, race, rows, seeded, write
from scipy.stats import mannwhitneyu

import torchrace


def trials(result):
    return rows(result.folder / "trials.csv")


def test_a_seed_fixes_the_result_and_other_methods_do_not_matter():
    first = trials(race())
    assert trials(race()) == first
    assert trials(race(seed=1)) != first
    assert trials(race(methods=["uki"])) == [row for row in first if row["method"] == "uki"]
    assert len(list(Path("runs").iterdir())) == 4


def test_costs_follow_the_papers_rules():
    table = trials(race())
    assert ",".join(table[0]) == (
        "method,ensemble_size,trial,target,status,iterations,cost,total_runs,rmse"
    )
    assert {row["status"] for row in table} >= {"reached", "max_iterations"}
    for row in table:
        iterations, size = int(row["iterations"]), int(row["ensemble_size"])
        assert int(row["cost"]) == iterations * size
        assert int(row["total_runs"]) == iterations * (size + 1)
        if row["status"] == "reached":
            assert float(row["rmse"]) < float(row["target"])
        else:
            assert iterations == 12
    for tight, loose in zip(table[::2], table[1::2], strict=True):
        assert int(loose["cost"]) <= int(tight["cost"])


@pytest.mark.parametrize("method", ["auto", "etki", "uki"])
def test_total_runs_are_the_runs_that_the_model_saw(method):
    linear, seen = Linear(30, 30), []
    tables = linear.tables()
    tables["model"]["function"] = lambda u: seen.append(len(u)) or (u @ linear.A.T).tanh() * 9
    result = torchrace.race(methods=[method], trials=4, race={"targets": [1.0]}, **tables)
    assert {row["status"] for row in trials(result)} == {"reached"}
    assert sum(int(row["total_runs"]) for row in trials(result)) == sum(seen)


def test_the_summary_agrees_with_the_trials():
    result = race(trials=40)
    for summary in rows(result.folder / "summary.csv"):
        keys = ("method", "ensemble_size", "target")
        own = [row for row in trials(result) if all(row[key] == summary[key] for key in keys)]
        costs = np.array([int(row["cost"]) for row in own])
        figures = [float(summary[f"cost_{name}"]) for name in ("mean", "p5", "p95")]
        assert figures == pytest.approx([costs.mean(), *np.percentile(costs, [5, 95])])
        assert int(summary["failures"]) == sum(row["status"] != "reached" for row in own)
        width = float(summary["cost_high"]) - float(summary["cost_low"])
        assert width == pytest.approx(2 * 1.96 * costs.std() / 40**0.5, rel=0.3, abs=1e-9)


def test_twins_tie_and_a_clear_leader_wins():
    methods = [{"name": "etki", "label": label, "ensemble_size": 12} for label in "ab"]
    methods.append({"name": "etki", "label": "large", "ensemble_size": 200})
    assert set(race(methods=methods, trials=30).winners[1.6]) == {"a", "b"}
    assert race(methods=methods[1:], trials=30).winners[1.6] == ("b",)
    assert race(race={"targets": [0.01]}).winners[0.01] == ()


def test_verifying_is_free_and_shows_a_lucky_check():
    plain, verified = (
        trials(torchrace.race("l63", methods=["uki"], report=QUIET, race={"verify": count}))
        for count in (0, 20)
    )
    again = np.mean([float(row.pop("verified_rmse")) for row in verified])
    assert verified == plain
    assert again > np.mean([float(row["rmse"]) for row in plain]) + 0.1


def test_chunks_change_no_run():
    problem = torchrace.load_problem(write("small.toml", SMALL_RACE))
    points = problem.prior.sample(50, seeded())
    whole = problem.forward(points, seeded())
    problem.chunk = 7
    assert torch.equal(problem.forward(points, seeded()), whole)


def test_a_small_memory_budget_splits_the_trials_and_loses_none():
    result = race(race={"memory_mb": 1}, methods=[{"name": "etki", "ensemble_size": 40}])
    assert len(list((result.folder / "heats").iterdir())) > 1
    assert [int(row["trial"]) for row in trials(result)[::2]] == list(range(6))


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize(
    ("policy", "limit", "status"),
    [("stop", 1.5, "diverged"), ("resample", 1.5, "reached"), ("resample", -9, "diverged")],
)
def test_failed_members_stop_a_trial_or_are_redrawn(bad, policy, limit, status):
    tables = Linear(2, 2).tables() | {"data": {"observations": [0.5, 0.5], "noise_sd": 0.1}}
    tables["model"]["function"] = lambda u: u.where(u[:, :1] < limit, bad)
    methods = [{"name": "etki", "ensemble_size": 200}]
    result = torchrace.race(methods=methods, trials=3, race={"on_failure": policy}, **tables)
    assert {row["status"] for row in trials(result)} == {status}
    assert {row["cost"] for row in trials(result)} == {"200" if status == "reached" else "20000"}


def test_a_run_never_overwrites_another(cli):
    write("small.toml", SMALL_RACE)
    printed = cli("run", "small.toml", "--out", "first")
    assert "RMSE < 1.2" in printed
    assert "\x1b" not in printed
    assert "holds a run already" in cli("run", "small.toml", "--out", "first", status=2)
    assert "is not empty" in cli("run", "small.toml", "--out", ".", status=2)


def test_a_users_method_enters_the_race():
    result = torchrace.race(CUSTOM / "own_method.toml", trials=20, report=QUIET)
    own = [s for s in result.scores if s.optimal and s.method == "CrossEntropy"]
    assert [score.reached > 10 for score in own] == [True] * 3


def test_a_method_without_tell_is_refused():
    class Half:
        init = ask = print

    with pytest.raises(torchrace.InputError, match="Half has no `tell`"):
        race(methods=[Half])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["l63", "l96_const", "l96_grid"])
def test_float32_and_float64_cost_the_same(name):
    problem = torchrace.load_problem(name)
    state = problem.model.initial_state
    covariance = problem.errors.noise.colour(torch.eye(problem.n_data).double())
    same = {
        "data": {
            "observations": problem.observations,
            "noise_covariance": covariance.T @ covariance,
        },
        "initial_state": {
            "mean": state.mean,
            "sd" if state.factor.ndim == 1 else "factor": state.factor,
        },
        "methods": ["uki", {"name": "etki", "ensemble_size": 90 if name == "l96_grid" else 8}],
        "race": {"targets": [1.0]},
        "report": QUIET,
    }
    single, double = (
        trials(torchrace.race(name, seed=seed, model={"precision": precision}, **same))
        for seed, precision in enumerate(("float32", "float64"))
    )
    for method in ("uki", "etki"):
        costs = [[int(r["cost"]) for r in t if r["method"] == method] for t in (single, double)]
        assert mannwhitneyu(*costs).pvalue > 0.001
