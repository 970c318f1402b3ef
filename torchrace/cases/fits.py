"""What is saved of the fits of cases, and all that their results and reports read."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.flags import Flag

UNFITTED = Flag.NO_DATA | Flag.MISSING_INPUT | Flag.MODEL_FAILS


@dataclass
class CaseFits:
    """Every shape has a case dimension in front. Coordinates are the prior's local whitened ones.

    A draw is `mean` + ε `root` + η `coupling`, where η also makes the draw of what is `Common`.
    """

    estimate: Tensor  # [local]
    mean: Tensor  # [local]; NaN without error bars
    root: Tensor  # [axis, local]
    coupling: Tensor  # [common, local]
    freedom: Tensor  # The size of the noise is known with so many degrees of freedom.
    flags: Tensor
    rmse: Tensor
    runs: Tensor
    noise_sd: Tensor  # [group]; NaN where it was given
    outputs: Tensor  # [n_d], in float32, at the estimate
    levels: Tensor  # [group]; the errors are so many times the nominal noise.
    sampled: Tensor  # Its `draws` stand in for the rest.

    @classmethod
    def blank(cls, flags: Tensor, local: int, common: int, groups: int, outputs: int) -> Self:
        """Of cases that have no fit, for the `[case]` causes."""

        def nan(*shape: int) -> Tensor:
            return flags.new_full((len(flags), *shape), math.nan, dtype=torch.float64)

        posterior = nan(local), nan(local), nan(local, local), nan(common, local), nan()
        scores = flags, nan(), 0 * flags, nan(groups), nan(outputs).float(), nan(groups)
        return cls(*posterior, *scores, flags < 0)


@dataclass
class Common:
    """The shared coordinates, and then the centres of the populations."""

    estimate: Tensor  # [common]
    mean: Tensor  # [common]
    root: Tensor  # [common, common]
    variances: Tensor  # [pooled]; this is the mean square of each population's sd.
    freedom: float
    flags: int = 0


@dataclass
class Finished:
    """A block's part of the result."""

    fits: CaseFits
    draws: Tensor  # [sampled case, draw, local], in float32
    common: Common | None = None
    rounds: int = 0

    @classmethod
    def joined(cls, parts: Iterable["Finished"], count: int) -> "Finished":
        """Of so many cases in all. Only one part has to be in memory at a time."""
        whole, first, draws = None, 0, []
        for part in parts:
            if whole is None:
                fits = trialwise.mapped(
                    part.fits, lambda each: each.new_empty(count, *each.shape[1:])
                )
                whole = cls(fits, part.draws, part.common)
            rows = slice(first, first := first + len(part.fits.flags))
            trialwise.mapped(trialwise.select(whole.fits, rows), Tensor.copy_, part.fits)
            draws.append(part.draws)
            whole.rounds += part.rounds
        assert whole
        whole.draws = torch.cat(draws)
        return whole
