"""Where slices of heats run on this machine."""

from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

from torchrace.engine.heat import Heat, HeatId
from torchrace.engine.plan import Allowance, Plan
from torchrace.engine.receipts import Receipts
from torchrace.engine.slices import advance
from torchrace.kernels.cpu import machine
from torchrace.problem.problem import Problem

SLICE_SECONDS = 0.5


class Executor:
    """Runs each slice in the calling thread, where Ctrl-C reaches the model at once."""

    background = False
    receipts: Receipts | None = None
    eager = False  # An eager one fills idle slots, even if pruning then varies from run to run.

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


@contextmanager
def local_executor(
    problem: Problem, plan: Plan, receipts: Receipts | None = None
) -> Iterator[Executor]:
    if not problem.model.fused or problem.device.type != "cpu":
        yield Executor(problem, plan, receipts)
        return
    slots = min(2, machine.thread_count())
    with machine.all_threads_to_kernels(), ThreadPoolExecutor(slots) as pool:
        yield OverlappingExecutor(problem, plan, pool, slots)
