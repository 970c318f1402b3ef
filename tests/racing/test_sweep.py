"""Pruning saves runs and changes no optimum, however the work is cut up."""

import math
import shutil

import pytest
from helpers import optimal, race, rows

import torchrace
from torchrace.engine import driver, executors
from torchrace.engine.folder import RunFolder
from torchrace.engine.record import Record
from torchrace.racing import sweep
from torchrace.racing.forecast import Forecast

SIZES, TRIALS = [4, 8, 12, 20, 40, 80, 160], 20


def swept(prune=True, targets=None, **options):
    methods = [{"name": "etki", "ensemble_sizes": SIZES}]
    return race(
        methods=methods, trials=TRIALS, race={"prune": prune, "targets": targets}, **options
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


def test_slices_and_shelved_states_change_no_row(monkeypatch):
    expected = table(swept())
    monkeypatch.setattr(executors, "SLICE_SECONDS", 0)
    monkeypatch.setattr(driver, "WAITING_BYTES", 0)
    assert table(swept()) == expected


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
