"""A real scheduler and two worker processes on loopback, each in a folder of its own."""

import json
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack
from pathlib import Path

import pytest
import torch
from helpers import IDENTITY, QUIET, SMALL_RACE, optimal, wait_until, write

import torchrace
from torchrace.engine import cluster

distributed = pytest.importorskip("distributed")
NET = """
from neighbour import WIDTH
from torch import nn

def Net():
    return nn.Sequential(nn.Linear(1, WIDTH), nn.Tanh(), nn.Linear(WIDTH, 1))
"""


class Cluster:
    def __init__(self, stack, folder):
        self.stack, self.folder = stack, folder
        file = folder / "scheduler.json"
        self.start("scheduler", "--port", "0", "--scheduler-file", file)
        wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        self.address = json.loads(file.read_text())["address"]
        self.client = stack.enter_context(distributed.Client(self.address, set_as_default=False))
        self.workers = []

    def start(self, role, *arguments):
        place = self.folder / f"{role}-{len(list(self.folder.iterdir()))}"
        place.mkdir()
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", role, *map(str, arguments), *local]
        process = self.stack.enter_context(subprocess.Popen(command, cwd=place))
        self.stack.callback(process.kill)
        return process

    def fill(self):
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        while len(self.workers) < 2:
            self.workers.append(self.start("worker", self.address, "--nthreads", "1", "--no-nanny"))
        self.client.wait_for_workers(2, timeout=120)


@pytest.fixture(scope="module")
def _cluster(tmp_path_factory):
    with ExitStack() as stack:
        yield Cluster(stack, tmp_path_factory.mktemp("cluster"))


@pytest.fixture
def running(_cluster):
    _cluster.fill()
    return _cluster


def trials(result):
    return (result.folder / "trials.csv").read_text()


@pytest.mark.slow
def test_a_users_module_reaches_the_workers_and_results_equal_the_local_ones(running):
    write("net.py", NET)
    write("neighbour.py", "WIDTH = 3")
    recipe = write("small.toml", SMALL_RACE)
    tables = {"parameterization": {"module": "net.py:Net", "fit_steps": 99}, "prior": {"sd": 0.5}}
    local = torchrace.race(recipe, **tables)
    assert trials(torchrace.race(recipe, client=running.client, **tables)) == trials(local)


@pytest.mark.slow
def test_an_exported_program_reaches_the_workers(running):
    class Affine(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.u = torch.nn.Parameter(torch.zeros(2))

        def forward(self):
            return 2 * self.u + 1

    torch.export.save(torch.export.export(Affine(), ()), "affine.pt2")
    tables = IDENTITY | {"model": {"kind": "torch", "function": "affine.pt2"}, "prior": {"sd": 9}}
    result = torchrace.calibrate(**tables, client=running.client, report=QUIET)
    assert result.parameters["u"] == pytest.approx([0, 0.5], abs=0.01)


@pytest.mark.slow
def test_a_killed_workers_heat_runs_again(running):
    recipe, options = write("small.toml", SMALL_RACE), {"trials": 600, "model": {"window": 200}}

    def kill_a_busy_worker():
        wait_until(lambda: list(Path().glob("spread/heats/*.npz")))
        wait_until(lambda: all(running.client.processing().values()))
        running.workers[0].kill()

    local, killer = torchrace.race(recipe, **options), threading.Thread(target=kill_a_busy_worker)
    killer.start()
    spread = torchrace.race(recipe, client=running.client, out="spread", **options)
    killer.join()
    assert running.workers[0].wait(10) < 0
    assert trials(spread) == trials(local)


@pytest.mark.slow
def test_pruning_on_a_cluster_finds_the_same_winners(running):
    recipe, options = write("small.toml", SMALL_RACE), {"trials": 30, "race": {"prune": True}}
    local, spread = (torchrace.race(recipe, client=c, **options) for c in (None, running.client))
    assert spread.winners == local.winners
    assert optimal(spread) == optimal(local)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["function", "command"])
def test_members_are_the_tasks_of_an_expensive_model(kind, running):
    write("sim.py", "def run(u, rng):\n    return u + 0.01 * rng.normal(size=2)")
    write("copy.sh", "tr '[]' '  ' < parameters.json > output.txt")
    keys = {"function": "sim.py:run"} if kind == "function" else {"command": ["sh", "copy.sh"]}
    tables = IDENTITY | {"model": {"kind": kind, **keys}, "report": QUIET}
    local = torchrace.calibrate(**tables)
    with distributed.get_task_stream(running.client) as stream:
        spread = torchrace.calibrate(client=running.client, **tables)
    assert spread.parameters["u"].tolist() == local.parameters["u"].tolist()
    assert sum(task["key"].startswith("run_") for task in stream.data) == local.total_runs


@pytest.mark.slow
def test_an_error_in_user_code_comes_back_with_its_file_and_line(running):
    write("sim.py", "def careless(u):\n    return {}['no such key']")
    model = {"kind": "torch", "function": "sim.py:careless"}
    with pytest.raises(torchrace.RunError, match=r"no such key' \(.*sim.py, line 2\)"):
        torchrace.calibrate(model=model, client=running.client, **IDENTITY)


@pytest.mark.slow
def test_the_flags_start_or_join_a_cluster(running, cli):
    write("small.toml", SMALL_RACE)
    cli("run", "small.toml", "--out", "here")
    cli("run", "small.toml", "--out", "started", "--workers", "2")
    cli("run", "small.toml", "--out", "joined", "--scheduler", running.address)
    assert len({Path(out, "trials.csv").read_text() for out in ("here", "started", "joined")}) == 1


def test_an_unreachable_scheduler_is_a_clear_error(cli, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert "no Dask scheduler answers" in cli("run", "l63", "--scheduler", address, status=1)


def test_local_workers_divide_the_threads_and_the_gpus(monkeypatch):
    monkeypatch.setattr(cluster.machine, "thread_count", lambda: 8)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    assert [worker["nthreads"] for worker in cluster.worker_options(3, 0)] == [2, 2, 2]
    devices = [worker["env"]["CUDA_VISIBLE_DEVICES"] for worker in cluster.worker_options(4, 2)]
    assert devices == ["3", "5", "3", "5"]
