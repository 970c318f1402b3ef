"""A sweep over ensemble sizes: its heats, and the bound beyond which a size cannot be the best."""

import math
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from torchrace.engine.heat import Heat, HeatId
from torchrace.engine.plan import Allowance, Plan
from torchrace.engine.record import Record, Status
from torchrace.methods.base import Task
from torchrace.problem.problem import Problem

LARGEST_BLOCK = 500


def heats(plan: Plan, problem: Problem, heat_bytes: float) -> list[HeatId]:
    """In running order. Each sweep starts at its middle, so that pruning soon has a bound."""
    found = []
    for label, method, sizes in plan.entries:
        middle = len(sizes) // 2
        for members in (*sizes[middle:], *reversed(sizes[:middle])):
            task = Task(1, members, problem.n_free, problem.n_data, problem.device)
            fitting = min(LARGEST_BLOCK, max(1, heat_bytes // method.trial_bytes(task)))
            blocks = math.ceil(plan.trials / fitting)
            edges = [plan.trials * block // blocks for block in range(blocks + 1)]
            found += [HeatId(label, members, a, b - a) for a, b in pairwise(edges)]
    return found


def allowance(
    identity: HeatId, heats: Mapping[HeatId, Heat[Record]], trials: int, targets: int
) -> Allowance:
    """What this block may cost at each target before its size cannot be the method's best."""
    blocks: dict[int, list[Record]] = {}
    for other, heat in heats.items():
        if other.label == identity.label and heat.finished:
            blocks.setdefault(other.members, []).append(heat.record)
    best, spent = np.full(targets, np.inf), 0
    for members, records in blocks.items():
        status = np.concatenate([record.status.numpy() for record in records])
        cost = sum(record.cost.numpy().sum(0) for record in records)
        if members == identity.members:
            spent = cost
            if (status == Status.PRUNED).any():
                return [-1.0] * targets
        elif len(status) == trials:
            # Only a size that mostly succeeds is sure to rank above any dearer one.
            sound = 2 * (status == Status.REACHED).sum(0) >= len(status)
            sound &= ~(status == Status.PRUNED).any(0)
            best = np.where(sound, np.minimum(best, cost), best)
    return (best - spent).tolist() if np.isfinite(best).all() else None
