"""Gather the runs that are due from several heats into few launches. That changes no result.

A launch takes as long for forty members as for thousands, since each steps through time in turn.
"""

from collections.abc import Generator, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrace.engine.heat import Heat
from torchrace.engine.loop import Loop
from torchrace.engine.slices import Slice
from torchrace.kernels.dispatch import full_float32
from torchrace.methods.base import AskTellMethod
from torchrace.problem.problem import Problem

MOST_AHEAD = 2048
"""So many runs leave most of a GPU idle, so that making them in vain costs next to nothing."""


class Runs(NamedTuple):
    problem: Problem  # A heat may search other coordinates than the others, with the same model.
    points: Tensor  # [run, n_u]
    draws: Tensor  # [run, k]


Course = Generator[list[Runs], list[Tensor], Heat[Any]]
"""A slice that yields its batches, is sent their `[run, n_d]` outputs, and returns its heat."""


def course(part: Slice[Any]) -> Course:
    loop = part.loop
    ahead: _Ahead | None = None
    while loop.midway or part.goes_on():
        if ahead and ahead.holds(loop):
            loop.generator.set_state(ahead.after)
            points, outputs, ahead = ahead.runs.points, ahead.outputs, None
        elif not len(points := loop.ask()):
            outputs, ahead = loop.problem.forward(points, loop.generator), None
        else:
            due = _drawn(loop, points)
            if ahead := _Ahead(loop) if _may_run_ahead(loop) else None:
                outputs, ahead.outputs = yield [due, ahead.runs]
            else:
                (outputs,) = yield [due]
        loop.tell(points, outputs)
    return part.ended()


def _drawn(loop: Loop[Any], points: Tensor) -> Runs:
    problem = loop.problem
    return Runs(problem, points, problem.model.draw(len(points), loop.generator, problem.device))


def _may_run_ahead(loop: Loop[Any]) -> bool:
    asks = isinstance(loop.method, AskTellMethod)
    return loop.midway and asks and loop.wanted().numel() <= MOST_AHEAD


class _Ahead:
    """The next ensembles, run together with the checks in the hope that those end no trial."""

    outputs: Tensor

    def __init__(self, loop: Loop[Any]) -> None:
        self.active, self.before = loop.heat.active, loop.generator.get_state()
        self.runs = _drawn(loop, loop.members())
        self.after = loop.generator.get_state()
        loop.generator.set_state(self.before)

    def holds(self, loop: Loop[Any]) -> bool:
        """Whether the loop would now ask for just these runs, with just these draws."""
        return loop.heat.active is self.active and loop.generator.get_state().equal(self.before)


def launched(batches: list[Runs]) -> Iterator[Tensor]:
    """The outputs of each batch. A launch has at most the problem's `chunk` of runs."""
    launches: list[list[int]] = []
    sizes = [len(runs.points) for runs in batches]
    for index, runs in enumerate(batches):
        room = runs.problem.chunk - sizes[index]
        roomy = (launch for launch in launches if sum(sizes[i] for i in launch) <= room)
        if (launch := next(roomy, None)) is None:
            launches.append(launch := [])
        launch.append(index)
    outputs: dict[int, Tensor] = {}
    for launch in launches:
        outputs.update(zip(launch, _together([batches[index] for index in launch]), strict=True))
    return (outputs.pop(index) for index in range(len(batches)))


def _together(batches: list[Runs]) -> list[Tensor]:
    if len(batches) > 1:
        # Alone, a batch is cut down until it fits the memory.
        with suppress(torch.OutOfMemoryError), full_float32():
            rows = [(problem.rows_of(points), draws) for problem, points, draws in batches]
            return [outputs.double() for outputs in batches[0].problem.model.run_together(rows)]
    return [problem.run(points, draws) for problem, points, draws in batches]
