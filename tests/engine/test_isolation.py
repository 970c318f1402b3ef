"""Members are as isolated under Dask as locally, and no end of a run leaves a program behind."""

import os
import signal
from pathlib import Path

import distributed
import psutil
import pytest
from helpers import IDENTITY, QUIET, fit, line, spawn, wait_until, write

import torchrace

MODELS = """
import multiprocessing, time

def shared(u):
    global held
    held = u
    time.sleep(0.02)
    return held

def pooled(u):
    with multiprocessing.Pool(2) as pool:
        return pool.map(float, u)
"""
RECIPE = """
model = { kind = "command", command = ["sh", "run.sh"] }
prior = { mean = [0, 0], sd = 1 }
data = { observations = [1, 2], noise_sd = 0.1 }
report = { figures = false, tensorboard = false }
"""
SCRIPT = """
if [ -e {here}/hang ]; then sleep 600 & echo $! >> {here}/pids; wait; fi
tr '[]' '  ' < parameters.json > output.txt
"""


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=3, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def estimates(result):
    return (result.folder / "estimates.csv").read_text()


def running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shared", "pooled"])
def test_global_state_and_own_pools_give_the_local_result(name, client):
    write("sim.py", MODELS)
    tables = IDENTITY | {"model": {"kind": "function", "function": f"sim.py:{name}"}}
    local, spread = (torchrace.calibrate(client=c, report=QUIET, **tables) for c in (None, client))
    assert estimates(spread) == estimates(local)


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
@pytest.mark.parametrize("dask", [False, True])
def test_no_program_outlives_the_run_and_resuming_gives_the_same(ending, dask, client):
    write("run.sh", SCRIPT.format(here=Path.cwd()))
    whole = torchrace.calibrate(write("recipe.toml", RECIPE))
    hang, pids = write("hang", ""), write("pids", "")
    flags = ["--scheduler", client.scheduler.address] * dask
    with spawn("calibrate", "recipe.toml", "--out", "run", *flags) as process:
        wait_until(pids.read_text)
        process.send_signal(ending)
        process.wait(60)
    wait_until(lambda: not any(running(int(pid)) for pid in pids.read_text().split()), 30)
    hang.unlink()
    assert estimates(torchrace.resume("run")) == estimates(whole)


def test_a_forked_child_does_not_inherit_our_handler():
    def forking(u):
        if not (child := os.fork()):
            os._exit(signal.getsignal(signal.SIGTERM) != signal.SIG_DFL)
        statuses.add(os.waitpid(child, 0)[1])
        return line(u)

    statuses = set()
    fit(forking)
    assert statuses == {0}
