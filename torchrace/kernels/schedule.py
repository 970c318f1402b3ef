"""What every integrator is asked for, and what it returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

STAGES = (0.0, 0.5, 0.5, 1.0)
"""These are the times of RK4's stages, as shares of a step."""
WORD_BITS = 24
"""A float32 holds a whole number of so many bits."""
ROUNDING = 1e-6
"""A gap that exceeds whole steps by no more than this share of a step takes no further step."""


class Leg(NamedTuple):
    """The steps that lead to a sample."""

    steps: int
    dt: float
    start: float


@dataclass(frozen=True)
class Schedule:
    """A spin-up, then a window sampled every few steps, at both of its ends; or else a `path`.

    A tendency's clock is its time, and the number of its evaluation as a high and a low word.
    """

    dt: float
    spinup_steps: int
    window_steps: int
    sample_every: int = 1
    start: float = 0.0
    path: tuple[Leg, ...] = ()

    @classmethod
    def through(cls, times: Sequence[float], dt: float, start: float) -> Self:
        """Each gap between these ascending times is cut into equal steps, of at most `dt`."""
        legs = []
        for begin, end in pairwise([start, *times]):
            steps = max(math.ceil((end - begin) / dt - ROUNDING), int(end > begin))
            legs.append(Leg(steps, (end - begin) / max(steps, 1), begin))
        return cls(dt, 0, 0, 1, start, tuple(legs))

    def halved(self) -> Self:
        """The same path in twice as many steps."""
        path = tuple(Leg(2 * steps, dt / 2, start) for steps, dt, start in self.path)
        return replace(self, dt=self.dt / 2, path=path)

    @property
    def end(self) -> float:
        """The time after the last step."""
        return float(self.clocks(self.steps, 1)[0, 0, 0])

    def between(self, first: int, last: int) -> "Schedule":
        """The time from the start of one step to that of another, with a sample at either end."""
        begin, end = (self.clocks(step, 1)[0, 0] for step in (first, last))
        count = last - first
        dt = (end[0] - begin[0]) / count if count > 1 and self.path else begin[3]
        return Schedule(float(dt), 0, count, max(count, 1), float(begin[0]))

    @cached_property
    def legs(self) -> NDArray[np.float64]:
        """`[leg, 3]`, as `Leg`. The last one is repeated until all samples are taken."""
        spinup = Leg(self.spinup_steps, self.dt, self.start)
        gap = Leg(self.sample_every, self.dt, self.start + self.spinup_steps * self.dt)
        return np.array(self.path or (spinup, gap), np.float64)

    @property
    def intervals(self) -> int:
        """Gaps between samples: one less than their number."""
        return len(self.path) - 1 if self.path else self.window_steps // self.sample_every

    @property
    def steps(self) -> int:
        if self.path:
            return int(self.legs[:, 0].sum())
        return self.spinup_steps + self.intervals * self.sample_every

    def clocks(self, first: int, count: int) -> NDArray[np.float64]:
        """`[step, stage, 4]` from step `first` on: each stage's clock, and the step's length."""
        steps, (lengths, dts, starts) = np.arange(first, first + count)[:, None], self.legs.T
        leg = np.searchsorted(lengths.cumsum(), steps, "right").clip(max=len(lengths) - 1)
        within = steps - (lengths.cumsum() - lengths)[leg] + STAGES
        words = np.divmod(len(STAGES) * steps + np.arange(len(STAGES)), 2**WORD_BITS)
        return np.stack(np.broadcast_arrays(starts[leg] + within * dts[leg], *words, dts[leg]), -1)


class Moments(NamedTuple):
    mean: Tensor  # [batch, n]; of a path, every sample: [batch, sample × n]
    second: Tensor  # [batch, n] variances, then on request the covariances 12, 13, ..., 23, ...
    final_state: Tensor  # [batch, n]
