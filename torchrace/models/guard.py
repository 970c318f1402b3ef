"""Tie a group of processes to another one, so that no end of it leaves them running."""

import os
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

# The second `read` returns when the pipe closes, which the system sees to even after SIGKILL.
_WATCH = "trap '' HUP INT TERM; read group && { read never; kill -s KILL -- -$group; }"
_QUIET: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
GRACE_SECONDS = 2.0


@contextmanager
def _group_guard() -> Iterator[Callable[[int], object]]:
    """Call it with a process group, which is then killed if this process ends inside the block."""
    with subprocess.Popen(
        ["/bin/sh", "-c", _WATCH], 0, stdin=subprocess.PIPE, start_new_session=True, **_QUIET
    ) as watch:
        assert watch.stdin
        write = watch.stdin.write
        try:
            yield lambda group: write(b"%d\n" % group)
        finally:
            watch.kill()


@contextmanager
def guarded(arguments: list[str], **options: Any) -> Iterator[subprocess.Popen[bytes]]:
    """A process that ends, with all its children, when the block or this process does."""
    if sys.platform == "win32":
        with subprocess.Popen(arguments, **options) as process:
            try:
                yield process
            finally:
                with suppress(psutil.Error):
                    for child in psutil.Process(process.pid).children(recursive=True):
                        with suppress(psutil.Error):
                            child.kill()
                process.kill()
        return
    with (
        _group_guard() as guard,
        subprocess.Popen(arguments, start_new_session=True, **options) as process,
    ):
        try:
            guard(process.pid)
            yield process
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)


def was_told_to_end(status: int) -> bool:
    """Whether an exit status is that of a signal which a queue may have sent to the whole job."""
    return (-status if status < 0 else status - 128) in (1, 2, 9, 15)
