"""Treat SIGTERM and SIGHUP like Ctrl-C during a run, but not in the children that a model forks."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_forking = threading.local()
"""Its attribute `held` has the signals that are blocked for this thread's fork."""


@contextmanager
def endings_interrupt() -> Iterator[None]:
    previous = {
        number: signal.signal(number, _interrupt)
        for number in _ENDINGS
        if threading.current_thread() is threading.main_thread()
        and signal.getsignal(number) != signal.SIG_IGN  # It is ignored under nohup, for instance.
    }
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)


def _interrupt(number: int, frame: object) -> None:
    raise KeyboardInterrupt


def _handled() -> set[int]:
    return {number for number in _ENDINGS if signal.getsignal(number) is _interrupt}


def _hold() -> None:
    """A new child drops what our handler catches, and its pool would wait for it for ever."""
    handled = _handled()
    _forking.held = handled - signal.pthread_sigmask(signal.SIG_BLOCK, handled)


def _release() -> None:
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _forking.held)


def _release_in_child() -> None:
    """A child must end on these signals, as its pool expects."""
    for number in _handled():
        signal.signal(number, signal.SIG_DFL)
    _release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_hold, after_in_parent=_release, after_in_child=_release_in_child)
