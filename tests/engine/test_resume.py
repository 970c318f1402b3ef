import errno
import os
import random
import shutil
import signal
import time
from pathlib import Path

import psutil
import pytest
from helpers import SMALL_RACE, Linear, board_scalars, spawn, wait_until, write

import torchrace
from torchrace.engine.folder import RunFolder
from torchrace.engine.record import Record

# Enough work that a process is still at it some time after each start.
LONG_RACE = (
    SMALL_RACE.replace("trials = 6", "trials = 100\nprune = true")
    .replace("tensorboard = false", "landscapes = false")
    .replace("window = 20", "window = 200")
    .replace("[1.2, 1.6]", "[0.6, 1.6]")
)

PROGRAM = """
import json, os, sys, time
a, b = json.load(open("parameters.json"))
time.sleep(float(os.environ.get("PAUSE", 0)))
print(a, b, a * b, file=open("output.txt", "w"))
print(sys.argv[2], file=open(sys.argv[1], "a"))
"""
SLOW_CALIBRATION = """
prior = {{ mean = [0, 0], sd = 2 }}
data = {{ observations = "y.txt", noise_sd = 0.1 }}
report = {{ figures = false }}

[calibrate]
method = {{ name = "etki", ensemble_size = 3 }}
target = 0
max_iterations = {iterations}
patience = 999

[model]
kind = "command"
command = ["{{python}}", "program.py", '{tally}', "{{seed}}"]
workers = 2
"""


def calibration(iterations=4):
    write("project/program.py", PROGRAM)
    write("project/y.txt", "1 2 2")
    text = SLOW_CALIBRATION.format(tally=Path("tally").resolve(), iterations=iterations)
    return write("project/recipe.toml", text)


def last_saved():
    return max((path.stat().st_mtime_ns for path in Path("cut").glob("heats/*.npz")), default=0)


def kill_and_resume(command, recipe, kills, longest_pause):
    luck, arguments = random.Random(0), (command, recipe, "--out", "cut")
    for _ in range(kills):
        before = last_saved()
        with spawn(*arguments) as process:
            wait_until(lambda: last_saved() != before or process.poll() is not None)  # noqa: B023
            time.sleep(luck.uniform(0, longest_pause))
            process.kill()
            assert process.wait() == -signal.SIGKILL, process.stdout.read()
        arguments = ("resume", "cut")
    torchrace.resume("cut")


def assert_same_as_whole():
    for name in ("trials.csv", "estimates.csv"):
        assert Path("cut", name).read_text() == Path("whole", name).read_text()
    for run in Path("whole/tensorboard").iterdir():
        assert board_scalars(Path("cut/tensorboard", run.name))[0] == board_scalars(run)[0]


KILLS = pytest.mark.parametrize(
    "kills",
    [
        pytest.param(3, marks=pytest.mark.slow),
        pytest.param(20, marks=[pytest.mark.slow, pytest.mark.exhaustive]),
    ],
)


@KILLS
def test_a_killed_race_ends_like_an_uninterrupted_one(kills):
    recipe = write("race.toml", LONG_RACE.replace("trials = 100", f"trials = {100 * kills}"))
    torchrace.race(recipe, out="whole")
    kill_and_resume("run", recipe, kills, 0.5)
    assert_same_as_whole()


@KILLS
def test_a_killed_calibration_ends_like_an_uninterrupted_one(kills, monkeypatch):
    recipe = calibration(iterations=8 * kills)
    result = torchrace.calibrate(recipe, out="whole")
    Path("tally").unlink()
    monkeypatch.setenv("PAUSE", "0.05")
    kill_and_resume("calibrate", recipe, kills, 0.5)
    assert_same_as_whole()
    # Only the members that were under way at a kill run twice.
    assert len(Path("tally").read_text().split()) <= result.total_runs + 2 * kills


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_a_signal_stops_the_children_and_names_the_way_on(number, monkeypatch, cli):
    recipe = calibration()
    monkeypatch.setenv("PAUSE", "600")
    with spawn("calibrate", recipe, "--out", "cut short") as process:
        monkeypatch.delenv("PAUSE")
        wait_until(lambda: len(list(Path().glob("cut short/members/*/*/log.txt"))) == 2)
        wait_until(lambda: len(psutil.Process(process.pid).children()) == 4)  # with their guards
        children = psutil.Process(process.pid).children()
        assert "another torchrace process" in cli("resume", "cut short", status=1)
        process.send_signal(number)
        printed = process.communicate(timeout=60)[0]
    assert process.returncode == 1
    assert "torchrace resume 'cut short'" in printed
    assert "Traceback" not in printed
    assert not any(child.is_running() for child in children)
    shutil.rmtree("project")  # the folder alone has to do
    assert "after 4 iterations" in cli("resume", "cut short")


def test_finished_members_are_not_paid_for_twice():
    result = torchrace.calibrate(calibration(), out="run")
    shutil.rmtree("run/heats")
    assert torchrace.resume("run").parameters["u"].tolist() == result.parameters["u"].tolist()
    assert len(Path("tally").read_text().split()) == result.total_runs


@pytest.mark.parametrize("name", ["project/y.txt", "project/program.py", "run/recipe.toml"])
def test_a_changed_input_is_named_and_refused(name, cli):
    torchrace.calibrate(calibration(1), out="run")
    write(name, Path(name).read_text() + "\n# changed")
    assert f"{name} changed since the run began" in cli("resume", "run", status=2)


@pytest.mark.slow
def test_a_truncated_heat_makes_the_report_partial_and_is_recomputed(cli):
    recipe = write("small.toml", SMALL_RACE.replace("tensorboard = false", ""))
    torchrace.race(recipe, out="whole")
    shutil.copytree("whole", "cut")
    heat = Path("cut/heats/etki-12-0.npz")
    heat.write_bytes(heat.read_bytes()[:999])
    assert "partial: 3 of 4 heats" in cli("report", "cut")
    assert "partial" in Path("cut/report.html").read_text(encoding="utf-8")
    assert "is damaged" in cli("resume", "cut")
    assert_same_as_whole()


def test_a_full_disk_is_a_clear_error_and_spoils_nothing(cli, monkeypatch):
    recipe = write("small.toml", SMALL_RACE.replace("tensorboard = false", ""))
    torchrace.race(recipe, out="whole")

    def fsync(_):
        if len(list(Path().glob("cut/heats/*.npz"))) >= 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert "No space left on device" in cli("run", recipe, "--out", "cut", status=1)
    assert len(RunFolder(Path("cut")).load_heats(Record)) == 2
    cli("resume", "cut")
    assert_same_as_whole()


def test_a_function_from_python_has_to_be_passed_again():
    tables = Linear().tables()
    first = torchrace.calibrate(out="run", **tables)
    shutil.rmtree("run/heats")
    with pytest.raises(torchrace.InputError, match="pass it again"):
        torchrace.resume("run")
    again = torchrace.resume("run", settings={"model.function": tables["model"]["function"]})
    assert again.rmse == first.rmse
