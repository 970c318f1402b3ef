"""A real SLURM of one node on loopback, whose jobs end at their time limit in the middle of a fit.

It needs root, and Debian's `slurm-wlm` and `munge`. The queue's example in the manual runs here.
"""

import os
import re
import runpy
import shutil
import socket
import subprocess
import tempfile
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import pytest
from helpers import QUIET, ROOT, run_examples, wait_until, write

import torchrace

pytestmark = [pytest.mark.slow, pytest.mark.slurm]

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/node.pid
SlurmdParameters=config_overrides
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
ReturnToService=2
KillWait=5
MpiDefault=none
MailProg=/bin/true
NodeName=localhost NodeAddr=127.0.0.1 NodeHostname={host} CPUs=4 RealMemory=16000
PartitionName=short Nodes=localhost Default=YES State=UP
"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def said(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout


@pytest.fixture(scope="module")
def queue():
    pytest.importorskip("dask_jobqueue")
    if os.geteuid() or not all(map(shutil.which, ("slurmctld", "slurmd", "munged"))):
        pytest.skip("this needs root, slurm-wlm and munge")
    with ExitStack() as stack, pytest.MonkeyPatch.context() as patch:

        def start(*command):
            process = stack.enter_context(subprocess.Popen(command))
            stack.callback(process.terminate)

        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)
        (folder / "munge.key").write_bytes(os.urandom(64))
        places = {"key-file": "key", "socket": "socket", "pid-file": "pid", "seed-file": "seed"}
        start("munged", "-F", "-f", *(f"--{k}={folder}/munge.{v}" for k, v in places.items()))
        wait_until((folder / "munge.socket").exists)
        facts = {"host": socket.gethostname().split(".")[0], "ports": [free_port(), free_port()]}
        (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder, **facts))
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        start("slurmctld", "-D")
        start("slurmd", "-D", "-N", "localhost")
        wait_until(lambda: "idle" in said("sinfo"))
        yield
        said("scancel", "--partition=short")
        wait_until(lambda: not said("squeue", "--noheader"))


def test_the_manuals_script_runs_on_the_queue(queue, cli):
    import dask

    page = (ROOT / "docs" / "walk-throughs" / "queue.md").read_text(encoding="utf-8")
    run_examples(page.partition("## Try it")[0], cli)
    script = re.findall(r"```py\n(.*?)```", page, re.DOTALL)[0]
    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    with dask.config.set({"jobqueue.slurm.scheduler-options": loopback}):
        result = runpy.run_path(str(write("on_the_queue.py", script)))["result"]
    assert result.parameters == pytest.approx({"capacity": 50, "rate": 0.7}, rel=0.01)
    assert list(Path().glob("slurm-*.out"))


def test_members_outlive_the_jobs_that_run_them_and_none_that_finished_runs_again(queue):
    from dask_jobqueue import SLURMCluster
    from distributed import Client

    # SLURM looks at time limits twice a minute, so a job lasts 60 to 90 s, and this takes longer.
    log = Path("log.txt").absolute()
    write(
        "slow.sh",
        f"sleep 20; tr '[]' '  ' < parameters.json > output.txt\n(cat output.txt; echo) >> {log}",
    )
    options = {"host": "127.0.0.1", "dashboard_address": None, "allowed_failures": 0}
    with (
        SLURMCluster(
            cores=1, memory="2GB", walltime="00:01:00", scheduler_options=options
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum_jobs=2, maximum_jobs=2)
        result = torchrace.calibrate(
            model={"kind": "command", "command": ["sh", "slow.sh"]},
            prior={"mean": [0, 0], "sd": 1},
            data={"observations": [1, 2], "noise_sd": 0.1},
            calibrate={"method": {"name": "etki", "ensemble_size": 12}, "max_iterations": 1},
            uncertainty="none",
            report=QUIET,
            client=client,
        )
    assert "DUE TO TIME LIMIT" in "".join(path.read_text() for path in Path().glob("slurm-*.out"))
    assert result.parameters["u"] == pytest.approx([1, 2], abs=0.1)
    assert not result._run.heat.record.health.failed.any()
    finished = Counter(log.read_text().splitlines())
    # A job may end between a member's last line and its report, once for each of the two jobs.
    assert (len(finished), finished.total() <= 13 + 2) == (13, True)
