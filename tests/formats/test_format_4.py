"""Folders that 0568c4f wrote open whole, and those that stopped in any stage go on to their end."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import decay, rows
from released_models import Bent, Cooling, Drag, banana, noisy_decay, slope, stairs

import torchrace
from torchrace.engine.folder import RunFolder
from torchrace.migration import open_folder
from torchrace.report.opening import open_run
from torchrace.report.writing import write_report
from torchrace.study.results import Calibration

RELEASED = Path(__file__).parent / "4"
MODEL_SD = {"finished-emulated": 0.05, "finished-mended": 0.08, "finished-sampled": 0.16}


def released(name):
    return Path(shutil.copytree(RELEASED / name, "old"))


def assert_agrees(folder, finished, within, widths=0.25):
    """With the release's finished fit, to `within` of its standard deviations."""
    ours = {row["name"]: row for row in rows(folder / "posterior.csv")}
    for row in rows(RELEASED / finished / "posterior.csv"):
        mean, sd = float(row["mean"]), float(row["sd"])
        assert float(ours[row["name"]]["mean"]) == pytest.approx(mean, abs=within * sd)
        assert float(ours[row["name"]]["sd"]) == pytest.approx(sd, rel=widths)


@pytest.mark.parametrize("name", sorted(path.name for path in RELEASED.glob("*finished*")))
def test_a_finished_run_gives_its_tables_and_its_text_again_and_stays_as_it_is(name):
    folder = released(name)
    tables = {path: rows(path) for path in folder.glob("*.csv")}
    kept = {path: path.read_bytes() for path in [folder / "manifest.json", *folder.glob("heats/*")]}
    for path in tables:
        path.unlink()
    write_report(run := open_run(open_folder(folder)))
    assert kept == {path: path.read_bytes() for path in kept}
    for path, saved in tables.items():
        for old, new in zip(saved, rows(path), strict=True):
            for key, text in old.items():
                # The release took this from a plane even where real runs stand for the posterior.
                slack = MODEL_SD.get(name, 2e-3) if key == "model_sd" else 1e-6
                same = new[key] == text or float(new[key]) == pytest.approx(float(text), rel=slack)
                assert same, (path.name, key)
    if (printed := folder / "printed.txt").exists():
        assert f"{Calibration._of(run, None)}\n" == printed.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "model", "finished", "within"),
    [
        ("killed", decay, "finished", 0.1),
        ("killed-cloud", noisy_decay, "finished-noisy", 1),
        ("killed-survey", decay, "finished-etki", 0.01),
        ("killed-refit", slope, "finished-persistent", 0.2),
        ("killed-closer", stairs, "finished-stairs", 0.01),
        ("killed-wider", stairs, "finished-stairs", 0.01),
        ("killed-repeat", noisy_decay, "finished-scattering", 0.01),
        ("killed-emulate", banana, "finished-emulated", 0.15),
        ("killed-rounds", decay, "finished-rounds", 0.15),
        ("killed-probe", Drag(), "finished-network", 0.01),
        ("killed-draw", Bent(), "finished-mended", 0.01),
        ("killed-valley", banana, "finished-emulated", 0.2),
        ("killed-sample", banana, None, None),
        ("killed-check", banana, None, None),
        ("killed-subspace", slope, None, None),
    ],
)
def test_a_killed_calibration_makes_the_runs_that_were_due_and_ends(name, model, finished, within):
    folder = released(name)
    assert open_run(open_folder(folder)).partial
    before, due = len(RunFolder(folder).runs.read()), np.load(folder / "due.npy")
    result = torchrace.resume(folder, settings={"model.function": model})
    made = RunFolder(folder).runs.read()["parameters"][before:]
    np.testing.assert_allclose(made[: len(due), : due.shape[1]], due, rtol=1e-6, atol=1e-9)
    assert json.loads((folder / "manifest.json").read_text())["format"] == 5
    assert not open_run(open_folder(folder)).partial
    if finished:
        assert_agrees(folder, finished, within)
    else:
        assert result.posterior


def test_a_finished_path_is_not_integrated_again():
    result = torchrace.resume(released("finished-path"), settings={"model.tendency": Cooling()})
    assert (result.total_runs, result.flags) == (15, [])
    assert json.loads(Path("old/manifest.json").read_text())["format"] == 4


def test_ended_restarts_go_on_with_a_larger_budget():
    settings = {"model.function": decay, "calibrate.budget": 200}
    result = torchrace.resume(released("finished-restarts"), settings=settings)
    assert result.flags == []
    assert result.restarts["rate"] == pytest.approx([result.parameters["rate"]] * 3, rel=1e-3)
    assert_agrees(result.folder, "finished", 0.1)


@pytest.mark.parametrize("name", ["killed-draw", "finished-restarts", "killed-cloud"])
def test_a_kill_between_the_files_and_the_manifest_does_no_harm(name):
    folder = released(name)
    manifest, first = (folder / "manifest.json").read_text(), open_folder(folder)
    first.write_manifest(first.manifest)
    (folder / "manifest.json").write_text(manifest)
    again, heat = open_folder(folder), f"heats/{next(folder.glob('heats/*')).name}"
    np.testing.assert_equal(again.read(heat), first.read(heat))
    assert open_run(again).fit.parameters.equal(open_run(first).fit.parameters)


def test_an_unfinished_race_keeps_its_trials_and_goes_on():
    write_report(open_run(open_folder(released("race"))))
    saved = [row for row in rows("old/trials.csv") if row["status"] != "running"]
    torchrace.resume("old", settings={"model.function": noisy_decay})
    assert [row for row in rows("old/trials.csv") if row in saved] == saved != []
    assert {row["status"] for row in rows("old/trials.csv") if row["method"] == "auto"} == {
        "reached"
    }


@pytest.mark.parametrize("lose_state", [False, True])
@pytest.mark.parametrize(
    ("name", "number", "model", "finished"),
    [
        ("campaign", 4, decay, "finished"),
        ("campaign-check", 7, decay, "finished"),
        ("campaign-refit", 4, slope, "finished-persistent"),
        ("campaign-rounds", 2, decay, "finished-rounds"),
        ("campaign-valley", 5, banana, "finished-emulated"),
    ],
)
def test_a_campaign_goes_on_from_the_batch_that_was_due(name, number, model, finished, lose_state):
    folder = released(name)
    due = np.loadtxt(folder / f"batches/{number:04d}/parameters.csv", delimiter=",", skiprows=1)
    batch = torchrace.Campaign(folder).ask()
    assert batch.number == number
    np.testing.assert_allclose(batch.values, np.atleast_2d(due), rtol=1e-6)
    while batch:
        outputs = decay(batch.parameters).T if model is decay else list(map(model, batch.values))
        torchrace.Campaign(folder).tell(batch, outputs)
        if lose_state and batch.number == number:
            shutil.rmtree(folder / "heats")
        batch = torchrace.Campaign(folder).ask()
    assert_agrees(folder, finished, 0.2)
