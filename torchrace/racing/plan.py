"""What is to be run: contestants, rules, and the heats that they make."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torchrace.methods.base import Method, Task
from torchrace.problem.problem import Problem

LARGEST_BLOCK = 500


@dataclass(frozen=True)
class Rules:
    targets: tuple[float, ...]  # ascending
    max_iterations: int
    on_failure: str
    verify: int = 0
    budget: int | None = None  # of one trial's runs, checks included
    patience: int | None = None
    calibrating: bool = False
    sampling: bool = False  # the answer is the last ensemble, not the best check


class Entry(NamedTuple):
    label: str
    method: Method
    sizes: tuple[int, ...]  # ascending


class HeatId(NamedTuple):
    label: str
    members: int
    first_trial: int
    trials: int


@dataclass(frozen=True)
class Plan:
    entries: list[Entry]
    rules: Rules
    trials: int
    seed: int
    prune: bool = False
    heat_bytes: float = math.inf

    def method(self, label: str) -> Method:
        return next(entry.method for entry in self.entries if entry.label == label)

    def heats(self, problem: Problem) -> list[HeatId]:
        """In running order. Each sweep starts at its middle, so that pruning soon has a bound."""
        heats = []
        for label, method, sizes in self.entries:
            middle = len(sizes) // 2
            for members in (*sizes[middle:], *reversed(sizes[:middle])):
                blocks = 1
                if not self.rules.calibrating:
                    task = Task(1, members, problem.n_unknowns, problem.n_data, problem.device)
                    fitting = min(
                        LARGEST_BLOCK, max(1, self.heat_bytes // method.trial_bytes(task))
                    )
                    blocks = math.ceil(self.trials / fitting)
                edges = [self.trials * block // blocks for block in range(blocks + 1)]
                heats += [
                    HeatId(label, members, a, b - a) for a, b in zip(edges, edges[1:], strict=False)
                ]
        return heats
