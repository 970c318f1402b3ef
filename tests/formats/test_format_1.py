"""Folders that a8f65c9 wrote open, and the unfinished ones go on to their end."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import decay, rows, write
from released_campaigns import finish_campaign
from scipy.optimize import least_squares

import torchrace


@pytest.fixture(scope="module")
def best_fit():
    """By SciPy, without the prior, which is weak."""
    y = np.load(Path(__file__).parent / "1/finished/problem.npz")["observations"]
    found = least_squares(lambda u: decay({"height": u[0], "rate": u[1]}) - y, [3, 0.4])
    return dict(zip(("height", "rate"), found.x, strict=True))


def released(name):
    return Path(shutil.copytree(Path(__file__).parent / "1" / name, "old"))


def resumed(folder):
    return torchrace.resume(folder, settings={"model.function": decay})


def test_an_unfinished_race_keeps_its_trials_and_goes_on(cli):
    saved = rows(released("race") / "trials.csv")
    assert "partial" in cli("report", "old")
    assert rows("old/trials.csv") == saved
    cli("resume", "old")
    assert [row for row in rows("old/trials.csv") if row in saved] == saved
    assert {row["method"] for row in rows("old/trials.csv")} == {"uki", "etki", "auto", "lm"}


def test_a_finished_calibration_gives_its_result_and_its_tables_again(cli):
    folder = released("finished")
    tables = {path: rows(path) for path in folder.glob("*.csv")}
    cli("report", folder)
    result = resumed(folder)
    assert (result.stopped, result.iterations, result.total_runs) == ("target", 4, 34)
    assert result.parameters == {"height": 3.0095569091342598, "rate": 0.4029604821946727}
    assert len(result.restarts["rate"]) == 2
    for path, saved in tables.items():
        for old, new in zip(saved, rows(path), strict=True):
            assert old.items() <= new.items()


@pytest.mark.parametrize("name", ["killed", "killed-etki"])
def test_a_killed_calibration_goes_on_to_its_end(name, cli, best_fit):
    assert "partial" in cli("report", released(name))
    result = resumed("old")
    assert result.stopped == "target"
    assert result.parameters == pytest.approx(best_fit, rel=0.05)


@pytest.mark.parametrize("lose_state", [False, True])
@pytest.mark.parametrize(("name", "number"), [("campaign-new", 1), ("campaign", 3)])
def test_a_campaign_goes_on_from_the_batch_that_was_due(name, number, lose_state, best_fit):
    folder = released(name)
    finish_campaign(folder, number, lose_state)
    result = torchrace.Campaign(folder).result()
    assert (result.stopped, result.converged) == ("target", True)
    assert result.parameters == pytest.approx(best_fit, rel=0.002)


def test_a_finished_calibration_can_be_taken_on_to_the_best_fit(best_fit):
    folder = released("finished")
    assert not resumed(folder).converged
    assert json.loads((folder / "manifest.json").read_text())["format"] == 1
    settings = {"model.function": decay, "calibrate.target": 0}
    result = torchrace.resume(folder, settings=settings)
    assert result.posterior.reliable
    assert result.total_runs > 34
    assert result.parameters == pytest.approx(best_fit, rel=0.002)


def test_a_newer_format_asks_for_an_upgrade(cli):
    write("new/manifest.json", json.dumps({"format": 99}))
    for command in ("resume", "report"):
        assert "format version 99" in cli(command, "new", status=2)
