"""The outcome of a race, from its run folder."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchrace.engine.record import Record
from torchrace.engine.saved import SavedRun
from torchrace.racing.scoring import Contestant, Score, Scoreboard


@dataclass(frozen=True)
class Race:
    """What `torchrace.race` returns."""

    folder: Path
    scores: list[Score]  # the rows of summary.csv
    winners: dict[float, tuple[str, ...]]  # by target: several in a tie, none if all failed
    estimates: dict[str, NDArray[np.float64]]  # by method, at its best size: physical [trial, n_u]


class SavedRace(SavedRun[Record]):
    record_type = Record

    @property
    def partial(self) -> str:
        done, total = sum(heat.finished for heat in self.heats), len(self.manifest["heats"])
        return f"This report is partial: {done} of {total} heats have finished." * (done < total)

    @cached_property
    def board(self) -> Scoreboard:
        return Scoreboard(self.heats, self.targets, self.manifest["trials"])

    @cached_property
    def champions(self) -> list[Contestant]:
        """Each method at its optimal size for the tightest target, in the recipe's order."""
        best = {score.method: score for score in self.board.leaders(self.targets[0])}
        return [self.board.contestant(best[label]) for label in self.methods if label in best]

    @property
    def finalists(self) -> dict[str, Record]:
        return {champion.label: champion.record for champion in self.champions}

    @cached_property
    def result(self) -> Race:
        winners = {target: self.board.verdict(target).winners for target in self.targets}
        estimates = {label: record.physical.numpy() for label, record in self.finalists.items()}
        return Race(self.path, self.board.scores, winners, estimates)
