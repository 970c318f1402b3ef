"""Folders that 6c6005b wrote open whole, and the unfinished ones go on to their end."""

import shutil
from pathlib import Path

import pytest
from helpers import decay, rows
from released_campaigns import finish_campaign

import torchrace

BEST_FIT = {"height": 3.00665, "rate": 0.399477}  # by the release, to a hundredth of their errors
SD = {"height": 0.015264, "rate": 0.0034375}


def released(name):
    return Path(shutil.copytree(Path(__file__).parent / "2" / name, "old"))


def noisy(p, rng):
    return decay(p) + 0.01 * rng.normal(size=12)


def assert_is_the_best_fit(result, within):
    for name, sd in SD.items():
        assert result.parameters[name] == pytest.approx(BEST_FIT[name], abs=within * sd)
        assert result.posterior.sd[name] == pytest.approx(sd, rel=0.25)


@pytest.mark.parametrize(
    "name", ["finished", "finished-noisy", "campaign-finished", "race-finished"]
)
def test_a_finished_run_gives_its_tables_again_and_stays_as_it_is(name, cli):
    folder = released(name)
    tables = {path: rows(path) for path in folder.glob("*.csv")}
    kept = {path: path.read_bytes() for path in [folder / "manifest.json", *folder.glob("heats/*")]}
    cli("report", folder)
    assert kept == {path: path.read_bytes() for path in kept}
    for path, saved in tables.items():
        for old, new in zip(saved, rows(path), strict=True):
            for key, text in old.items():
                assert new[key] == text or float(new[key]) == pytest.approx(float(text), rel=1e-6)


def test_a_finished_calibration_gives_its_result():
    result = torchrace.resume(released("finished"), settings={"model.function": decay})
    assert (result.iterations, result.total_runs, result.posterior.reliable) == (6, 28, True)
    assert_is_the_best_fit(result, 0.01)


@pytest.mark.parametrize(
    ("name", "model", "within"),
    [
        ("killed", decay, 0.1),
        ("killed-cloud", noisy, 1),
        ("killed-pooled", noisy, 1),
        ("killed-etki", decay, 1.5),
        ("killed-error-bars", decay, 1),
    ],
)
def test_a_killed_calibration_goes_on_to_its_end(name, model, within, cli):
    assert "partial" in cli("report", released(name))
    assert_is_the_best_fit(torchrace.resume("old", settings={"model.function": model}), within)


def test_an_unfinished_race_keeps_its_trials_and_goes_on(cli):
    saved = rows(released("race") / "trials.csv")
    cli("resume", "old")
    assert [row for row in rows("old/trials.csv") if row in saved] == saved != []
    assert {row["method"] for row in rows("old/trials.csv")} == {"uki", "etki", "auto", "lm"}


@pytest.mark.parametrize("lose_state", [False, True])
@pytest.mark.parametrize(
    ("name", "number"), [("campaign-new", 1), ("campaign", 4), ("campaign-from-1", 4)]
)
def test_a_campaign_goes_on_from_the_batch_that_was_due(name, number, lose_state):
    folder = released(name)
    finish_campaign(folder, number, lose_state)
    assert_is_the_best_fit(torchrace.Campaign(folder).result(), 0.1)
