"""Hand heats, or the members of an expensive model, to a Dask cluster."""

import logging
import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

from torchrace.engine import remote
from torchrace.engine.executors import Executor, local_executor
from torchrace.engine.heat import Heat, HeatId
from torchrace.engine.plan import Allowance, Plan
from torchrace.errors import InputError, RunError, log
from torchrace.kernels import dispatch
from torchrace.kernels.cpu import machine
from torchrace.models.base import Model
from torchrace.models.outcomes import Job, Outcome, Runner
from torchrace.models.parcels import pack
from torchrace.problem.problem import Problem

CONNECT_SECONDS = 5
SLICE_SECONDS = 2.0
TASKS_PER_THREAD = 4
"""Dask adds workers once a thread has over 5 s of work waiting, which so many slices provide."""
LOOPBACK = "127.0.0.1"


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError("a cluster needs the `dask` extra: pip install distributed") from None
    return distributed


@contextmanager
def connected(workers: int | None, scheduler: str | None, device: str) -> Iterator[Any]:
    """A client of a new local cluster or of an existing one; None if neither is asked for."""
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None and scheduler is not None:
        raise InputError("expected only one of --workers and --scheduler")
    dask = _distributed()
    if workers is not None:
        gpus = dispatch.usable_gpus() if device != "cpu" else 0
        options = {"host": LOOPBACK, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
        with (
            dask.SpecCluster(
                {
                    i: {"cls": dask.Nanny, "options": o}
                    for i, o in enumerate(worker_options(workers, gpus))
                },
                {"cls": dask.Scheduler, "options": options},
                silence_logs=logging.CRITICAL,
            ) as local,
            dask.Client(local, set_as_default=False) as client,
        ):
            yield client
        return
    try:
        client = dask.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler {scheduler}: {error}") from None
    except OSError:
        raise RunError(f"no Dask scheduler answers at {scheduler}") from None
    with client:
        yield client


def worker_options(workers: int, gpus: int) -> list[dict[str, Any]]:
    """Divide this machine's threads and GPUs between local workers."""
    count = min(workers, gpus) if gpus else workers
    threads = max(1, machine.thread_count() // count)
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(gpus)))).split(",")
    shared = {
        "nthreads": threads,
        "host": LOOPBACK,
        "memory_limit": 0,
        "silence_logs": logging.ERROR,
    }
    return [
        shared | {"env": {"CUDA_VISIBLE_DEVICES": visible[index]} if gpus else {}}
        for index in range(count)
    ]


def choose_device(client: Any, model: Model, name: str) -> str:
    """The device of whichever process runs the loop."""
    if client is not None and not client.nthreads():
        log.warning("the cluster has no worker yet; waiting for one")
    if client is None or model.by_member:
        return dispatch.choose_device(name).type
    return str(client.submit(remote.choose_device, name, pure=False).result())


@contextmanager
def executor(client: Any, problem: Problem, plan: Plan, device: str) -> Iterator[Executor]:
    model, dask = problem.model, _distributed()
    try:
        if model.by_member:
            model.mapper = _MemberMapper(client)
            with local_executor(problem.to(device), plan) as local:
                yield local
        else:
            yield _ClusterExecutor(client, problem, plan, device)
    except dask.KilledWorker:
        raise RunError("one task killed several workers in a row; see the workers' logs") from None
    except (dask.CancelledError, dask.comm.CommClosedError):
        raise RunError("the connection to the Dask scheduler was lost") from None


def _ship(client: Any, value: object) -> tuple[str, Any]:
    """A name for `value`, and its pickle as a task's result, which outlives any worker."""
    token = f"torchrace-{uuid.uuid4().hex}"
    return token, client.submit(bytes, pack(value), key=token)


class _ClusterExecutor(Executor):
    background = eager = True

    def __init__(self, client: Any, problem: Problem, plan: Plan, device: str) -> None:
        super().__init__(problem, plan)
        self.client, self.pool = client, client.get_executor(pure=False)
        self.study = (*_ship(client, (problem, plan)), device)

    def capacity(self) -> int:
        """Workers come and go, and an adaptive cluster grows only if tasks wait."""
        return TASKS_PER_THREAD * int(sum(self.client.nthreads().values())) + 1

    def submit(self, heat: Heat | HeatId, allowance: Allowance) -> Future[Heat]:
        return self.pool.submit(remote.advance_heat, *self.study, heat, allowance, SLICE_SECONDS)

    def drain(self, running: Iterable[Future[Heat]]) -> Iterator[Heat]:
        return super().drain(f for f in running if not f.cancel() and not f.cancelled())


class _MemberMapper:
    def __init__(self, client: Any) -> None:
        self.client, self.runner = client, tuple[Any, ...]()

    def __call__(self, runner: Runner, jobs: Sequence[Job]) -> Iterator[tuple[int, Outcome]]:
        self.runner = self.runner or _ship(self.client, runner)
        futures = {
            self.client.submit(remote.run_member, *self.runner, job, pure=False): index
            for index, job in enumerate(jobs)
        }
        try:
            for future in _distributed().as_completed(futures, loop=self.client.loop):
                index, outcome = futures.pop(future), future.result()
                future.release()  # Dask would run a held member again if its worker ended.
                yield index, outcome
        finally:
            if unfinished := [future for future in futures if not future.done()]:
                self.client.cancel(unfinished)
