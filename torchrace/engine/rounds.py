"""A heat as a series of rounds: batches of runs that each have to wait for the one before.

A round holds the checks of the last update and the next ensembles together, so that an iteration
waits only once. An ensemble is run in vain if its check ends the search.
"""

import math
import time
from typing import Any

import torch
from torch import Tensor

from torchrace.engine.heat import Heat, HeatId, R
from torchrace.engine.loop import Loop
from torchrace.engine.plan import UNLIMITED, Allowance, Plan
from torchrace.engine.record import Status
from torchrace.methods.base import AskTellMethod
from torchrace.problem.problem import Problem


def advance(
    problem: Problem,
    plan: Plan,
    heat: Heat[R] | HeatId,
    allowance: Allowance = UNLIMITED,
    seconds: float = math.inf,
) -> Heat[R]:
    """Start or continue a heat, for at least one iteration and about `seconds`.

    How the work is cut into calls changes no result.
    """
    deadline = time.monotonic() + seconds
    loop = Loop(problem, plan, heat)
    with torch.no_grad():
        while not loop.heat.finished:
            if allowance.runs is not None and loop.exceeds(allowance.runs):
                loop.retire(loop.everyone(), Status.PRUNED)
                break
            if loop.policy.batch_size and isinstance(loop.method, AskTellMethod):
                tell(loop, loop.run(ask(loop)))
            else:
                loop.iterate()
            if time.monotonic() >= deadline or loop.heat.standing >= allowance.pause:
                break
        if loop.heat.finished:
            loop.policy.finished(loop)
    return loop.snapshot()


def checking(loop: Loop[Any]) -> bool:
    """Whether the last update has yet to be scored."""
    return len(loop.heat.history) < loop.heat.iteration


def _going_on(loop: Loop[Any]) -> Tensor:
    """The `[active]` trials that need another ensemble unless their check ends them."""
    going = loop.everyone()
    if checking(loop):
        for due, _ in loop.policy.endings(loop, loop.unchecked()):
            going &= ~due
    return going


def ask(loop: Loop[Any]) -> Tensor:
    """`[row, n_u]` in Gaussian coordinates: the checks, then the ensembles."""
    members = loop.ask(_going_on(loop))
    return torch.cat([loop.estimates(), members]) if checking(loop) else members


def tell(loop: Loop[Any], outputs: Tensor) -> None:
    """Apply the `[row, n_d]` outputs of `ask`."""
    heat = loop.heat
    owners = heat.active.repeat_interleave(loop.wanted().sum(1) * _going_on(loop))
    checks = len(outputs) - len(owners)
    if checking(loop):
        loop.check(outputs[:checks])
    needed = torch.isin(owners, heat.active)
    heat.record.total_runs[:, 0] += owners[~needed].bincount(minlength=heat.id.trials)  # in vain
    if not heat.finished:
        loop.tell(outputs[checks:][needed])
    if checking(loop) and not heat.finished and not loop.unchecked().any():
        loop.check(outputs[:0])
