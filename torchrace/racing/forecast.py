"""How many forward runs a race still needs, judged by how fast its trials have been ending."""

import math
import operator
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from torchrace.engine.heat import Heat, HeatId
from torchrace.engine.record import Record, Status


@dataclass(frozen=True)
class Work:
    """Forward runs, summed over trials."""

    done: float = 0.0
    left: float = 0.0
    excused: float = 0.0  # These runs were charged for failing, but never made.
    batch: float = 0.0  # The next iteration has so many runs.

    def __add__(self, other: "Work") -> "Work":
        return Work(*map(operator.add, vars(self).values(), vars(other).values()))

    @property
    def cost(self) -> float:
        return self.done + self.left + self.excused

    @property
    def share(self) -> float:
        return self.done / (self.done + self.left) if self.left else 1.0

    def left_within(self, cost: float) -> float:
        """If pruning stops it before the iteration that would pass `cost`."""
        if self.cost <= cost or not self.left:
            return self.left
        return max(0, (cost - self.done - self.excused) // self.batch * self.batch)


class Forecast:
    def __init__(self, heats: Iterable[HeatId], limit: int, prune: bool) -> None:
        self.limit, self.prune = limit, prune
        self.heats: dict[str, list[HeatId]] = defaultdict(list)
        for heat in heats:
            self.heats[heat.label].append(heat)
        self.seen: dict[HeatId, Work] = {}
        self.pruned: set[tuple[str, int]] = set()
        self.methods: dict[str, Work] = dict.fromkeys(self.heats, Work())

    def note(self, heat: Heat[Record]) -> None:
        record = heat.record
        done = float(record.runs.sum())
        charged = float(record.cost[:, 0].sum() + record.runs[heat.active].sum())
        batch = len(heat.active) * heat.id.members
        left = batch * _iterations_left(heat, self.limit)
        self.seen[heat.id] = Work(done, left, charged - done, batch)
        if (record.status == Status.PRUNED).any():
            self.pruned.add(heat.id[:2])
        for label, work in self.methods.items():
            if label == heat.id.label or not work.done:
                self.methods[label] = self._method(label)

    def total(self) -> Work:
        return sum(self.methods.values(), Work())

    @property
    def early(self) -> bool:
        """Most trials that have begun still run, and may last far longer than is foreseen."""
        active = sum(work.batch / heat.members for heat, work in self.seen.items())
        return 2 * active > sum(heat.trials for heat in self.seen)

    def _method(self, label: str) -> Work:
        sizes: dict[int, Work] = defaultdict(Work)
        examples = [heat for heat in self.seen if heat[:2] not in self.pruned]
        examples = [heat for heat in examples if heat.label == label] or examples[-1:]
        for heat in self.heats[label]:
            sizes[heat.members] += self.seen.get(heat) or self._guess(heat, examples)
        going = [work for size, work in sizes.items() if (label, size) not in self.pruned]
        best = min((work.cost for work in going), default=0) if self.prune else math.inf
        left = sum(work.left_within(best) for work in going)
        return Work(sum(work.done for work in sizes.values()), left)

    def _guess(self, heat: HeatId, examples: list[HeatId]) -> Work:
        """A heat that has not begun takes as many iterations as the one nearest in size."""
        like = min(examples, key=lambda other: abs(other.members - heat.members), default=None)
        iterations = self.seen[like].cost / (like.members * like.trials) if like else 1
        batch = heat.members * heat.trials
        return Work(left=batch * max(1, iterations), batch=batch)


def _iterations_left(heat: Heat[Record], limit: int) -> float:
    """For an active trial, if trials go on ending as in the latter half of the iterations."""
    if heat.finished:
        return 0.0
    now, record = heat.iteration, heat.record
    lasted = (record.runs / heat.id.members).clamp_max(now)
    recent = (lasted - now // 2).clamp_min(0)
    ended = int((recent > 0).sum()) - len(heat.active)
    rate = (max(0, ended) + 1) / (float(recent.sum()) + 1)
    expected = -math.expm1(-rate * max(1, limit - now)) / rate
    # Early on no trial has ended, which says little of how long they take.
    return max(1.0, min(expected, 2 * now + 2))
