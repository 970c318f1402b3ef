"""Processes that run members one at a time, and can be killed with all that they started.

A thread cannot be stopped, and threads share global state. So `model.workers`, a time limit and
the threads of a Dask worker all borrow their processes here. No library's pool fits: a member may
start a pool of its own, which a daemonic process may not, and its children have to end even when
torchrace gets SIGKILL. Importing this does not import torch.
"""

import math
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, suppress
from multiprocessing import connection
from typing import Any, NamedTuple, TypeVar

from torchrace.models.guard import GRACE_SECONDS, guarded, was_told_to_end
from torchrace.models.outcomes import Job, Outcome

T = TypeVar("T")

POLL_SECONDS = 0.1
"""A worker is looked after this often, which is how long a cancelled member may go on."""
IDLE_SECONDS = 20
"""An unused worker ends after this long. That outlasts the algebra between two batches."""
_START = "import sys; sys.path[:] = sys.argv[2:]; import {0}; {0}.serve(int(sys.argv[1]))"


class Errand(NamedTuple):
    """What a worker is started for."""

    token: str  # Workers serve one model, so that no other finds its imports or globals.
    threads: int | None = None  # This limits the threads of the libraries that a member uses.


class Worker:
    def __init__(self, errand: Errand) -> None:
        self.errand, self.folder, self.alive = errand, os.getcwd(), True
        self._stack, (self._pipe, theirs) = ExitStack(), connection.Pipe()
        threads = {"OMP_NUM_THREADS": str(errand.threads)} if errand.threads else {}
        with theirs:
            command = [sys.executable, "-c", _START.format(__name__), str(theirs.fileno())]
            options = {"stdin": subprocess.DEVNULL, "env": threads | dict(os.environ)}
            process = guarded([*command, *sys.path], **options, **_handing_over(theirs.fileno()))
            self._process = self._stack.enter_context(process)
        self._stack.enter_context(self._pipe)

    def close(self) -> None:
        self.alive = False
        self._stack.close()

    def run(self, runner: bytes, job: Job, cancelled: Callable[[], bool]) -> Outcome:
        """The pickled `runner` is unpacked anew, so that its state cannot outlive a member."""
        try:
            self._pipe.send((runner, job))
            # The time limit begins once the worker has imported what the model needs.
            limit = self._answer(math.inf, cancelled) or math.inf
            outcome: Outcome = self._answer(time.monotonic() + limit, cancelled)
            return outcome
        except TimeoutError:
            self.close()
            return Outcome(None, f"the function was stopped at its time limit of {limit:g} s")
        except (EOFError, OSError):
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(GRACE_SECONDS)
            self.close()
            time.sleep(GRACE_SECONDS * was_told_to_end(status := self._process.returncode))
            return Outcome(None, f"the model ended its process, with status {status}")
        except BaseException:
            self.close()
            raise

    def _answer(self, deadline: float, cancelled: Callable[[], bool]) -> Any:
        while not self._pipe.poll(max(0, min(POLL_SECONDS, deadline - time.monotonic()))):
            if cancelled():
                raise RuntimeError("the member was cancelled")
            if self._process.poll() is not None:
                raise EOFError  # Its own children may keep the pipe open.
            if time.monotonic() > deadline:
                raise TimeoutError
        if isinstance(answer := self._pipe.recv(), Exception):
            raise RuntimeError(f"a worker could not load the model: {answer!r}") from answer
        return answer


def _handing_over(pipe: int) -> dict[str, Any]:
    """The options of `Popen` that let a child inherit a pipe."""
    if sys.platform != "win32":
        return {"pass_fds": [pipe]}
    os.set_handle_inheritable(pipe, True)
    return {"startupinfo": subprocess.STARTUPINFO(lpAttributeList={"handle_list": [pipe]})}


def serve(descriptor: int) -> None:
    """The worker's own side. It answers each job with its time limit, and then its outcome."""
    opened = getattr(connection, "PipeConnection", connection.Connection)
    with opened(descriptor) as pipe, suppress(EOFError):
        while True:
            parcel, job = pipe.recv()
            try:
                runner = pickle.loads(parcel)
            except Exception as error:  # This machine may lack a module, for instance.
                pipe.send(error)
                continue
            pipe.send(runner.time_limit)
            outcome = runner(*job)
            sys.stdout.flush()
            pipe.send(outcome)


_idle: dict[Worker, threading.Timer] = {}
_lock = threading.Lock()


def run_apart(errand: Errand, runner: bytes, job: Job, cancelled: Callable[[], bool]) -> Outcome:
    """Run one member on an idle worker of this errand, or else on a new one."""
    worker = _idle_worker(errand) or Worker(errand)
    outcome = worker.run(runner, job, cancelled)
    if worker.alive:
        with _lock:
            _idle[worker] = timer = threading.Timer(IDLE_SECONDS, _dismiss, [worker])
            timer.daemon = True
            timer.start()
    return outcome


def _idle_worker(errand: Errand) -> Worker | None:
    """Those of other models are dismissed on the way, so that they do not pile up."""
    with _lock:
        while _idle:
            worker, timer = _idle.popitem()
            timer.cancel()
            if (worker.errand, worker.folder) == (errand, os.getcwd()):
                return worker
            worker.close()
    return None


def _dismiss(worker: Worker) -> None:
    with _lock:
        if _idle.pop(worker, None):
            worker.close()


def side_by_side(
    run: Callable[[int, threading.Event], T], indices: Sequence[int], width: int
) -> Iterator[tuple[int, T]]:
    """Each index with its result, as they end. The event tells `run` that the caller has left."""
    stop, pool = threading.Event(), ThreadPoolExecutor(width)
    try:
        futures = {pool.submit(run, index, stop): index for index in indices}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
