"""Hand heats, or the members of an expensive model, to a Dask cluster."""

import logging
import os
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

from torchrace.engine import remote
from torchrace.engine.devices import Work, announced, device_for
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
INLINE_BYTES = 2**16
"""A pickle up to this size goes with every task. Dask puts tasks beside the data that they depend
on, so a small batch would otherwise queue on one worker while the others idle."""
LOOPBACK = "127.0.0.1"
T = TypeVar("T")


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
    """Divide this machine's threads and GPUs between local workers, which may share a GPU."""
    threads = max(1, machine.thread_count() // workers)
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(gpus)))).split(",")
    shared = {
        "nthreads": threads,
        "host": LOOPBACK,
        "memory_limit": 0,
        "silence_logs": logging.ERROR,
    }
    return [
        shared | {"env": {"CUDA_VISIBLE_DEVICES": visible[index % gpus]} if gpus else {}}
        for index in range(workers)
    ]


def choose_device(client: Any, model: Model, name: str, work: Work) -> str:
    """The device of whichever process runs the loop."""
    if client is not None and not client.nthreads():
        log.warning("the cluster has no worker yet; waiting for one")
    if client is None or model.by_member:
        return announced(*device_for(model, name, work))
    chosen = client.submit(remote.device_for, pack(model), name, work, pure=False)
    return announced(*chosen.result())


@contextmanager
def executor(client: Any, problem: Problem, plan: Plan, device: str) -> Iterator[Executor]:
    with running_members(client, problem.model):
        if problem.model.by_member:
            with local_executor(problem.to(device), plan) as local:
                yield local
        else:
            yield _ClusterExecutor(client, problem, plan, device)


def mapped(client: Any, work: Callable[[Any], T], jobs: Iterable[Any], device: str) -> Iterator[T]:
    """The `work` on each job, in their order. Only so many are sent as keep the workers busy."""
    sent: deque[Any] = deque()
    for job in jobs:
        sent.append(client.submit(remote.work_on, work, pack(job), device, pure=False))
        if len(sent) > TASKS_PER_THREAD * sum(client.nthreads().values()):
            yield sent.popleft().result()
    while sent:
        yield sent.popleft().result()


@contextmanager
def running_members(client: Any, model: Model) -> Iterator[None]:
    """Meanwhile a cluster, if there is one, takes the runs of a model that goes by member."""
    if client is None:
        yield
        return
    dask = _distributed()
    try:
        model.mapper = _MemberMapper(client) if model.by_member else None
        yield
    except dask.KilledWorker:
        raise RunError(
            "several workers in a row ended during one task, and no other task finished. Give "
            "the queue's jobs more time than a run takes, or see the workers' logs"
        ) from None
    except (dask.CancelledError, dask.comm.CommClosedError):
        raise RunError("the connection to the Dask scheduler was lost") from None


class _Shipped(NamedTuple):
    token: str
    parcel: Any  # This is a pickle, or the future of a large one, which outlives any worker.

    @property
    def is_lost(self) -> bool:
        return not isinstance(self.parcel, bytes) and self.parcel.status == "error"


def _ship(client: Any, value: object) -> _Shipped:
    token, parcel = f"torchrace-{uuid.uuid4().hex}", pack(value)
    inline = len(parcel) <= INLINE_BYTES
    return _Shipped(token, parcel if inline else client.submit(bytes, parcel, key=token))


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
    """A queue ends its jobs at their time limit, which says nothing against the members on them."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self.shipped: _Shipped | None = None

    def _submitted(self, runner: Runner, jobs: dict[int, Job]) -> dict[Any, int]:
        """Dask spreads tasks evenly only if they come together."""
        if not self.shipped or self.shipped.is_lost:
            self.shipped = _ship(self.client, runner)
        token, parcel = self.shipped
        task = remote.run_program if runner.starts_process else remote.run_member
        futures = self.client.map(task, list(jobs.values()), token=token, parcel=parcel, pure=False)
        return dict(zip(futures, jobs, strict=True))

    def __call__(self, runner: Runner, jobs: Sequence[Job]) -> Iterator[tuple[int, Outcome]]:
        dask, futures = _distributed(), self._submitted(runner, dict(enumerate(jobs)))
        ended = dask.as_completed(futures, loop=self.client.loop)
        lost: set[int] = set()  # Dask has given these up since a member last finished.
        try:
            for future in ended:
                index = futures.pop(future)
                try:
                    outcome = future.result()
                except dask.KilledWorker:
                    if index in lost:
                        raise
                    lost.add(index)
                    futures |= (again := self._submitted(runner, {index: jobs[index]}))
                    ended.update(again)
                    continue
                finally:
                    future.release()  # Dask would run a held member again if its worker ended.
                lost.clear()
                yield index, outcome
        finally:
            if unfinished := [future for future in futures if not future.done()]:
                self.client.cancel(unfinished)
