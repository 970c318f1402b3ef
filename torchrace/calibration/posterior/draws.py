"""Run draws from a network's posterior through the model, and mend those that miss the data.

Most directions of a network stay as wide as the prior, and few models are linear across that. A
draw x is mended by x ← x - (JᵀJ + I)⁻¹ (Jᵀ e + x - x₀), where e is the linear model's error and x₀
the draw as it was. That is randomised maximum likelihood, with the Jacobian of the best fit.
A draw's own Jacobian differs from that, which Anderson's acceleration learns from its last steps.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchrace.methods import algebra
from torchrace.methods.local import NOISY, GaussNewton

CHECKED = 12
"""So many draws are run to see whether any need mending."""
MENDED, MENDED_IF_NOISY, FEWEST_MENDED = 48, 32, 16
"""The posterior is then made of so many, or of as few as the last number if runs are short."""
RUNS_EACH = 2
"""Mending is only begun if the budget has so many runs for each draw."""
ROUNDS, ROUNDS_IF_NOISY = 12, 6
"""A draw that still misses the data after so many runs is dropped."""
MEMORY = 5
"""The acceleration uses so many earlier steps. On a noisy model they would mislead it."""
ALIKE = 0.01
"""Earlier steps count as the same direction where they differ by less than this share."""
SOUND = 2 / 3
"""This share of the draws has to reproduce the data."""
LARGEST_ERROR, LARGEST_DISTORTION = (1.0, 3.0), (0.5, 4.0)
"""Each may be the first number of noise variances, plus the second times the variance of the
model's own noise. Mending brings that noise into a draw, and so it pays only well above it."""
MOST_NOISE = 1.2
"""The stated noise has to cover a model's own, so no more than this excuses a draw."""
PROGRESS, RETREAT = 0.7, 0.8
"""If a step leaves more than the first share of the error, no nearby point may fit. The posterior
is then narrower than the linear one, and the draw moves in to the second share of its distance."""
MOST_RETREATS = 3
"""That halves the distance. Draws from further in would make the band too narrow."""


@dataclass
class Draws:
    """Offsets are from the linear posterior's mean."""

    aims: Tensor  # [draw, unknown], where the linear posterior has them
    offsets: Tensor  # [draw, unknown], where they were or will be run
    errors: Tensor  # [draw], of the last run, over what is tolerated; infinite before it
    retreats: Tensor  # [draw]
    due: Tensor  # [draw]
    # [draw, run, 2, unknown]; these are its last offsets from its aim, and their steps.
    history: Tensor
    rounds: int = 0
    rmse: float = math.nan  # This is the median of the draws as they were.
    mending: bool = False
    starved: bool = False  # The budget had too few runs to mend them.

    @classmethod
    def plan(
        cls, linear: GaussNewton, noise: float, room: float, generator: torch.Generator
    ) -> Self:
        wanted = MENDED_IF_NOISY if noise > NOISY else MENDED
        count = int(max(FEWEST_MENDED, min(wanted, room / RUNS_EACH)))
        normal = algebra.exact_normal((1, count, len(linear.mean)), generator, linear.mean.device)
        aims, errors = linear.offsets(normal[0]), normal.new_full((count,), math.inf)
        due = torch.arange(count, device=aims.device) < CHECKED
        history = aims.new_full((count, 1 + MEMORY * (noise <= NOISY), 2, aims.shape[1]), math.nan)
        return cls(aims, aims, errors, torch.zeros_like(errors), due, history)

    @property
    def sound(self) -> Tensor:
        return self.errors <= 1

    @property
    def hold(self) -> bool:
        judged = self.sound if self.mending else self.sound[:CHECKED]
        return bool(judged.double().mean() >= SOUND)

    def told(self, linear: GaussNewton, misfits: Tensor, noise: float, room: float) -> Self:
        """From the weighted `[due, data]` misfits."""
        rows, first = self.due.nonzero()[:, 0], not self.rounds
        aims, offsets = self.aims[rows], self.offsets[rows]
        errors = misfits - linear.misfit - linear.change(aims)
        steps = linear.correction(errors, offsets - aims)
        sizes = _sizes(linear, errors, steps, noise).nan_to_num(math.inf, math.inf)
        stuck = ~(sizes < PROGRESS * self.errors[rows])[:, None]
        latest = torch.stack([offsets - aims, steps], 1)[:, None]
        history = torch.cat([self.history[rows, 1:], latest], 1)
        bent = _accelerated(history)
        history = history.where(~stuck[..., None, None], history * RETREAT**2)
        aims, bent = (RETREAT * aims).where(stuck, aims), (RETREAT**2 * bent).where(stuck, bent)
        missed = (sizes > 1)[:, None]
        told = replace(
            self,
            aims=self.aims.index_copy(0, rows, aims.where(missed, self.aims[rows])),
            offsets=self.offsets.index_copy(0, rows, (aims + bent).where(missed, offsets)),
            errors=self.errors.index_copy(0, rows, sizes),
            retreats=self.retreats.index_add(0, rows, (stuck & missed)[:, 0].double()),
            history=self.history.index_copy(0, rows, history),
            rounds=self.rounds + 1,
        )
        if first:
            told.rmse = float(algebra.rms(misfits).nan_to_num(math.inf, math.inf).median())
            told.starved = not told.hold and room < RUNS_EACH * len(told.aims) - CHECKED
            told.mending = not told.hold and not told.starved
            # Curvature pushes all draws the same way on average, so the others start from there.
            told.offsets[CHECKED:] += bent.median(0).values
        told.due = (
            ~told.sound
            & told.mending
            & (told.rounds < (ROUNDS_IF_NOISY if noise > NOISY else ROUNDS))
        )
        told.due &= told.retreats <= MOST_RETREATS
        told.due &= (told.due | told.sound).double().mean() >= SOUND  # Otherwise it is hopeless.
        told.due &= told.due.cumsum(0) <= room
        told.starved |= told.mending and not told.hold and room < 1
        return told


def _accelerated(history: Tensor) -> Tensor:
    """The `[draw, unknown]` offsets from the aims to run next: x + s - (ΔX + ΔS) ΔS⁺ s."""
    offsets, steps = (history[:, :-1] - history[:, -1:]).nan_to_num(0.0, 0.0, 0.0).unbind(2)
    offset, step = history[:, -1].nan_to_num(0.0, 0.0, 0.0).unbind(1)
    shares = step[:, None] @ torch.linalg.pinv(steps, rtol=ALIKE)
    return offset + step - (shares @ (offsets + steps))[:, 0]


def _sizes(linear: GaussNewton, errors: Tensor, steps: Tensor, noise: float) -> Tensor:
    """`[draw]`: the larger of the linear model's error and of its distortion, over their limits.

    The distortion is the part that a step can undo, for each direction that the data determine.
    """
    noise = min(noise, MOST_NOISE)
    determined = 1 + float((1 - linear.widths().square()).sum())
    error, distortion = (
        own + chance * noise**2 for own, chance in (LARGEST_ERROR, LARGEST_DISTORTION)
    )
    distortions = linear.squared_length(steps) / determined / distortion
    return distortions.maximum(errors.square().mean(1) / error)
