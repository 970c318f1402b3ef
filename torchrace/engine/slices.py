"""Take a heat a little further. How its work is cut into such slices changes no result."""

import math
import time
from collections.abc import Callable

import torch
from torch import Tensor

from torchrace.engine.heat import Heat, HeatId, R
from torchrace.engine.loop import Loop
from torchrace.engine.plan import UNLIMITED, Allowance, Plan
from torchrace.engine.record import Status
from torchrace.problem.problem import Problem

Forward = Callable[[Problem, Tensor, torch.Generator], Tensor]


def iterate(loop: Loop[R], forward: Forward = Problem.forward) -> None:
    """Make one update. Its check follows at once, unless it can share the next round."""
    while True:
        points = loop.ask()
        loop.tell(points, forward(loop.problem, points, loop.generator))
        if loop.overlaps or not loop.checking:
            return


def advance(
    problem: Problem,
    plan: Plan,
    heat: Heat[R] | HeatId,
    allowance: Allowance = UNLIMITED,
    seconds: float = math.inf,
    forward: Forward = Problem.forward,
) -> Heat[R]:
    """Start or continue a heat, for at least one iteration and about `seconds`."""
    deadline, pausing = time.monotonic() + seconds, allowance.pause < math.inf
    loop = Loop(problem, plan, heat)
    with torch.no_grad():
        while not loop.heat.finished:
            if allowance.runs is not None and loop.exceeds(allowance.runs):
                loop.retire(loop.everyone(), Status.PRUNED)
                break
            iterate(loop, forward)
            if time.monotonic() >= deadline or (pausing and loop.heat.standing >= allowance.pause):
                break
        if loop.heat.finished:
            loop.policy.finished(loop)
    return loop.snapshot(copy=False)
