"""Pruning saves runs and changes no optimum, however the work is cut up."""

import math
import shutil

import pytest
import torch
from helpers import optimal, race, rows

import torchrace
from torchrace.engine import driver, executors
from torchrace.engine.folder import RunFolder
from torchrace.engine.record import Record, Status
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


@pytest.mark.parametrize("block", [500, 7])
def test_halving_keeps_the_sizes_that_lead_after_each_stage(block, monkeypatch):
    monkeypatch.setattr(sweep, "LARGEST_BLOCK", block)
    halved = swept("halving", trials=40)
    monkeypatch.setattr(sweep, "bound", lambda *_: None)
    whole = swept("halving", trials=40)  # the same draws, with every size run to its end
    blocks = sorted(heats(whole.folder), key=lambda heat: heat.id)

    def total(column, sizes, trials):  # [size, target]
        own = [[column(b.record) for b in blocks if b.id.members == size] for size in sizes]
        return torch.stack([torch.cat(parts)[:trials].sum(0) for parts in own])

    going = SIZES
    for trials, kept in [(10, 2), (20, 1), (40, 1)]:
        cost = total(lambda record: record.cost, going, trials).double()
        reached = total(lambda record: record.status == Status.REACHED, going, trials)
        # A small size can be cheap by failing, and then it does not lead.
        ranked = cost.where(2 * reached >= trials, math.inf)
        leaders = [going[index] for index in ranked.argmin(0)]
        stays = (cost <= ranked.sort(0).values[kept - 1]).any(1)
        going = [size for size, stay in zip(going, stays, strict=True) if stay]
    best = sorted((score for score in halved.scores if score.optimal), key=lambda s: s.target)
    assert [score.ensemble_size for score in best] == leaders
    assert all(s.cost_mean in {own.cost_mean for own in whole.scores} for s in best)
    assert runs(halved) < runs(whole) / 2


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
