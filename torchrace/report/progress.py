"""Progress bars on a terminal, and plain lines anywhere else."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from datetime import timedelta
from typing import Any, Self

from rich.progress import BarColumn, Progress, TaskID, TextColumn

from torchrace.engine.driver import Listener
from torchrace.engine.folder import RunFolder
from torchrace.engine.heat import Heat, HeatId
from torchrace.engine.record import Status
from torchrace.report.console import say, terminal
from torchrace.report.summaries import number

Watch = Callable[[RunFolder], AbstractContextManager[Listener]]
LINE_SECONDS = 10.0  # between plain lines about unfinished work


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
    def __init__(self, folder: RunFolder, bars: Progress) -> None:
        self.bars, self.limit = bars, folder.manifest["max_iterations"]
        self.racing = folder.manifest["kind"] == "race"
        self.shares = dict.fromkeys(folder.heat_ids(), 0.0)
        self.began = self.last_line = time.monotonic()
        self.restored = 0.0
        self.total = bars.add_task("all heats", total=1, note="starting", visible=self.racing)
        self.running: dict[HeatId, TaskID] = {}

    def _done(self) -> float:
        """The share of the work that is done, taking an iteration's cost as a heat's weight."""
        weights = {heat: heat.members * heat.trials for heat in self.shares}
        return sum(weights[heat] * share for heat, share in self.shares.items()) / sum(
            weights.values()
        )

    def _count(self, heat: Heat) -> float:
        left = len(heat.active) / heat.id.trials * (1 - heat.iteration / self.limit)
        self.shares[heat.id] = 1 - left
        return 1 - left

    def heat_restored(self, heat: Heat) -> None:
        self._count(heat)
        self.restored = self._done()

    def heat_changed(self, heat: Heat) -> None:
        share, done, now = self._count(heat), self._done(), time.monotonic()
        left = (now - self.began) * (1 - done) / max(done - self.restored, 1e-3)
        overall = f"{done:.0%} in {_clock(now - self.began)}, about {_clock(left)} left"
        self.bars.update(self.total, completed=done, note=overall)
        name, note = f"{heat.id.label}, size {heat.id.members}", self._note(heat)
        if heat.id not in self.running:
            self.running[heat.id] = self.bars.add_task(name, total=1, note="")
        self.bars.update(self.running[heat.id], completed=share, note=note)
        if heat.finished:
            self.bars.remove_task(self.running.pop(heat.id))
        if not terminal.is_terminal and (heat.finished or now > self.last_line + LINE_SECONDS):
            self.last_line = now
            say(f"{name}: {note}" + f" [{overall}]" * self.racing)

    def _note(self, heat: Heat) -> str:
        status = heat.record.status[:, 0]
        if (status == Status.PRUNED).any():
            return f"pruned at iteration {heat.iteration}"
        rmse = f"iteration {heat.iteration}, RMSE {number(float(heat.record.rmse.nanmedian()))}"
        return (
            rmse + f", {int((status == Status.REACHED).sum())}/{len(status)} reached" * self.racing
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
