"""A few runs at the posterior's width, to see whether the linear model holds there.

A run's error has two parts. One can be undone by moving the point: the posterior curves by that
much. The rest changes the loss, and so the posterior's width. In a narrow valley, a slight curve
makes a large error, so doubtful points are moved back onto the valley's floor and run again.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchrace.methods import algebra
from torchrace.methods.local import NOISY, GaussNewton

LARGEST_SHIFT = 0.6
"""Curvature may move a parameter's mean by so many of its standard deviations."""
LARGEST_RISE = 2.5
"""The loss may rise so many times too fast or too slowly, which puts a width off by 1.6."""
ROUNDS = 4
"""A point that is not on the valley's floor after so many rounds will not get there."""
HOPELESS = 3 * LARGEST_SHIFT
"""No further round could excuse such a shift."""
LARGEST_FAILED = 0.5
"""The model may fail at this share of the points."""
TOUCHED = 0.1
"""An axis is worth checking if the data give it this much precision."""
NOISY_REPEATS = 3
"""This is the fewest runs whose median outvotes an unlucky one."""
NUDGE = 0.01
"""A repeated point moves in by this share, so that it is another run."""
BY_CHANCE = 3.5
"""The model's own noise may explain so many of its standard errors."""


class Findings(NamedTuple):
    shift: Tensor  # [unknown], in each parameter's standard deviations, less what noise explains
    rise: float  # The loss is off by this factor, beyond what noise explains.
    failed: float  # The model fails at this share of the points.

    @property
    def holds(self) -> bool:
        return not (
            self.shift.max() > LARGEST_SHIFT
            or self.rise > LARGEST_RISE
            or self.failed > LARGEST_FAILED
        )


@dataclass
class Check:
    aims: Tensor  # [point, unknown] offsets from the mean: opposite pairs, in two halves
    offsets: Tensor  # [point, unknown], where they were or will be run
    misfits: Tensor  # [point, data], weighted; NaN before that
    due: Tensor  # [point]
    rounds: int

    @classmethod
    def plan(cls, linear: GaussNewton, noise: float, generator: torch.Generator) -> Self:
        """Points as far out as typical draws are, and along the widest axis that the data touch."""
        unknowns = len(linear.mean)
        signs = algebra.normal_like(linear.mean.expand(2, -1), generator).sign()
        signs[1] = signs[0] * (-1) ** torch.arange(unknowns, device=signs.device)
        pairs = linear.offsets(math.sqrt(1 + 2 / unknowns) * signs[:unknowns])
        if unknowns > 2:
            widths = linear.widths()
            widest = (widths * (linear.data_precision > TOUCHED)).argmax()
            pairs = torch.cat([pairs, 2 * widths[widest] * linear.axes[widest, None]])
        if noise > NOISY:
            pairs = torch.cat([(1 - NUDGE * repeat) * pairs for repeat in range(NOISY_REPEATS)])
        aims = torch.cat([pairs, -pairs])
        misfits = aims.new_full((len(aims), len(linear.misfit)), math.nan)
        return cls(aims, aims, misfits, torch.ones_like(aims[:, 0], dtype=torch.bool), 0)

    def told(self, linear: GaussNewton, misfits: Tensor, noise: float, loadings: Tensor) -> Self:
        """From the weighted `[due, data]` misfits."""
        check = replace(self, misfits=self.misfits.index_put((self.due,), misfits))
        check.rounds += 1
        failed = ~algebra.finite_rows(check.misfits)
        suspect = (check._rises(linear, noise) > LARGEST_RISE) & (noise <= NOISY)
        hopeless = check.findings(linear, noise, loadings).shift.max() > HOPELESS
        check.due = (suspect | (failed & (check.rounds < 2))) & ~hopeless & (check.rounds < ROUNDS)
        moved = (check.offsets + check._corrections(linear)).where(
            ~failed[:, None], (1 - NUDGE) * self.aims
        )
        check.offsets = moved.where(check.due[:, None], check.offsets)
        return check

    def _errors(self, linear: GaussNewton) -> Tensor:
        return linear.change(-self.aims).add_(self.misfits).sub_(linear.misfit)

    def _corrections(self, linear: GaussNewton) -> Tensor:
        return linear.correction(self._errors(linear), self.offsets - self.aims)

    def _rises(self, linear: GaussNewton, noise: float) -> Tensor:
        """`[point]`: the factor between the loss's rise on the valley's floor and the expected."""
        corrections, data = self._corrections(linear), len(linear.misfit)
        misfits = linear.change(corrections).add_(self.misfits)
        points = linear.mean + self.offsets + corrections
        rise = misfits.square_().sub_(linear.misfit.square()).sum(-1) - noise**2 * data
        rise = rise + (points.square() - linear.mean.square()).sum(-1)
        expected = linear.squared_length(self.aims)
        spread = math.hypot(2 * float(linear.misfit.norm()), noise * math.sqrt(2 * data))
        chance = BY_CHANCE * noise * spread
        over, under = (rise - chance) / expected, expected / (rise + chance).clamp_min(1e-9)
        return over.maximum(under).clamp_min(1)

    def findings(self, linear: GaussNewton, noise: float, loadings: Tensor) -> Findings:
        """`loadings` is the root of the prior's correlation matrix, or empty if it has none."""

        def parameters(white: Tensor) -> Tensor:
            return white @ loadings if len(loadings) else white

        sd = linear.variances(parameters(linear.axes), 1.0).sqrt()
        shifts = parameters(self.offsets + self._corrections(linear) - self.aims) / sd
        ahead, behind = shifts.chunk(2)
        # The even part of a pair shows the curvature, and the odd part shows the skew.
        both = torch.stack([(ahead + behind) / 2, (ahead - behind) / 3])
        repeats = NOISY_REPEATS if noise > NOISY else 1
        both = both.unflatten(1, (repeats, -1)).nanmedian(1).values.abs()
        both = both - BY_CHANCE * noise / math.sqrt(repeats)
        shift = both.nan_to_num(0.0).clamp_min(0).amax((0, 1)) / (1 + 2 / len(linear.mean))
        rises = self._rises(linear, noise).view(2, repeats, -1).nanmedian(1).values
        rise = float(rises.nan_to_num(1.0).max())
        return Findings(shift, rise, float((~algebra.finite_rows(self.misfits)).double().mean()))
