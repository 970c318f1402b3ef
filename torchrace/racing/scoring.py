"""Means, intervals, optimal sizes and winners, from finished heats."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrace import seeds, trialwise
from torchrace.engine.heat import Heat
from torchrace.engine.record import CURVES, Record, Status
from torchrace.storage import Arrays

RESAMPLES = 2000
NAN = float("nan")


@dataclass(frozen=True)
class Contestant:
    """All trials of one method at one size."""

    label: str
    members: int
    record: Record
    curves: Arrays  # [iteration, trial]

    @classmethod
    def join(cls, blocks: Sequence[Heat]) -> "Contestant":
        sizes, record = [block.id.trials for block in blocks], None
        for block, rows in zip(blocks, torch.arange(sum(sizes)).split(sizes), strict=True):
            record = trialwise.placed(record, rows, block.record, sum(sizes))
        assert record
        histories = [block.curves() for block in blocks if block.history] or [blocks[0].curves()]
        steps = np.arange(max(len(history["runs"]) for history in histories))
        curves = {
            name: np.hstack([h[name][np.minimum(steps, len(h[name]) - 1)] for h in histories])
            for name in CURVES
        }
        return cls(blocks[0].id.label, blocks[0].id.members, record, curves)


def mostly_succeeds(reached: Any, trials: int) -> Any:
    """Of one count of trials that reached their target, or of an array of such counts."""
    return 2 * reached >= trials


@dataclass(frozen=True)
class Score:
    """A row of `summary.csv`. A pruned size has no averages."""

    method: str
    ensemble_size: int
    target: float
    trials: int
    reached: int
    failures: int
    pruned: int
    optimal: bool = False
    cost_mean: float = NAN
    cost_low: float = NAN
    cost_high: float = NAN
    cost_p5: float = NAN
    cost_p95: float = NAN
    iterations_mean: float = NAN
    iterations_low: float = NAN
    iterations_high: float = NAN
    iterations_p5: float = NAN
    iterations_p95: float = NAN
    total_runs_mean: float = NAN
    verified_rmse_mean: float = NAN

    @property
    def rank(self) -> tuple[bool, bool, float, int]:
        """Mostly failing is never better than mostly succeeding, however little it is charged."""
        return (
            self.reached == 0,
            not mostly_succeeds(self.reached, self.trials),
            self.cost_mean,
            self.ensemble_size,
        )


@dataclass(frozen=True)
class Winners:
    target: float
    labels: tuple[str, ...]  # There are several in a tie, and none if nobody reached the target.

    def __str__(self) -> str:
        if len(self.labels) > 1:
            return f"tie between {', '.join(self.labels[:-1])} and {self.labels[-1]}"
        return f"{self.labels[0]} wins" if self.labels else "no method reached it"


class Scoreboard:
    def __init__(self, heats: Iterable[Heat], targets: Sequence[float], trials: int) -> None:
        """Sizes that have not finished all their trials are left out."""
        finished = [heat for heat in heats if heat.finished]
        self.labels = list(dict.fromkeys(heat.id.label for heat in finished))
        finished.sort(key=lambda heat: (self.labels.index(heat.id.label), heat.id))
        groups = [list(blocks) for _, blocks in groupby(finished, lambda heat: heat.id[:2])]
        whole = [group for group in groups if sum(heat.id.trials for heat in group) == trials]
        self.contestants = {(c.label, c.members): c for c in map(Contestant.join, whole)}
        self.targets = list(targets)
        scores = [self._score(c, target) for c in self.contestants.values() for target in targets]
        best: dict[tuple[str, float], Score] = {}
        for score in sorted((s for s in scores if not s.pruned), key=lambda s: s.rank):
            best.setdefault((score.method, score.target), score)
        self.scores = [replace(s, optimal=best.get((s.method, s.target)) is s) for s in scores]

    def column(self, score: Score, name: str) -> NDArray[Any]:
        """One `[trial, ...]` entry of the record, at the score's target."""
        values: Tensor = getattr(self.contestant(score).record, name)
        return values.numpy()[:, self.targets.index(score.target)]

    def contestant(self, score: Score) -> Contestant:
        return self.contestants[score.method, score.ensemble_size]

    def _score(self, contestant: Contestant, target: float) -> Score:
        score = Score(contestant.label, contestant.members, target, 0, 0, 0, 0)
        status = self.column(score, "status")
        reached = int((status == Status.REACHED).sum())
        pruned = int((status == Status.PRUNED).sum())
        failures = len(status) - reached - pruned
        score = replace(
            score, trials=len(status), reached=reached, failures=failures, pruned=pruned
        )
        if pruned:
            return score
        figures: dict[str, Any] = {"total_runs_mean": self.column(score, "total_runs").mean()}
        for name in ("cost", "iterations"):
            values = self.column(score, name)
            interval = np.percentile(self._resampled_means(score, name), [2.5, 97.5])
            numbers = [values.mean(), *interval, *np.percentile(values, [5, 95])]
            keys = (f"{name}_{suffix}" for suffix in ("mean", "low", "high", "p5", "p95"))
            figures |= dict(zip(keys, numbers, strict=True))
        verified = self.column(score, "verified_rmse")[status == Status.REACHED]
        if (finite := verified[np.isfinite(verified)]).size:
            figures["verified_rmse_mean"] = finite.mean()
        return replace(score, **{key: value.item() for key, value in figures.items()})

    def _resampled_means(self, score: Score, name: str) -> NDArray[Any]:
        """`[RESAMPLES]` bootstrap means. Drawing counts of the distinct values needs no memory."""
        values, counts = np.unique(self.column(score, name), return_counts=True)
        rng = np.random.default_rng(seeds.derive(score.method, score.ensemble_size, score.target))
        trials = counts.sum()
        return np.asarray(rng.multinomial(trials, counts / trials, RESAMPLES) @ values / trials)

    def leaders(self, target: float) -> list[Score]:
        """Each method at its optimal size, the best first."""
        optimal = (score for score in self.scores if score.optimal and score.target == target)
        return sorted(optimal, key=lambda score: score.rank)

    def winners(self, target: float) -> Winners:
        """A method ties with the leader if the 95 % interval of their difference holds zero."""
        leaders = [score for score in self.leaders(target) if score.reached]
        rivals = [score for score in leaders if score.rank[:2] == leaders[0].rank[:2]]
        means = [self._resampled_means(score, "cost") for score in rivals]
        # One trial has no scatter to judge a difference by.
        tied = [
            s.trials == 1 or np.percentile(m - means[0], 2.5) <= 0
            for s, m in zip(rivals, means, strict=True)
        ]
        return Winners(target, tuple(s.method for s, tie in zip(rivals, tied, strict=True) if tie))
