"""Folders that a2bd494 wrote open whole, and the unfinished ones go on to their end."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import decay, rows
from released_campaigns import finish_campaign
from released_models import Cooling, Drag, noisy_decay, two_groups

import torchrace
from torchrace.migration import open_folder
from torchrace.report.opening import open_run
from torchrace.report.writing import write_report

RELEASED = Path(__file__).parent / "3"
FUNCTION, NOISY = {"model.function": decay}, {"model.function": noisy_decay}
GROUPS, NETWORK = {"model.function": two_groups}, {"model.function": Drag()}
PATH = {"model.tendency": Cooling()}


def released(name):
    return Path(shutil.copytree(RELEASED / name, "old"))


def assert_agrees(result, finished, within):
    """With the release's own finished fit, to `within` of its standard deviations."""
    ours = {row["name"]: row for row in rows(result.folder / "posterior.csv")}
    for row in rows(RELEASED / finished / "posterior.csv"):
        mean, sd = float(row["mean"]), float(row["sd"])
        assert float(ours[row["name"]]["mean"]) == pytest.approx(mean, abs=within * sd)
        assert float(ours[row["name"]]["sd"]) == pytest.approx(sd, rel=0.25)


@pytest.mark.parametrize("name", sorted(path.name for path in RELEASED.glob("*finished*")))
def test_a_finished_run_gives_its_tables_again_and_stays_as_it_is(name):
    folder = released(name)
    tables = {path: rows(path) for path in folder.glob("*.csv")}
    kept = {path: path.read_bytes() for path in [folder / "manifest.json", *folder.glob("heats/*")]}
    for path in tables:
        path.unlink()
    write_report(open_run(open_folder(folder)))
    assert kept == {path: path.read_bytes() for path in kept}
    for path, saved in tables.items():
        if name == "finished-persistent" and path.name in (
            "posterior.csv",
            "correlation.csv",
            "fit.csv",
        ):
            continue  # The next test has these.
        for old, new in zip(saved, rows(path), strict=True):
            for key, text in old.items():
                assert new[key] == text or float(new[key]) == pytest.approx(float(text), rel=1e-6)


def test_persistent_errors_keep_their_estimate_and_are_now_averaged_over():
    folder = released("finished-persistent")
    write_report(open_run(open_folder(folder)))
    assert_agrees(SimpleNamespace(folder=folder), "finished-persistent", within=0.05)
    old, new = (rows(own / "fit.csv") for own in (RELEASED / "finished-persistent", folder))
    assert [row["model"] for row in old] == [row["model"] for row in new]


@pytest.mark.parametrize(
    ("name", "settings", "counts"),
    [
        ("finished", FUNCTION, (6, 15, 7)),
        ("finished-rounds", FUNCTION, (4, 29, 5)),
        ("finished-path", PATH, (6, 15, 7)),
        ("finished-network", NETWORK, (2, 17, 4)),
    ],
)
def test_a_finished_calibration_gives_its_result(name, settings, counts):
    result = torchrace.resume(released(name), settings=settings)
    assert (result.iterations, result.total_runs, result.rounds) == counts
    assert result.posterior.reliable
    assert_agrees(result, name, 1e-6)


@pytest.mark.parametrize(
    ("name", "settings", "finished", "within"),
    [
        ("killed", FUNCTION, "finished", 0.1),
        ("killed-rounds", FUNCTION, "finished", 0.1),
        ("killed-groups", GROUPS, "finished-groups", 0.1),
        ("killed-cloud", NOISY, "finished", 1),
        ("killed-pooled", NOISY, "finished", 1),
        ("killed-lm", PATH, "finished-path", 0.1),
        ("killed-stencil", FUNCTION, "finished", 0.1),
        ("killed-clouds", NOISY, "finished", 1),
        ("killed-check", FUNCTION, "finished", 0.1),
        ("killed-sampling", FUNCTION, "finished", 0.1),
        ("killed-path", PATH, "finished-path", 0.1),
        ("killed-network", NETWORK, "finished-network", 0.1),
    ],
)
def test_a_killed_calibration_goes_on_to_its_end(name, settings, finished, within):
    assert open_run(open_folder(released(name))).partial
    assert_agrees(torchrace.resume("old", settings=settings), finished, within)


def test_an_unfinished_race_keeps_its_trials_and_goes_on(cli):
    write_report(open_run(open_folder(released("race"))))
    saved = rows("old/trials.csv")
    cli("resume", "old")
    assert [row for row in rows("old/trials.csv") if row in saved] == saved != []
    assert {row["method"] for row in rows("old/trials.csv")} == {"uki", "etki", "auto", "lm"}


@pytest.mark.parametrize("lose_state", [False, True])
@pytest.mark.parametrize(
    ("name", "number"),
    [("campaign-new", 1), ("campaign", 4), ("campaign-rounds", 3), ("campaign-error-bars", 8)],
)
def test_a_campaign_goes_on_from_the_batch_that_was_due(name, number, lose_state):
    folder = released(name)
    finish_campaign(folder, number, lose_state)
    assert_agrees(torchrace.Campaign(folder).result(), "finished", 0.5)
