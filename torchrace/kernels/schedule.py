"""What every integrator is asked for, and what it returns."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


@dataclass(frozen=True)
class Schedule:
    """A spin-up, then a window sampled every few steps, at both of its ends."""

    dt: float
    spinup_steps: int
    window_steps: int
    sample_every: int = 1

    @property
    def intervals(self) -> int:
        """Gaps between samples: one less than their number."""
        return self.window_steps // self.sample_every

    @property
    def steps(self) -> int:
        return self.spinup_steps + self.intervals * self.sample_every


class Moments(NamedTuple):
    mean: Tensor  # [batch, n]
    second: Tensor  # [batch, n] variances, then on request the covariances 12, 13, ..., 23, ...
    final_state: Tensor  # [batch, n]
