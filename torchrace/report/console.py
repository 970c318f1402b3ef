"""Notices and results on the terminal. Users' text is never read as markup."""

import logging
import shlex
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from torchrace.errors import log
from torchrace.racing.analysis import SavedRace
from torchrace.report import summaries
from torchrace.report.opening import Opened, open_any
from torchrace.report.text import TextTable

terminal = Console(markup=False, highlight=False, emoji=False)


def say(text: str, style: str | None = None) -> None:
    terminal.print(text, style=style, soft_wrap=True)


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.WARNING:
            say(record.getMessage())
        else:
            sys.stderr.write(f"warning: {record.getMessage()}\n")


@contextmanager
def notices(shown: bool = True) -> Iterator[None]:
    """Print what the library logs meanwhile."""
    handler, level, propagate = _Notices(), log.level, log.propagate
    if shown:
        log.addHandler(handler)
        log.setLevel(logging.INFO)
        log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate


def show_table(content: TextTable) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(content.header):
        table.add_column(name, justify="right" if index else "left", overflow="fold")
    for row in content.rows:
        table.add_row(*row)
    say(f"\n{content.title}", "bold")
    # A log file has no width to fit.
    wide = Console(markup=False, highlight=False, emoji=False, width=400)
    if content.rows:
        (terminal if terminal.is_terminal else wide).print(table)
    for note in content.notes:
        say(note, "dim")


def show(run: Opened) -> None:
    for table in summaries.tables(run):
        show_table(table)
    for warning in summaries.warnings(run):
        say(f"\nwarning: {warning}", "yellow")
    if run.partial:
        say(f"\n{run.partial}", "yellow")
    if run.folder.on_disk:
        say(f"\nReport: {run.path / 'report.html'}")


def show_comparison(runs: Sequence[SavedRace], page: Path) -> None:
    show_table(summaries.who_wins_where(runs))
    say(f"\nComparison: {page}")


def show_batch(folder: Path, batch: Any) -> None:
    """What `Campaign.ask` returned."""
    if batch is None:
        show(open_any(folder))
        return
    say(f"Batch {batch.number}: run the model for the {len(batch.values)} rows of {batch.file}")
    command = ["torchrace", "tell", str(folder), "OUTPUTS", "--batch", str(batch.number)]
    say(f"Then: {shlex.join(command)}")


def show_speeds(speeds: Iterable[Any]) -> None:
    """What `speed.survey` yields, a line at a time because it is slow."""
    say(f"{'problem':14} {'back end':9} {'precision':9} {'runs a second':>14}  difference", "bold")
    for problem, backend, precision, rate, difference in speeds:
        say(f"{problem:14} {backend:9} {precision:9} {rate:14,.0f}  {difference:.0e}")
    say("The difference is relative to the eager torch integrator, over a few steps.", "dim")
