"""The errors that the command line reports without a traceback, and the notices it prints."""

import difflib
import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

# Nothing below the command line prints: it logs here, and the console listens.
log = logging.getLogger("torchrace")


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


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word."""
    choices = list(choices)
    close = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(choices)}"
