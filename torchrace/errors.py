"""The errors that the command line reports without a traceback, and the notices it prints."""

import difflib
import logging
import site
import sys
import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

# Nothing below the command line prints: it logs here, and the console listens.
log = logging.getLogger("torchrace")
_LIBRARIES = {
    *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")),
    *site.getsitepackages(),
    site.getusersitepackages(),
    str(Path(__file__).parent),
} - {sys.prefix}


class InputError(ValueError):
    """A recipe, file or argument is wrong (exit status 2)."""


class RunError(RuntimeError):
    """The input is fine, but the run cannot go on (exit status 1)."""


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Put the file or key being read in front of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error.__cause__


def first_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0][:160]


def place_of(error: BaseException) -> str:
    """The innermost line of the user's own code that it passed, as " (file, line 3)"."""
    frames = traceback.extract_tb(error.__traceback__)
    users = [
        f for f in frames if not is_library(f.filename) and not f.filename.startswith("<frozen")
    ]
    return f" ({users[-1].filename}, line {users[-1].lineno})" if users else ""


def described(error: BaseException) -> str:
    """An error in the user's code, with its place."""
    return f"{type(error).__name__}: {error}{place_of(error)}"


def is_library(file: str) -> bool:
    """Whether a file is Python's own, an installed package's, or ours."""
    return any(Path(file).is_relative_to(place) for place in _LIBRARIES)


@contextmanager
def users_fault(action: str) -> Iterator[None]:
    """Report an exception in the user's code by its innermost line, in place of a traceback."""
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"{action} failed{place_of(error)}: {cause}") from error


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' if count != 1 else ''}"


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word."""
    choices = list(choices)
    close = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(choices)}"
