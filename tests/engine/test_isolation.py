"""Members are as isolated under Dask as locally, and no end of a run leaves a program behind."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import filelock
import psutil
import pytest
from helpers import IDENTITY, QUIET, fit, line, race, spawn, wait_until, write

import torchrace

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")
MODELS = """
import ctypes, multiprocessing, subprocess, time

def shared(u):
    global held
    held = u
    time.sleep(0.02)
    return held

def pooled(u):
    with multiprocessing.Pool(2) as pool:
        return pool.map(float, u)

def wrapping(u):
    subprocess.run("sleep 600 & echo $! $PPID >> pids; wait", shell=True)

def holding_the_gil(u):
    ctypes.PyDLL(None).sleep(8)
    return u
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


@contextmanager
def own_cluster(**workers):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with (
        distributed.LocalCluster(**workers, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with own_cluster(n_workers=1, threads_per_worker=3) as client:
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
@pytest.mark.parametrize("clustered", [False, True])
def test_no_program_outlives_the_run_and_resuming_gives_the_same(ending, clustered, client):
    write("run.sh", SCRIPT.format(here=Path.cwd()))
    whole = torchrace.calibrate(write("recipe.toml", RECIPE))
    hang, pids = write("hang", ""), write("pids", "")
    flags = ["--scheduler", client.scheduler.address] * clustered
    with spawn("calibrate", "recipe.toml", "--out", "run", *flags) as process:
        wait_until(pids.read_text)
        process.send_signal(ending)
        process.wait(60)
    wait_until(lambda: not any(running(int(pid)) for pid in pids.read_text().split()), 5)
    hang.unlink()
    assert estimates(torchrace.resume("run")) == estimates(whole)


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.parametrize("option", ["workers = 2", "timeout = 600"])
def test_neither_a_functions_worker_nor_what_it_started_outlives_the_run(ending, option):
    write("sim.py", MODELS)
    function = f'"function", function = "sim.py:wrapping", {option}'
    write("recipe.toml", RECIPE.replace('"command", command = ["sh", "run.sh"]', function))
    pids = write("pids", "")
    with spawn("calibrate", "recipe.toml", "--out", "run") as process:
        wait_until(pids.read_text)
        process.send_signal(ending)
        process.wait(60)
    wait_until(lambda: not any(running(int(pid)) for pid in pids.read_text().split()), 5)


@pytest.mark.slow
def test_a_member_cut_short_by_a_signal_to_the_whole_job_runs_again():
    write("run.sh", SCRIPT.format(here=Path.cwd()))
    whole = torchrace.calibrate(write("recipe.toml", RECIPE))
    hang, pids = write("hang", ""), write("pids", "")
    with spawn("calibrate", "recipe.toml", "--out", "run") as process:
        wait_until(pids.read_text)
        os.killpg(os.getpgid(int(pids.read_text().split()[0])), signal.SIGTERM)
        time.sleep(0.5)  # a queue reaches its processes one by one
        process.terminate()
        process.wait(60)
    hang.unlink()
    assert estimates(torchrace.resume("run")) == estimates(whole)


@pytest.mark.slow
def test_a_member_may_hold_the_gil_for_longer_than_a_worker_may_be_silent():
    write("sim.py", MODELS)
    model = {"kind": "function", "function": "sim.py:holding_the_gil"}
    limits = {"method": {"name": "etki", "ensemble_size": 3}, "max_iterations": 1}
    with (
        dask.config.set({"distributed.scheduler.worker-ttl": "5s"}),
        own_cluster(n_workers=1, threads_per_worker=3) as client,
    ):
        before = client.nthreads()
        torchrace.calibrate(model=model, client=client, report=QUIET, calibrate=limits, **IDENTITY)
        assert client.nthreads() == before


@pytest.mark.slow
def test_waiting_for_a_worker_is_said(caplog):
    with own_cluster(n_workers=0) as client, ThreadPoolExecutor() as pool:
        model = {"kind": "function", "function": lambda u: u}
        result = pool.submit(
            torchrace.calibrate, model=model, client=client, report=QUIET, **IDENTITY
        )
        try:
            wait_until(lambda: "no worker yet" in caplog.text, 30)
        finally:
            client.cluster.scale(1)
        assert result.result().converged


@pytest.mark.slow
def test_an_adaptive_cluster_grows_for_a_race():
    methods = [{"name": "etki", "ensemble_sizes": list(range(30, 36))}]
    options = {"trials": 100, "race": {"targets": [0.01]}, "model": {"window": 300}}
    with own_cluster(n_workers=0, threads_per_worker=1) as client:
        client.cluster.adapt(minimum=0, maximum=2, interval="200ms", wait_count=100)
        with distributed.get_task_stream(client) as stream:
            race(client=client, methods=methods, **options)
    assert len({task["worker"] for task in stream.data if "advance_heat" in task["key"]}) > 1


def test_a_soft_lock_that_was_left_behind_is_named(monkeypatch, cli):
    folder = fit().folder
    monkeypatch.setattr(filelock, "FileLock", filelock.SoftFileLock)
    lock = write(folder / ".lock", "1\nanother-node\n")
    assert f"delete {lock}" in " ".join(cli("resume", folder, status=1).split())
    lock.unlink()
    assert torchrace.resume(folder, settings={"model.function": line}).converged


def test_a_forked_child_ends_on_a_signal_however_early_it_comes():
    def forking(u):
        if not (child := os.fork()):
            try:
                time.sleep(1)
            finally:
                os._exit(0)
        os.kill(child, signal.SIGTERM)
        statuses.add(os.waitpid(child, 0)[1])
        blocked.update(signal.pthread_sigmask(signal.SIG_BLOCK, []))
        return line(u)

    statuses, blocked = set(), set()
    fit(forking)
    assert statuses == {signal.SIGTERM}
    assert not blocked
