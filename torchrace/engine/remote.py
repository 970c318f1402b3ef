"""What runs on a Dask worker. Importing this does not import torch, which members do not need."""

import pickle
import threading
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


def run_member(token: str, parcel: bytes, job: Job) -> Outcome:
    """Dask's own process is no place for a member: one that holds the GIL would get it killed."""
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    return run_apart(Errand(token), parcel, job, lambda: task.state == "cancelled")


def choose_device(name: str) -> str:
    from torchrace.kernels import dispatch

    return dispatch.choose_device(name).type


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
