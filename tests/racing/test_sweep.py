"""Pruning saves runs and changes no optimum, however the work is cut up."""

import math
import shutil

import pytest
import torch
from helpers import QUIET, optimal, race, rows

import torchrace
from torchrace.engine import driver, executors
from torchrace.engine.folder import RunFolder
from torchrace.engine.record import Record
from torchrace.racing import sweep
from torchrace.racing.forecast import Forecast

SIZES, TRIALS = [4, 8, 12, 20, 40, 80, 160], 20


def swept(prune=True, targets=None, trials=TRIALS, **options):
    methods = [{"name": "etki", "ensemble_sizes": SIZES}]
    return race(
        methods=methods, trials=trials, race={"prune": prune, "targets": targets}, **options
    )


def table(result):
    return rows(result.folder / "trials.csv")


def runs(result):
    return sum(float(heat.record.runs.sum()) for heat in heats(result.folder))


def heats(path):
    return RunFolder(path).load_heats(Record).values()


@pytest.mark.parametrize("block", [500, 7])
def test_pruning_changes_no_optimum_and_averages_no_pruned_size(block, monkeypatch):
    monkeypatch.setattr(sweep, "LARGEST_BLOCK", block)
    whole, pruned = swept(False), swept()
    cut = [score for score in pruned.scores if score.pruned]
    assert optimal(pruned) == optimal(whole)
    assert cut
    assert all(math.isnan(score.cost_mean) for score in cut)
    assert "pruned" in {row["status"] for row in table(pruned)}


def test_no_size_costs_much_more_than_the_best():
    result = swept(targets=[1.2])  # the best size at a looser target would have to run to its end
    best = max(score.cost_mean for score in result.scores if score.optimal)
    for heat in heats(result.folder):
        assert heat.record.runs.mean() <= sweep.RUNG * best + heat.id.members
    assert runs(result) < runs(swept(False, [1.2])) / 2


@pytest.mark.parametrize("prune", [True, "halving"])
def test_slices_and_shelved_states_change_no_row(prune, monkeypatch):
    expected = table(swept(prune))
    monkeypatch.setattr(executors, "SLICE_SECONDS", 0)
    monkeypatch.setattr(driver, "WAITING_BYTES", 0)
    assert table(swept(prune)) == expected


class Scripted:
    """It jumps to the answer after as many iterations as its size and its block's trials say.

    Halving cuts 80 trials into blocks of 10, 10, 20 and 40. A trial costs its size times this.
    """

    ITERATIONS = {
        2: {10: 12, 20: 12, 40: 12},  # At 24 runs a trial, it is fourth after 10 trials.
        3: {10: 4, 20: 10, 40: 10},  # It leads after 20 trials, but not after 40.
        4: {10: 4, 20: 4, 40: 4},  # It is second after 20 trials, and leads after 40.
        5: {10: 4, 20: 1, 40: 1},  # It is third after 20 trials, and would be the best in the end.
        6: {10: 5, 20: 5, 40: 5},  # It is the last after 10 trials.
    }

    def init(self, task, generator):
        left = self.ITERATIONS[task.members][task.trials]
        return {"left": torch.full((task.trials, task.members, 1), float(left))}

    def ask(self, state):
        return (state["left"] <= 0).double()

    def tell(self, state, misfits, generator):
        return {"left": state["left"] - 1}


def test_halving_keeps_the_sizes_that_lead_after_each_stage():
    result = torchrace.race(
        model={"kind": "torch", "function": lambda u: u},
        prior={"mean": [0], "sd": 1},
        data={"observations": [1], "noise_sd": 0.1},
        methods=[{"name": Scripted, "ensemble_sizes": list(Scripted.ITERATIONS)}],
        race={"trials": 80, "targets": [1], "prune": "halving"},
        report=QUIET,
    )
    (best,) = (score for score in result.scores if score.optimal)
    assert (best.ensemble_size, best.cost_mean) == (4, 16)
    most = {2: 20, 3: 40, 4: 80, 5: 20, 6: 10}  # These trials are all that each may finish.
    assert all(score.reached <= most[score.ensemble_size] for score in result.scores)


def test_a_sweep_begun_in_another_order_goes_on():
    """Format 1 went from the middle size upwards, and left those heats whole."""
    pruned, whole = swept(), swept(False)
    folder, expected = pruned.folder, optimal(pruned)
    shutil.rmtree(folder / "heats")
    shutil.copytree(whole.folder / "heats", folder / "heats")
    for size in SIZES[:3]:
        (folder / "heats" / f"etki-{size}-0.npz").unlink()
    assert optimal(torchrace.resume(folder)) == expected


@pytest.mark.parametrize("prune", [False, True])
def test_the_forecast_of_the_runs_is_about_right(prune, monkeypatch):
    totals, early, note = [], [], Forecast.note

    def noting(forecast, heat):
        note(forecast, heat)
        totals.append(forecast.total())
        early.append(forecast.early)

    monkeypatch.setattr(executors, "SLICE_SECONDS", 0)
    monkeypatch.setattr(Forecast, "note", noting)
    needed = runs(swept(prune, verbose=True))
    assert (totals[-1].done, totals[-1].left) == (needed, 0)
    assert (early[0], early[-1]) == (True, False)
    for work in totals:
        if work.done > needed / 3:
            assert work.done + work.left == pytest.approx(needed, rel=0.6)
