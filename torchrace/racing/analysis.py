"""The outcome of a race, from its run folder."""

from functools import cached_property

from torchrace.engine.record import Record
from torchrace.engine.run import SavedRun
from torchrace.racing.scoring import Contestant, Scoreboard


class SavedRace(SavedRun[Record]):
    record_type = Record

    @property
    def partial(self) -> str:
        done, total = sum(heat.finished for heat in self.heats), len(self.manifest["heats"])
        return (
            f"This report is partial: {done} of {total} heats have finished."
            if done < total
            else ""
        )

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
