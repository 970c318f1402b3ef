"""A run folder, opened for reading. This never reads the recipe, and never runs a user's code."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchrace.models.layout import Layout
from torchrace.racing.folder import RunFolder
from torchrace.racing.scoring import Contestant, Score, Scoreboard
from torchrace.storage import Arrays


class SavedRun:
    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, RunFolder(path)
        self.manifest = manifest = self.folder.manifest
        self.kind: str = manifest["kind"]
        self.name: str = manifest["name"]
        self.targets: list[float] = manifest["targets"]
        self.methods: dict[str, str] = {m["label"]: m["name"] for m in manifest["methods"]}
        self.heats = list(self.folder.load_heats().values())

    @property
    def partial(self) -> str:
        """A notice if the run has not ended, and otherwise nothing."""
        done, total = sum(heat.finished for heat in self.heats), len(self.manifest["heats"])
        if done == total:
            return ""
        if self.kind != "race":
            return "This report is partial: the calibration has not ended."
        return f"This report is partial: {done} of {total} heats have finished."

    @cached_property
    def problem(self) -> Arrays:
        return self.folder.arrays("problem.npz")

    @cached_property
    def diagnostics(self) -> Arrays:
        return self.folder.arrays("diagnostics.npz")

    @cached_property
    def noise_sd(self) -> NDArray[np.float64]:
        """`[n_d]`, NaN where the observation is missing."""
        sd = self.problem["observations"].copy()
        sd[np.isfinite(sd)] = self.problem["noise_sd"]
        return sd

    @cached_property
    def layout(self) -> Layout:
        return Layout.from_json(str(self.problem["layout"]))

    @cached_property
    def board(self) -> Scoreboard:
        return Scoreboard(self.heats, self.targets, self.manifest["trials"])

    @cached_property
    def champions(self) -> list[Contestant]:
        """Each method at its optimal size for the tightest target, in the recipe's order."""
        best = {score.method: score for score in self.board.leaders(self.targets[0])}
        return [self.board.contestant(best[label]) for label in self.methods if label in best]


@dataclass(frozen=True)
class Race:
    """What `torchrace.race` returns."""

    folder: Path
    scores: list[Score]  # the rows of summary.csv
    winners: dict[float, tuple[str, ...]]  # by target: several in a tie, none if all failed
    estimates: dict[str, NDArray[np.float64]]  # by method, at its best size: physical [trial, n_u]

    @classmethod
    def of(cls, run: SavedRun) -> "Race":
        winners = {target: run.board.verdict(target).winners for target in run.targets}
        estimates = {champion.label: champion.record["physical"] for champion in run.champions}
        return cls(run.path, run.board.scores, winners, estimates)
