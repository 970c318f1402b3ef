"""The Jacobian by finite differences, whose steps fit themselves to the model's noise.

A stencil has a point for each unknown, its opposite where the step is long, and a probe next to the
centre. The probe's departure from the plane is the noise: zero for an exact model, and the rounding
for a printed one.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchrace.methods import algebra
from torchrace.methods.local import NOISY, LocalModel, differenced

FIRST_STEP = 1e-3
"""In prior sds, this moves the sixth digit by a thousand units, yet shows no curvature."""
WIDE_STEP = 0.1
"""A direction that has shown nothing but noise is tried again at so many prior sds."""
SECOND_STEP, WIDEST_SECOND_STEP = 0.01, 10
"""Where short differences have led nowhere, they are taken again at the first number of prior sds,
but at no more than the second number of standard errors."""
LONGEST_STEP = 0.3
"""A difference over more prior sds than this is no longer local."""
LONGEST_ONE_SIDED = 3e-3
"""Over more prior sds than this, curvature would bias a one-sided difference."""
FIRST_PROBE = 1e-4
"""Over so few prior sds, only noise or rounding can show."""
SHORTEST_STEP = 1e-4
"""At so many standard errors, the rounding of float64 is still far below a difference."""
OVER_RADIUS = 10
"""No difference is longer than so many trust radii."""
OVER_NOISE = 100
"""A difference aims at so many times the noise, which makes the Jacobian good to a percent."""
ENOUGH, HIDDEN = 10, 2
"""Below the first multiple of the noise a difference is taken again. Below the second it shows
nothing at all."""
WORTH_A_RUN = 3.5
"""A difference is only taken again if it can grow by this factor."""
NO_NOISE = 1e-7
"""Once the noise is below this, further probes are not worth their runs."""
PROBE_OVER_NOISE = 3
"""A probe has to change the outputs by so many times the noise, for their rounding to show."""
SUDDEN_RISE, SHORTER_PROBE = 5, 1 / 30
"""Noise that rises by the first factor may be curvature, so the probe shrinks by the second."""
OTHER_SIDE = -0.7
"""A run that has failed is tried again at this multiple of its offset."""
TRIES = 8
"""A direction is given up after so many batches."""


@dataclass
class Stencil:
    offsets: Tensor  # [trial, direction, unknown], lower triangular
    due: Tensor  # [trial, direction]; these have yet to be measured.
    probe: Tensor  # [trial, unknown]; zero if there is none
    tries: Tensor  # [trial]; it has taken so many batches.
    noise: Tensor  # [trial], the RMS noise of one run
    complete: Tensor  # [trial]; no direction was given up because its runs failed.

    @classmethod
    def first(cls, centre: Tensor) -> Self:
        offsets = FIRST_STEP * torch.diag_embed(torch.ones_like(centre))
        due, zeros = torch.ones_like(centre, dtype=torch.bool), torch.zeros_like(centre[:, 0])
        return cls(offsets, due, _first_probe(centre), zeros, zeros, zeros == 0)

    def renewed(self, model: LocalModel, decrement: Tensor, radius: Tensor, wide: Tensor) -> Self:
        """Along directions of one standard error each, so that no steep one hides a flat one.

        Noise biases the gradient by noise × misfit / step. That must be small beside `decrement`.
        """
        factor = torch.linalg.qr(model.stacked()).R
        frame = torch.linalg.solve_triangular(factor, algebra.identity_like(factor), upper=True).mT
        root_data = math.sqrt(model.misfit.shape[-1])
        leverage = (model.misfit.norm(dim=-1) / decrement.sqrt().clamp_min(1)).clamp_min(root_data)
        steps = (OVER_NOISE * self.noise * leverage).clamp_min(SHORTEST_STEP)[:, None]
        longest = (OVER_RADIUS * radius).clamp(FIRST_PROBE, LONGEST_STEP)[:, None]
        steps = steps.minimum(longest / frame.norm(dim=-1))
        second = (SECOND_STEP / frame.norm(dim=-1)).clamp(max=WIDEST_SECOND_STEP)
        steps = second.maximum(steps).where(wide[:, None], steps)
        offsets = frame * torch.where((model.jacobian == 0).all(1), WIDE_STEP, steps)[..., None]
        probe = self._probe(model) * (self.noise >= NO_NOISE)[:, None]
        due, tries = torch.ones_like(self.due), torch.zeros_like(self.tries)
        return replace(self, offsets=offsets, due=due, probe=probe, tries=tries, complete=due[:, 0])

    def lean(self) -> Self:
        """With one run for each direction, unless the model is noisy: one side, and no probe."""
        quiet = (self.noise <= NOISY)[:, None]
        share = (0.99 * LONGEST_ONE_SIDED / self.offsets.norm(dim=-1)).clamp(max=1).where(quiet, 1)
        return replace(self, offsets=self.offsets * share[..., None], probe=self.probe * ~quiet)

    def _probe(self, model: LocalModel) -> Tensor:
        """Just far enough for rounding to show. Any farther, and curvature would pass for noise."""
        direction = _first_probe(model.centre)
        share = PROBE_OVER_NOISE * self.noise / algebra.rms(model.change(direction))
        return direction * share.nan_to_num(1.0).clamp(max=1)[:, None]

    @property
    def pending(self) -> Tensor:
        return self.due.any(1) | self.probe.any(1)

    def points(self) -> Tensor:
        """`[trial, 2 unknown + 1, unknown]` offsets: one side, the other, and the probe."""
        return torch.cat([self.offsets, -self.offsets, self.probe[:, None]], 1)

    def wanted(self) -> Tensor:
        long = torch.linalg.vector_norm(self.offsets, dim=-1) > LONGEST_ONE_SIDED
        return torch.cat([self.due, self.due & long, self.probe.any(1, keepdim=True)], 1)

    def measured(self, model: LocalModel, misfits: Tensor) -> tuple[Self, LocalModel]:
        """J dᵢ = r(u + dᵢ) - r(u), or the central difference. A failed one leaves J as it is."""
        changes = misfits - model.misfit[:, None]
        ahead, behind = changes[:, :-1].chunk(2, 1)
        sides = torch.stack([ahead, -behind]).nanmean(0)
        told = self.due & algebra.finite_rows(sides)
        expected = self.offsets @ model.jacobian.mT
        found = sides.where(told[..., None], expected)
        model = replace(
            model, jacobian=model.jacobian + differenced(self.offsets, found - expected)
        )

        stencil = self._probed(changes[:, -1], model, (told == self.due).all(1))
        growth = stencil._growth(found).where(told, OTHER_SIDE)
        stencil.due = self.due & (growth != 1) & (stencil.tries[:, None] < TRIES)
        stencil.complete = (stencil.tries < TRIES) | (told == self.due).all(1)
        stencil.offsets = self.offsets * growth.where(stencil.due, 1.0)[..., None]
        return stencil, model

    def _probed(self, change: Tensor, model: LocalModel, complete: Tensor) -> Self:
        """A sudden rise of the noise may be curvature, which a far shorter probe would not show."""
        departure = algebra.rms(change - model.change(self.probe))
        probed = departure.isfinite() & complete
        rounded = (change == 0).all(-1)  # A probe below the last digit says nothing new.
        noise = departure.where(~rounded, departure.maximum(self.noise)).where(probed, self.noise)
        sudden = (noise > NOISY) & (noise > SUDDEN_RISE * self.noise)
        again = torch.where(probed, sudden * SHORTER_PROBE, OTHER_SIDE) * (self.tries + 1 < TRIES)
        return replace(self, noise=noise, probe=self.probe * again[:, None], tries=self.tries + 1)

    def _growth(self, changes: Tensor) -> Tensor:
        """The `[trial, direction]` factor by which a step has to grow, to show above the noise."""
        lengths, sizes = self.offsets.norm(dim=-1), changes.norm(dim=-1)
        noise = math.sqrt(changes.shape[-1]) * self.noise[:, None]
        signal = torch.hypot(sizes, lengths)
        growth = torch.where(signal < ENOUGH * noise, OVER_NOISE * noise / signal, 1.0)
        hidden = (signal < HIDDEN * noise) | (sizes == 0)
        growth = growth.maximum(hidden * WIDE_STEP / lengths).minimum(LONGEST_STEP / lengths)
        return growth.where(growth > WORTH_A_RUN, 1.0)


def _first_probe(centre: Tensor) -> Tensor:
    """`[trial, unknown]`, with unequal parts so that their effects do not cancel."""
    parts = torch.linspace(0.6, 1.4, centre.shape[1], dtype=centre.dtype, device=centre.device)
    return (FIRST_PROBE * parts / parts.norm()).expand_as(centre)
