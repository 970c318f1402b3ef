"""A process in which one thread of a Dask worker runs its members, one at a time.

The worker itself is no place for them: its threads share global state, a member that holds the GIL
gets it killed, it may have no children of `multiprocessing`, and a thread cannot be stopped.
"""

import pickle
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection, Pipe
from typing import Any

from torchrace.errors import RunError
from torchrace.models.guard import GRACE_SECONDS, guarded, was_told_to_end
from torchrace.models.outcomes import Outcome

POLL_SECONDS = 0.2
_START = "import sys; sys.path[:] = sys.argv[2:]; import {0}; {0}.serve(int(sys.argv[1]))"


class MemberProcess:
    def __init__(self, token: str, runner: bytes) -> None:
        if sys.platform == "win32":  # it cannot hand a pipe to a child by `pass_fds`
            raise RunError("Dask workers on Windows cannot run members; set model.workers instead")
        self.token, self.alive, self._stack = token, True, ExitStack()
        self._pipe, theirs = Pipe()
        with theirs:
            command = [sys.executable, "-c", _START.format(__name__), str(theirs.fileno())]
            self._process = self._stack.enter_context(
                guarded([*command, *sys.path], stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()])
            )
        self._stack.enter_context(self._pipe)
        with suppress(OSError):  # `run` reports its end
            self._pipe.send_bytes(runner)

    def close(self) -> None:
        self.alive = False
        self._stack.close()

    def run(self, job: tuple[Any, int], cancelled: Callable[[], bool]) -> Outcome:
        try:
            self._pipe.send(job)
            while not self._pipe.poll(POLL_SECONDS):
                if cancelled():
                    self.close()
                    raise RuntimeError("the member was cancelled")
                if self._process.poll() is not None:
                    raise EOFError  # its own children may keep the pipe open
            answer = self._pipe.recv()
        except (EOFError, OSError):
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(GRACE_SECONDS)
            self.close()
            time.sleep(GRACE_SECONDS * was_told_to_end(status := self._process.returncode))
            return Outcome(None, f"the model ended its process, with status {status}")
        if isinstance(answer, Exception):
            self.close()
            raise answer
        outcome: Outcome = answer
        return outcome


def serve(descriptor: int) -> None:
    with Connection(descriptor) as pipe, suppress(EOFError):
        parcel, runner = pipe.recv_bytes(), None
        while job := pipe.recv():
            try:
                runner = runner or pickle.loads(parcel)
                pipe.send(runner(*job))
            except Exception as error:  # such as a module that this machine lacks
                pipe.send(error)
            sys.stdout.flush()
