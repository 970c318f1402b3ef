"""The user's own forward models."""

import json
import os
import runpy
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
from helpers import CUSTOM, IDENTITY, QUIET, SMALL_RACE, seeded, wait_until, write

import torchrace


def command_model(program, *arguments, **keys):
    write("program.py", program)
    return {"kind": "command", "command": ["{python}", "program.py", *arguments], **keys}


class Lorenz96(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.forcing = torch.nn.Parameter(torch.zeros(8))

    def forward(self, z):
        return (z.roll(-1) - z.roll(2)) * z.roll(1) - z + self.forcing


def test_custom_dynamics_match_the_built_in_system():
    short = {"dt": 0.02, "spinup": 0.2, "window": 0.6, "size": 8, "precision": "float64"}
    own = {"kind": "dynamics", "tendency": Lorenz96, "compile": False}
    given = {"data": {"observations": 0, "noise_sd": 1}, "initial_state": {"mean": 1, "sd": 2}}
    built_in, custom = (
        torchrace.load_problem(write("small.toml", SMALL_RACE), model=short | model, **given)
        for model in ({}, own)
    )
    points = custom.prior.sample(3, seeded())
    torch.testing.assert_close(custom.forward(points, seeded()), built_in.forward(points, seeded()))


@pytest.mark.slow
def test_the_two_scale_example_learns_a_drag_that_grows_with_the_state():
    result = torchrace.calibrate(CUSTOM / "two_scale.toml", target=1.5, report=QUIET)
    model = runpy.run_path(str(CUSTOM / "two_scale.py"))["OneScale"](hidden=32)
    model.load_state_dict(result.state_dict)
    assert result.stopped == "target"
    assert (model.drag(torch.tensor([-3.0, 3.0, 9.0])).diff() > 0).all()


def test_a_pool_gives_the_same_runs_in_other_processes():
    write("sim.py", "import os\ndef run(u, rng):\n    return [u[0] + rng.normal(), os.getpid()]")
    alone, pooled = (
        torchrace.load_problem(
            model={"kind": "function", "function": "sim.py:run", "workers": workers}, **IDENTITY
        ).forward(torch.zeros(6, 2), seeded())
        for workers in (1, 2)
    )
    assert torch.equal(alone[:, 0], pooled[:, 0])
    assert len(alone[:, 0].unique()) == 6
    assert os.getpid() not in pooled[:, 1].tolist()


def test_if_every_member_fails_the_first_error_is_shown():
    broken = {"kind": "function", "function": lambda u: {}["no such key"]}
    with pytest.raises(torchrace.RunError, match="(?s)every member failed.*no such key"):
        torchrace.calibrate(model=broken, **IDENTITY)
    with pytest.raises(torchrace.RunError, match="(?s)licence expired.*status 1"):
        torchrace.calibrate(model=command_model("raise SystemExit('licence expired')"), **IDENTITY)
    with pytest.raises(torchrace.RunError, match="output.txt"):
        torchrace.calibrate(model=command_model("pass"), **IDENTITY)


def test_a_commands_arguments_stay_text():
    text = "$(touch x); `touch y` > z {other}"
    program = f"import sys\nprint(1, int(sys.argv[1] == {text!r}), file=open('output.txt', 'w'))"
    problem = torchrace.load_problem(model=command_model(program, text), **IDENTITY)
    assert problem.forward(torch.zeros(2)).tolist() == [1, 1]


def test_a_time_out_ends_the_programs_children_too(tmp_path):
    program = f"""
import subprocess, sys
child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
open({str(tmp_path / "pid")!r}, "w").write(str(child.pid))
child.wait()
"""
    problem = torchrace.load_problem(model=command_model(program, timeout=2), **IDENTITY)
    assert problem.forward(torch.zeros(2)).isnan().all()
    pid = int(Path("pid").read_text())
    wait_until(lambda: not psutil.pid_exists(pid) or psutil.Process(pid).status() == "zombie", 10)


@pytest.mark.slow
def test_the_program_example_recovers_its_parameters_though_members_fail():
    result = torchrace.calibrate(CUSTOM / "program.toml", report=QUIET)
    members = list(result.folder.glob("members/*/*"))
    faults = [text for member in members if (text := (member / "log.txt").read_text())]
    assert result.parameters == pytest.approx({"capacity": 50, "rate": 0.7}, rel=0.02)
    assert {text.split()[-1] for text in faults} == {"crash", "hang", "nan"}
    assert 0.1 < len(faults) / len(members) < 0.35
    values = [json.loads((member / "parameters.json").read_text()) for member in members]
    assert len(values) == result.total_runs
    assert np.min([value["rate"] for value in values]) > 0.01
