"""Tie a group of processes to this one, so that no end of it leaves them running."""

import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

# The second `read` returns when the pipe closes, which the system sees to even after SIGKILL.
_WATCH = "trap '' HUP INT TERM; read group && { read never; kill -s KILL -- -$group; }"
GRACE_SECONDS = 2.0


@contextmanager
def guarded(arguments: list[str], **options: Any) -> Iterator[subprocess.Popen[bytes]]:
    """A process that ends, with all its children, when the block or this process does."""
    if sys.platform == "win32":
        with subprocess.Popen(arguments, **options) as process:
            try:
                yield process
            finally:
                process.kill()
        return
    watching = ["/bin/sh", "-c", _WATCH]
    quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with (
        subprocess.Popen(
            watching, 0, stdin=subprocess.PIPE, start_new_session=True, **quiet
        ) as watch,
        subprocess.Popen(arguments, start_new_session=True, **options) as process,
    ):
        try:
            assert watch.stdin
            watch.stdin.write(b"%d\n" % process.pid)
            yield process
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            watch.kill()


def was_told_to_end(status: int) -> bool:
    """Whether an exit status is that of a signal which a queue may have sent to the whole job."""
    return (-status if status < 0 else status - 128) in (1, 2, 9, 15)
