"""A sweep over ensemble sizes: its heats, their order, and when a size cannot be the best.

The size that has cost least so far always goes next. So the best finishes first, and no other
spends much more than it takes to prove that it is dearer. With successive halving (Karnin, Koren
and Somekh 2013), sizes are also compared, and dropped, after a part of their trials.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchrace.engine.heat import Heat, HeatId
from torchrace.engine.plan import Plan
from torchrace.engine.record import Record, Status
from torchrace.methods.base import Task
from torchrace.problem.problem import Problem
from torchrace.racing.scoring import mostly_succeeds

LARGEST_BLOCK = 500
RUNG = 1.125
"""Sizes change turns when the cost has grown by this factor."""
HALVING = {8: 4, 4: 2, 2: 1}
"""After one in 8 of the trials the best 4 sizes go on, and so on."""
FEWEST_TRIALS = 10
"""Fewer trials say too little about a size's failures."""

Heats = Mapping[HeatId, Heat[Record]]


class Stage(NamedTuple):
    """So many sizes are kept at each target, by their first trials."""

    trials: int
    kept: int


def stages(trials: int, sizes: int, halving: bool) -> list[Stage]:
    """The last has all trials, and keeps the best size."""
    early = [Stage(trials // part, kept) for part, kept in HALVING.items() if halving]
    return [s for s in early if s.trials >= FEWEST_TRIALS and s.kept < sizes] + [Stage(trials, 1)]


def heats(plan: Plan, problem: Problem, heat_bytes: float, halving: bool) -> list[HeatId]:
    found = []
    for label, method, sizes in plan.entries:
        ends = [stage.trials for stage in stages(plan.trials, len(sizes), halving)]
        for members, (first, end) in product(sizes, pairwise([0, *ends])):
            task = Task(1, members, problem.n_free, problem.n_data, problem.device)
            fitting = min(LARGEST_BLOCK, max(1, heat_bytes // method.trial_bytes(task)))
            blocks = math.ceil((end - first) / fitting)
            edges = [first + (end - first) * block // blocks for block in range(blocks + 1)]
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
    heat = heats.get(identity)
    spent += heat.standings[0] if heat else identity.members * identity.trials
    rung = 1.0
    while rung * (trials + identity.trials) <= spent:
        rung *= RUNG
    return rung


def _earlier_blocks(identity: HeatId, heats: Heats) -> tuple[float, int]:
    """The cost and the trials of the same size's blocks before this one."""
    earlier = [heats[other] for other in heats if other[:2] == identity[:2] and other < identity]
    return sum(heat.standings[0] for heat in earlier), sum(heat.id.trials for heat in earlier)


def bound(
    identity: HeatId, heats: Heats, its_stages: list[Stage], targets: int
) -> list[float] | None:
    """What this block may cost at each target before its size is not kept."""
    over = [stage for stage in its_stages if stage.trials <= identity.first_trial]
    stage = its_stages[len(over)]
    mine = [h for i, h in heats.items() if i[:2] == identity[:2] and h.finished]
    beaten = any(
        (_cost(_within(mine, past)) > _dearest_kept(identity.label, heats, past, targets)).all()
        for past in over
    )
    if beaten or any((heat.record.status == Status.PRUNED).any() for heat in mine):
        return [-1.0] * targets
    # The size's other unfinished blocks will cost at least one iteration.
    others = stage.trials - identity.trials - sum(heat.id.trials for heat in mine)
    spent = _cost(mine) + identity.members * others
    most = _dearest_kept(identity.label, heats, stage, targets)
    return (most - spent).tolist() if np.isfinite(most).all() else None


def _within(blocks: Iterable[Heat[Record]], stage: Stage) -> list[Heat[Record]]:
    return [heat for heat in blocks if heat.finished and heat.id.first_trial < stage.trials]


def _cost(blocks: list[Heat[Record]]) -> NDArray[np.float64]:
    """`[target]`, summed over trials."""
    return np.sum([heat.record.cost.numpy().sum(0) for heat in blocks], 0)


def _dearest_kept(label: str, heats: Heats, stage: Stage, targets: int) -> NDArray[np.float64]:
    """The `[target]` cost of the last size to be kept, of those that have finished the stage."""
    sizes = defaultdict(list)
    for heat in _within((heat for heat in heats.values() if heat.id.label == label), stage):
        sizes[heat.id.members].append(heat)
    costs = [np.full(targets, np.inf)] * stage.kept
    for blocks in sizes.values():
        status = np.concatenate([heat.record.status.numpy() for heat in blocks])
        if len(status) == stage.trials:
            # Only a size that mostly succeeds is sure to rank above any dearer one.
            sound = mostly_succeeds((status == Status.REACHED).sum(0), len(status))
            sound &= ~(status == Status.PRUNED).any(0)
            costs.append(np.where(sound, _cost(blocks), np.inf))
    return np.asarray(np.sort(costs, 0)[stage.kept - 1])
