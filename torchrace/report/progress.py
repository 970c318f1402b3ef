"""Progress bars on a terminal, and plain lines anywhere else."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from datetime import timedelta
from typing import Any, Self

from rich.progress import BarColumn, Progress, TaskID, TextColumn

from torchrace.engine.driver import Listener
from torchrace.engine.folder import RunFolder
from torchrace.engine.heat import Heat
from torchrace.engine.record import Status
from torchrace.racing.forecast import Forecast
from torchrace.report.console import say, terminal
from torchrace.report.summaries import number

Watch = Callable[[RunFolder], AbstractContextManager[Listener]]
LINE_SECONDS = 10.0
"""Plain lines about unfinished work come this many seconds apart."""


def _bars() -> Progress:
    text = [
        TextColumn(f"{{task.{name}}}", markup=False) for name in ("description", "fields[note]")
    ]
    options: dict[str, Any] = {"transient": True, "disable": not terminal.is_terminal}
    return Progress(
        text[0], BarColumn(24), text[1], console=terminal, refresh_per_second=4, **options
    )


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


class SetUp:
    def __init__(self, shown: bool) -> None:
        self.shown, self.bars = shown, _bars()
        self.steps: dict[str, TaskID] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self.steps and terminal.is_terminal:
            self.bars.stop()

    def update(self, step: str, share: float) -> None:
        if not self.shown:
            return
        if step not in self.steps:
            for earlier in self.steps.values():
                self.bars.update(earlier, completed=1, note="done")
            self.steps[step] = self.bars.add_task(step, total=1, note="")
            self.bars.start()
            if not terminal.is_terminal:
                say(step)
        self.bars.update(self.steps[step], completed=share)


class _Heats(Listener):
    """A bar for each method that is under way, and one for a whole race."""

    def __init__(self, folder: RunFolder, bars: Progress) -> None:
        manifest, self.bars = folder.manifest, bars
        self.racing = manifest["kind"] == "race"
        limit, prune = manifest["max_iterations"], manifest.get("prune", False)
        self.forecast = Forecast(folder.heat_ids(), limit, prune)
        self.began = self.last_change = self.last_line = time.monotonic()
        # This has each method's restored runs.
        self.restored: dict[str, float] = defaultdict(float)
        self.seconds: dict[str, float] = defaultdict(float)
        self.total = bars.add_task("all heats", total=1, note="starting", visible=self.racing)
        self.methods: dict[str, TaskID] = {}

    def heat_restored(self, heat: Heat) -> None:
        self.forecast.note(heat)
        self.restored[heat.id.label] += self.forecast.seen[heat.id].done

    def heat_changed(self, heat: Heat) -> None:
        self.forecast.note(heat)
        work, label, now = self.forecast.total(), heat.id.label, time.monotonic()
        self.seconds[label] += now - self.last_change
        self.last_change, left = now, self._seconds_left()
        overall = f"{work.share:.0%} in {_clock(now - self.began)}, about {_clock(left)} left"
        overall += " or more" if self.forecast.early else ""
        self.bars.update(self.total, completed=work.share, note=overall)
        name, note = f"{label}, size {heat.id.members}", self._note(heat)
        if label not in self.methods:
            self.methods[label] = self.bars.add_task(name, total=1, note="")
        share = self.forecast.methods[label].share
        self.bars.update(self.methods[label], description=name, completed=share, note=note)
        if not terminal.is_terminal and (heat.finished or now > self.last_line + LINE_SECONDS):
            self.last_line = now
            say(f"{name}: {note}" + (f" [{overall}]" if self.racing else ""))

    def _seconds_left(self) -> float:
        """Each method goes on at its own pace, or before it has begun at that of all."""
        works = self.forecast.methods
        runs = {label: work.done - self.restored[label] for label, work in works.items()}
        usual = sum(self.seconds.values()) / max(sum(runs.values()), 1)
        return sum(
            work.left * (self.seconds[label] / runs[label] if runs[label] > 0 else usual)
            for label, work in works.items()
        )

    def _note(self, heat: Heat) -> str:
        status = heat.record.status[:, 0]
        if (status == Status.PRUNED).any():
            return f"pruned at iteration {heat.iteration}"
        rmse = f"iteration {heat.iteration}, RMSE {number(float(heat.record.rmse.nanmedian()))}"
        return rmse + (
            f", {int((status == Status.REACHED).sum())}/{len(status)} reached"
            if self.racing
            else ""
        )


@contextmanager
def watch(folder: RunFolder) -> Iterator[Listener]:
    bars = _bars()
    bars.start()
    try:
        yield _Heats(folder, bars)
    finally:
        if terminal.is_terminal:
            bars.stop()
