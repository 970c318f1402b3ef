"""What runs on a Dask worker. Importing this does not import torch, which members do not need."""

import pickle
import threading
from typing import Any

from torchrace.engine.member_process import MemberProcess

_own = threading.local()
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


def run_member(token: str, parcel: bytes, parameters: Any, seed: int) -> Any:
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    process: MemberProcess | None = getattr(_own, "process", None)
    if process and process.token != token:
        process.close()
    if not (process and process.alive):
        process = _own.process = MemberProcess(token, parcel)
    return process.run((parameters, seed), lambda: task.state == "cancelled")


def choose_device(name: str) -> str:
    from torchrace.kernels import dispatch

    return dispatch.choose_device(name).type


def advance_heat(token: str, parcel: bytes, device: str, *arguments: Any) -> Any:
    import torch
    from distributed import get_worker

    from torchrace.engine.rounds import advance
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
