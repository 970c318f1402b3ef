"""What runs on a Dask worker. Importing this does not import torch, which members do not need."""

import pickle
import threading
from collections.abc import Callable
from typing import Any

from torchrace.models.outcomes import Job, Outcome
from torchrace.models.workers import Errand, run_apart

_lock = threading.Lock()
_one_at_a_time = threading.Lock()
_unpacked: dict[str, Any] = {}


def _unpack(token: str, parcel: bytes) -> Any:
    """Unpickle a study once in each process, and forget all but the latest few."""
    with _lock:
        if token not in _unpacked:
            for old in list(_unpacked)[:-3]:
                del _unpacked[old]
            _unpacked[token] = pickle.loads(parcel)
        return _unpacked[token]


class _Cancellation(threading.Event):
    """It is set once Dask has cancelled the task that made it."""

    def __init__(self) -> None:
        from distributed import get_worker

        super().__init__()
        worker = get_worker()
        self.task = worker.state.tasks[worker.get_current_task()]

    def is_set(self) -> bool:
        return bool(self.task.state == "cancelled")


def run_member(job: Job, token: str, parcel: bytes) -> Outcome:
    """Dask's own process is no place for a member: one that holds the GIL would get it killed."""
    return run_apart(Errand(token), parcel, job, _Cancellation().is_set)


def run_program(job: Job, token: str, parcel: bytes) -> Outcome:
    """An outside program has a process of its own already."""
    outcome: Outcome = _unpack(token, parcel)(*job, _Cancellation())
    return outcome


def device_for(model: bytes, name: str, work: Any) -> tuple[str, str]:
    from torchrace.engine import devices

    return devices.device_for(pickle.loads(model), name, work)


def advance_heat(token: str, parcel: bytes, device: str, *arguments: Any) -> Any:
    import torch
    from distributed import get_worker

    from torchrace.engine.slices import advance
    from torchrace.kernels.cpu import machine

    problem, plan = _unpack(token, parcel)
    threads = get_worker().state.nthreads
    if problem.model.fused and device == "cpu":
        # The worker's tasks share one pool of kernel threads.
        machine.reserve_threads(threads)
        torch.set_num_threads(1)
        return advance(problem, plan, *arguments)
    with _one_at_a_time:
        torch.set_num_threads(threads)
        return advance(problem.to(device), plan, *arguments)


def work_on(work: Callable[[Any], Any], parcel: bytes, device: str) -> Any:
    """One job at a time, with all of the worker's threads."""
    import torch
    from distributed import get_worker

    from torchrace import trialwise

    with _one_at_a_time:
        torch.set_num_threads(get_worker().state.nthreads)
        return work(trialwise.mapped(pickle.loads(parcel), lambda tensor: tensor.to(device)))
