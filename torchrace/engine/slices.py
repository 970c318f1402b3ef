"""Take a heat a little further. How its work is cut into such slices changes no result."""

import math
import operator
import time
from collections.abc import Callable
from typing import Generic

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
        if not loop.midway:
            return


class Slice(Generic[R]):
    """A heat that goes on for at least one iteration, and for about `seconds`."""

    def __init__(
        self,
        problem: Problem,
        plan: Plan,
        heat: Heat[R] | HeatId,
        allowance: Allowance,
        seconds: float,
    ) -> None:
        self.deadline, self.allowance = time.monotonic() + seconds, allowance
        self.loop = Loop(problem, plan, heat)
        # These are upper limits of the heat's standings, which hold while no trial ends.
        known = heat if isinstance(heat, Heat) else self.loop.heat
        self._standings = [] if allowance == UNLIMITED else known.standings
        self._first, self._active = self.loop.heat.iteration, self.loop.heat.active

    def goes_on(self) -> bool:
        """Whether another iteration follows. A heat that has passed its allowance is pruned."""
        loop, heat = self.loop, self.loop.heat
        if heat.finished:
            return False
        if begun := heat.iteration > self._first:
            if time.monotonic() >= self.deadline:
                return False
            if self.allowance == UNLIMITED:
                return True
            # The true standings are on the device, and are only read when they could matter.
            if heat.active is not self._active or self._pauses() or self._exceeds():
                self._standings, self._active = heat.standings, heat.active
        if begun and self._pauses():
            return False
        if self._exceeds():
            loop.retire(loop.everyone(), Status.PRUNED, len(heat.active))
            return False
        batch = max(len(heat.active) * heat.id.members, loop.wanted().numel())
        self._standings = [standing + batch for standing in self._standings]
        return True

    def _pauses(self) -> bool:
        return self._standings[0] >= self.allowance.pause

    def _exceeds(self) -> bool:
        """Whether even the least that this heat can still cost is too much, at every target."""
        most = self.allowance.runs
        return most is not None and all(map(operator.gt, self._standings, most))

    def ended(self) -> Heat[R]:
        if self.loop.heat.finished:
            self.loop.policy.finished(self.loop)
        return self.loop.snapshot(copy=False)


@torch.no_grad()
def advance(
    problem: Problem,
    plan: Plan,
    heat: Heat[R] | HeatId,
    allowance: Allowance = UNLIMITED,
    seconds: float = math.inf,
    forward: Forward = Problem.forward,
) -> Heat[R]:
    """Start or continue a heat for one slice."""
    part = Slice(problem, plan, heat, allowance, seconds)
    while part.goes_on():
        iterate(part.loop, forward)
    return part.ended()
