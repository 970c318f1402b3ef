"""Where slices of heats run on this machine."""

import sys
from collections.abc import Collection, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any

import torch

from torchrace.engine import gathering
from torchrace.engine.heat import Heat, HeatId
from torchrace.engine.plan import Allowance, Plan
from torchrace.engine.receipts import Receipts
from torchrace.engine.slices import Slice, advance
from torchrace.kernels.cpu import machine
from torchrace.problem.problem import Problem

SLICE_SECONDS = 0.5
GATHERED_SLICE_SECONDS = 2.0
"""A slice on a GPU is longer, since it shares its time with the others and ends in a transfer."""


class Executor:
    """Runs each slice in the calling thread, where Ctrl-C reaches the model at once."""

    background = False
    receipts: Receipts | None = None
    eager = False  # An eager one fills idle slots, even if pruning then varies from run to run.
    runs_ahead = False  # Slices that may be in vain cost it next to nothing.

    def __init__(self, problem: Problem, plan: Plan, receipts: Receipts | None = None) -> None:
        self.problem, self.plan, self.receipts = problem, plan, receipts

    def capacity(self) -> int:
        """How many slices may be under way at once."""
        return 1

    def submit(self, heat: Heat | HeatId, allowance: Allowance) -> Future[Heat]:
        future: Future[Heat] = Future()
        forward = self.receipts.forward if self.receipts else Problem.forward
        future.set_result(advance(self.problem, self.plan, heat, allowance, SLICE_SECONDS, forward))
        return future

    def ended(self, running: Collection[Future[Heat]]) -> Iterable[Future[Heat]]:
        """Those that have ended, after waiting a little for the first."""
        return wait(running, 1.0, FIRST_COMPLETED).done

    def drain(self, running: Iterable[Future[Heat]]) -> Iterator[Heat]:
        """After an interruption, the slices that are worth waiting for."""
        return (future.result() for future in running if future.exception() is None)


class OverlappingExecutor(Executor):
    """Several heats at a time, so that the kernels work while another heat does its algebra."""

    background = True

    def __init__(self, problem: Problem, plan: Plan, pool: ThreadPoolExecutor, slots: int) -> None:
        super().__init__(problem, plan)
        self.pool, self.slots = pool, slots

    def capacity(self) -> int:
        return self.slots

    def submit(self, heat: Heat | HeatId, allowance: Allowance) -> Future[Heat]:
        return self.pool.submit(advance, self.problem, self.plan, heat, allowance, SLICE_SECONDS)


class GatheringExecutor(Executor):
    """Several heats in step, so that one launch on the GPU makes the runs of them all."""

    runs_ahead = True

    def __init__(self, problem: Problem, plan: Plan) -> None:
        super().__init__(problem, plan)
        self.under_way: dict[Future[Heat], tuple[gathering.Course, list[gathering.Runs]]] = {}

    def capacity(self) -> int:
        """Once a launch is full, another heat would only take memory."""
        due = sum(len(runs.points) for _, batches in self.under_way.values() for runs in batches)
        return sys.maxsize if due < self.problem.chunk else 0

    @torch.no_grad()
    def submit(self, heat: Heat | HeatId, allowance: Allowance) -> Future[Heat]:
        part = Slice(self.problem, self.plan, heat, allowance, GATHERED_SLICE_SECONDS)
        self._go_on(future := Future[Heat](), gathering.course(part), None)
        return future

    def _go_on(self, future: Future[Heat], course: gathering.Course, outputs: Any) -> None:
        try:
            self.under_way[future] = course, course.send(outputs)
        except StopIteration as end:
            self.under_way.pop(future, None)
            future.set_result(end.value)

    @torch.no_grad()
    def ended(self, running: Collection[Future[Heat]]) -> Iterable[Future[Heat]]:
        """After one more round, unless some have ended already."""
        if not any(future.done() for future in running):
            self.under_way = {f: each for f, each in self.under_way.items() if not f.cancelled()}
            due = [runs for _, batches in self.under_way.values() for runs in batches]
            outputs = gathering.launched(due)
            for future, (course, batches) in list(self.under_way.items()):
                self._go_on(future, course, [next(outputs) for _ in batches])
        return [future for future in running if future.done()]

    def drain(self, running: Iterable[Future[Heat]]) -> Iterator[Heat]:
        return super().drain(future for future in running if future.done())


@contextmanager
def local_executor(
    problem: Problem, plan: Plan, receipts: Receipts | None = None
) -> Iterator[Executor]:
    if not problem.model.fused:
        yield Executor(problem, plan, receipts)
    elif problem.device.type != "cpu":
        yield GatheringExecutor(problem, plan)
    else:
        slots = min(2, machine.thread_count())
        with machine.all_threads_to_kernels(), ThreadPoolExecutor(slots) as pool:
            yield OverlappingExecutor(problem, plan, pool, slots)
