"""Run one member in a process of its own, so that it can be stopped at a time limit."""

import os
import pickle
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from torchrace.models.guard import group_guard

T = TypeVar("T")


def call_apart(function: Callable[[], T], timeout: float) -> T | str:
    """The function's result, or else why there is none."""
    with tempfile.TemporaryFile() as answer:
        for stream in (sys.stdout, sys.stderr):
            stream.flush()
        if not (child := os.fork()):
            try:
                os.setpgid(0, 0)
                pickle.dump(function(), answer)
                for written in (answer, sys.stdout, sys.stderr):
                    written.flush()
            finally:
                os._exit(0)
        ended = None
        try:
            with group_guard() as guard:  # after the fork, or the child would hold its pipe open
                guard(child)
                ended = _wait(child, timeout)
        finally:
            with suppress(ProcessLookupError, PermissionError):  # macOS, of a group that has ended
                os.killpg(child, signal.SIGKILL)
            if ended is None:
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
        if ended is None:
            return f"the function was stopped at its time limit of {timeout:g} s"
        answer.seek(0)
        try:
            result: T = pickle.load(answer)
        except (EOFError, pickle.UnpicklingError):
            return f"the function ended its process, with status or signal {ended}"
        return result


def _wait(child: int, timeout: float) -> int | None:
    """The child's status or signal, if it ends in time."""
    deadline, pause = time.monotonic() + timeout, 1e-4
    while not (ended := os.waitpid(child, os.WNOHANG))[0]:
        if time.monotonic() > deadline:
            return None
        time.sleep(pause := min(2 * pause, 0.005))
    return abs(os.waitstatus_to_exitcode(ended[1]))
