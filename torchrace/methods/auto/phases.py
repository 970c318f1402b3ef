"""The phases of `auto`, and when a trial passes from one to another. Its own runs decide.

| From   | To     | When                                                             |
| ------ | ------ | ---------------------------------------------------------------- |
| SECANT | CLOUD  | even long differences are lost in the model's own noise          |
| SECANT | POOLED | noise has ended the search, or outputs had to be imputed         |
| CLOUD  | SECANT | two runs at the centre agree, so the model is exact              |
| CLOUD  | POOLED | it no longer gains, and the estimate is to settle                |
| POOLED | SECANT | the model is exact, and no secant search has been tried          |
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.methods.auto.cloud import Cloud
from torchrace.methods.auto.multistart import Multistart
from torchrace.methods.auto.pooled import Pooled
from torchrace.methods.auto.secant import Secant
from torchrace.methods.base import CHECK
from torchrace.methods.local import NOISY

EXACT = NOISY / 10
"""A model counts as exact only well below `NOISY`, so that no trial goes back and forth."""


class Phase(IntEnum):
    """Run folders store these numbers."""

    SECANT = 0
    CLOUD = 1
    POOLED = 2


@dataclass
class AutoState:
    """A phase's part has a row for every trial, from the time that the first trial needs it."""

    estimate: Tensor  # [trial, unknown]
    check: Tensor  # [trial, data], the misfit of the last check; NaN if there was none
    batch: Tensor  # [trial, member, unknown]
    wanted: Tensor  # [trial, member]
    # [trial]
    phase: Tensor
    source: Tensor  # `Signals` describes this.
    imputed: Tensor  # Some outputs had to be filled in, which a secant search cannot bear.
    converged: Tensor
    enough: Tensor
    stalled: Tensor
    weights: Tensor | None = None  # [trial, data]; with unknown noise, the parts use these.
    secant: Secant | None = None
    multistart: Multistart | None = None
    cloud: Cloud | None = None
    pooled: Pooled | None = None

    @classmethod
    def blank(cls, estimate: Tensor, data: int, phase: Phase) -> Self:
        no = torch.zeros_like(estimate[:, 0], dtype=torch.bool)
        check = estimate.new_full((len(estimate), data), math.nan)
        phases, sources = no.long() + phase, no.long() + CHECK
        return cls(estimate, check, estimate[:, None], no[:, None], phases, sources, no, no, no, no)

    @property
    def weighting(self) -> Tensor:
        return torch.ones_like(self.check) if self.weights is None else self.weights

    def among(self, phase: Phase) -> Tensor:
        return self.phase == phase


def next_phase(state: AutoState, settles: bool) -> Tensor:
    """Each trial's `Phase`, by the table above."""
    cases = []
    if state.secant:
        searching = state.among(Phase.SECANT) & ~state.stalled
        lost = searching & state.secant.lost_in_noise()
        if state.cloud:  # A trial that has had its cloud does not go back to one.
            cases.append((lost & (state.cloud.iteration > 0), Phase.POOLED))
        cases.append((lost, Phase.CLOUD))
        cases.append((searching & (state.secant.ended | state.imputed), Phase.POOLED))
    if state.cloud:
        cloud = state.among(Phase.CLOUD)
        cases.append((cloud & (state.cloud.measured < EXACT) & ~state.imputed, Phase.SECANT))
        cases.append((cloud & state.cloud.arrived & settles, Phase.POOLED))
    if state.pooled:
        pooled = state.among(Phase.POOLED)
        untried = pooled & (state.secant.runs == 0) if state.secant else pooled
        cases.append((untried & (state.pooled.noise < EXACT) & ~state.imputed, Phase.SECANT))
    return trialwise.first_match(*cases, otherwise=state.phase)
