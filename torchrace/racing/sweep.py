"""A sweep over ensemble sizes: its heats, their order, and when a size cannot be the best.

The size that has cost least so far always goes next. So the best finishes first, and no other
spends much more than it takes to prove that it is dearer.
"""

import math
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from torchrace.engine.heat import Heat, HeatId
from torchrace.engine.plan import Plan
from torchrace.engine.record import Record, Status
from torchrace.methods.base import Task
from torchrace.problem.problem import Problem

LARGEST_BLOCK = 500
RUNG = 1.125  # sizes change turns when the cost has grown by this factor

Heats = Mapping[HeatId, Heat[Record]]


def heats(plan: Plan, problem: Problem, heat_bytes: float) -> list[HeatId]:
    found = []
    for label, method, sizes in plan.entries:
        for members in sizes:
            task = Task(1, members, problem.n_free, problem.n_data, problem.device)
            fitting = min(LARGEST_BLOCK, max(1, heat_bytes // method.trial_bytes(task)))
            blocks = math.ceil(plan.trials / fitting)
            edges = [plan.trials * block // blocks for block in range(blocks + 1)]
            found += [HeatId(label, members, a, b - a) for a, b in pairwise(edges)]
    return found


def cheapest(waiting: list[HeatId], heats: Heats) -> HeatId:
    """Of one method's heats, the next block of the size that has cost least for each trial."""
    first_blocks = {identity.members: identity for identity in sorted(waiting, reverse=True)}
    return min(first_blocks.values(), key=lambda block: (_rung(block, heats), block.members))


def pause(identity: HeatId, heats: Heats) -> float:
    """The standing of this block at which its size has climbed to the next rung."""
    spent, trials = _earlier_blocks(identity, heats)
    return _rung(identity, heats) * (trials + identity.trials) - spent


def _rung(identity: HeatId, heats: Heats) -> float:
    """The first power of `RUNG` above the size's mean cost, up to and including this block."""
    spent, trials = _earlier_blocks(identity, heats)
    spent += heats[identity].standing if identity in heats else identity.members * identity.trials
    rung = 1.0
    while rung * (trials + identity.trials) <= spent:
        rung *= RUNG
    return rung


def _earlier_blocks(identity: HeatId, heats: Heats) -> tuple[float, int]:
    """The cost and the trials of the same size's blocks before this one."""
    earlier = [heats[other] for other in heats if other[:2] == identity[:2] and other < identity]
    return sum(heat.standing for heat in earlier), sum(heat.id.trials for heat in earlier)


def bound(identity: HeatId, heats: Heats, trials: int, targets: int) -> list[float] | None:
    """What this block may cost at each target before its size cannot be the method's best."""
    blocks: dict[int, list[Record]] = {}
    for other, heat in heats.items():
        if other.label == identity.label and heat.finished:
            blocks.setdefault(other.members, []).append(heat.record)
    # The size's other unfinished blocks will cost at least one iteration.
    own = sum(len(record.status) for record in blocks.get(identity.members, []))
    best, spent = np.full(targets, np.inf), identity.members * (trials - own - identity.trials)
    for members, records in blocks.items():
        status = np.concatenate([record.status.numpy() for record in records])
        cost = sum(record.cost.numpy().sum(0) for record in records)
        if members == identity.members:
            spent += cost
            if (status == Status.PRUNED).any():
                return [-1.0] * targets
        elif len(status) == trials:
            # Only a size that mostly succeeds is sure to rank above any dearer one.
            sound = 2 * (status == Status.REACHED).sum(0) >= len(status)
            sound &= ~(status == Status.PRUNED).any(0)
            best = np.where(sound, np.minimum(best, cost), best)
    return (best - spent).tolist() if np.isfinite(best).all() else None
