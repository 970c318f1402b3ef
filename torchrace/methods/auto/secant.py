"""A trust-region search for models with little or no noise.

A step costs one run, which also shows some curvature and so keeps the slopes up to date. Only when
steps fail, and to confirm the end, are the slopes measured again.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.methods import algebra
from torchrace.methods.auto.curvature import Trail
from torchrace.methods.auto.stencil import Stencil
from torchrace.methods.auto.step import Step, best_step
from torchrace.methods.local import NOISY, SETTLED, LocalModel

POOR, GOOD = 0.1, 0.7  # shares of the expected gain
WILD = 30  # a step whose error is this many times its expected change teaches nothing
BLOCKED = 0.1  # a step that should gain less than this share of `SETTLED` is not worth a run
NEAR = 0.5  # a gain that no step realises, and that is too small to matter
IDLE_STENCILS = 6  # in a row without progress, after which the search has stopped


@dataclass
class Secant:
    model: LocalModel  # at the lowest loss so far
    anchor: LocalModel  # where the slopes were last measured
    stencil: Stencil
    trail: Trail
    step: Tensor  # [trial, unknown], to the point that is run next
    # [trial]
    gain: Tensor  # that the step should bring
    stepping: Tensor  # whether the next batch is that step
    radius: Tensor
    opening: Tensor  # the centre has yet to be run
    moved: Tensor  # the last batch's first point became the centre
    drift: Tensor  # the relative errors of the steps since the last stencil, summed
    travel: Tensor  # their lengths in standard errors, summed
    failures: Tensor  # poor steps in a row
    runs: Tensor
    idle: Tensor  # stencils in a row without progress
    forgot: Tensor  # the trail was dropped, and little has been gained since
    widened: Tensor  # long steps were tried, and little has been gained since
    straight: Tensor  # every step so far came out as a linear model would have it
    settled: Tensor
    stuck: Tensor  # no step helps, though the slopes say that one should

    @classmethod
    def start(cls, centre: Tensor, data: int, radius: Tensor | float = 1.0) -> Self:
        """`radius` is in prior standard deviations for each unknown."""
        model, zeros = LocalModel.flat(centre, data), torch.zeros_like(centre[:, 0])
        return cls(
            model,
            model,
            Stencil.first(centre),
            Trail.empty(model),
            step=torch.zeros_like(centre),
            radius=zeros + radius * math.sqrt(centre.shape[1]),
            **dict.fromkeys(("gain", "drift", "travel", "failures", "runs", "idle"), zeros),
            **dict.fromkeys(("opening", "straight"), zeros == 0),
            **dict.fromkeys(
                ("stepping", "moved", "forgot", "widened", "settled", "stuck"), zeros != 0
            ),
        )

    def points(self) -> Tensor:
        """`[trial, point, unknown]`: the step or the first centre, then the stencil."""
        offsets = torch.cat([self.step[:, None], self.stencil.points()], 1)
        return self.model.centre[:, None] + offsets

    def wanted(self) -> Tensor:
        return torch.cat([(self.opening | self.stepping)[:, None], self.stencil.wanted()], 1)

    @property
    def ended(self) -> Tensor:
        return self.settled | self.stuck

    @property
    def loss_noise(self) -> Tensor:
        """What the noise can do to the difference of two losses, `[trial]`."""
        return 3 * self.stencil.noise * self.model.misfit.norm(dim=-1)

    def scaled(self, factor: Tensor) -> Self:
        """With each `[trial, data]` misfit in other units."""
        return replace(
            self,
            model=self.model.scaled(factor),
            anchor=self.anchor.scaled(factor),
            stencil=replace(self.stencil, noise=self.stencil.noise * algebra.rms(factor)),
            trail=Trail(self.trail.points, self.trail.misfits * factor[:, None]),
        )

    def blinded(self) -> Tensor:
        """Whether even the stencil's longest steps hardly show above the noise."""
        changes = self.stencil.offsets @ self.model.jacobian.mT
        hidden = algebra.rms(changes.flatten(1)) < 3 * self.stencil.noise
        return hidden & (self.stencil.noise > NOISY) & ~self.stencil.pending

    def learned(self, misfits: Tensor, generator: torch.Generator) -> Self:
        """From the `[trial, point, data]` misfits of `points`."""
        stepped, measured = misfits[:, 0], misfits[:, 1:]
        learned = trialwise.either(
            self.stencil.pending,
            lambda: self._measured(stepped, measured),
            lambda: self._stepped(stepped),
        )
        learned.runs = self.runs + self.wanted().sum(1)
        crashed = self.opening & ~algebra.finite_rows(stepped)
        return trialwise.either(
            crashed, lambda: self._moved_off(measured, generator), lambda: learned
        )

    def _moved_off(self, misfits: Tensor, generator: torch.Generator) -> Self:
        """Begin again beside a start that failed: far off, if its neighbours failed too."""
        distance = torch.where(algebra.finite_rows(misfits).any(1), 0.02, 0.5)[:, None]
        start = self.model.centre + distance * algebra.normal_like(self.model.centre, generator)
        return replace(self.start(start, misfits.shape[-1]), radius=self.radius)

    def _measured(self, first: Tensor, misfits: Tensor) -> Self:
        misfit = first.where(self.opening[:, None], self.model.misfit)
        stencil, model = self.stencil.measured(replace(self.model, misfit=misfit), misfits)
        gained = self.anchor.loss - model.loss - self.loss_noise
        counted = ~self.opening & (self.stencil.tries == 0)
        trail = self.trail.extended(model.centre, misfit, self.opening)
        zeros = torch.zeros_like(self.drift)
        return replace(
            self,
            model=model,
            anchor=model,
            stencil=stencil,
            trail=trail,
            opening=zeros != 0,
            moved=self.opening,
            forgot=self.forgot & ~(counted & (gained > 0.1)),
            widened=self.widened & ~(counted & (gained > 1)),
            idle=((self.idle + 1) * ~(gained > SETTLED)).where(counted, self.idle),
            **dict.fromkeys(("drift", "travel", "failures"), zeros),
        )

    def _stepped(self, misfit: Tensor) -> Self:
        model, length = self.model, self.model.length(self.step)
        ahead = LocalModel(model.centre + self.step, misfit, model.jacobian)
        miss = (misfit - model.misfit - model.change(self.step)).norm(dim=-1) / length
        achieved = model.loss - ahead.loss + self.loss_noise
        moved, quality = achieved > 0, achieved / self.gain
        return replace(
            self,
            model=trialwise.where(moved, ahead, model),
            trail=self.trail.extended(ahead.centre, misfit, moved | (miss < WILD)),
            radius=self._next_radius(quality),
            moved=moved,
            drift=self.drift + miss.where(moved, 0),
            travel=self.travel + length.where(moved, 0),
            failures=(self.failures + 1) * ~(quality >= POOR),
            straight=self.straight & ~(miss > 0.1),
        )

    def _next_radius(self, quality: Tensor) -> Tensor:
        length = self.step.norm(dim=-1)
        # A failure on old slopes says less about the radius than one on true slopes.
        shrink = torch.where(quality < -10, 0.25, 0.5).where(self.travel == 0, 0.7)
        radius = self.radius.maximum(2 * length).where(quality > GOOD, self.radius)
        return radius.where(quality >= POOR, shrink * length)

    def planned(self) -> Self:
        """Choose the next batch: a step, a new stencil, or nothing."""
        anchor, centre = self.anchor, self.model.centre
        bend = self.trail.bend(anchor, centre, self.radius, self.stencil.noise)
        model = replace(self.model, jacobian=anchor.jacobian + bend.slope(centre - anchor.centre))
        step = best_step(model, bend, self.radius)
        verdict = self._verdict(step)
        if verdict.forgetting.any():
            trail = trialwise.where(verdict.forgetting, Trail.empty(model), self.trail)
            return replace(self, trail=trail, forgot=self.forgot | verdict.forgetting).planned()
        stencil = trialwise.either(
            verdict.renewing,
            lambda: self.stencil.renewed(model, step.depth, self.radius, verdict.widening),
            lambda: self.stencil,
        )
        return replace(
            self,
            model=model,
            stencil=stencil,
            step=step.offset * ~self.opening[:, None],
            gain=step.gain,
            stepping=~(stencil.pending | verdict.settled | verdict.stuck),
            radius=self.radius.maximum(stencil.offsets.norm(dim=-1).amax(1) * verdict.widening),
            idle=self.idle.where(~verdict.widening, self.idle.clamp(max=IDLE_STENCILS - 2)),
            widened=self.widened | verdict.widening,
            settled=verdict.settled,
            stuck=verdict.stuck,
        )

    def _verdict(self, step: Step) -> "_Verdict":
        free, fresh = ~self.stencil.pending, self.travel == 0
        floor = SETTLED + step.offset.shape[1] * self.stencil.noise**2
        arrived, blocked = step.depth < floor, step.gain < BLOCKED * floor
        stopped = fresh & (arrived | (blocked & (self.failures > 0)) | (self.idle >= IDLE_STENCILS))
        # Where only the curvature says that the end is near, it is learned again on the spot.
        plain = step.plain_depth < 2 * floor
        forgetting = free & stopped & ~plain & ~self.forgot
        settled = (arrived & plain & self._trusted()) | (stopped & (plain | arrived))
        settled |= stopped & self.widened & (step.depth < NEAR)
        settled &= free & self.stencil.complete & ~forgetting
        # Slopes that lead nowhere may be rounding, or a kink: try once more with long steps.
        lost = free & stopped & ~settled & ~forgetting
        widening = lost & ~self.widened
        doubting = free & ~settled & ~fresh & (arrived | blocked | (self.failures > 0))
        return _Verdict(settled, lost & self.widened, widening | doubting, widening, forgetting)

    def _trusted(self) -> Tensor:
        """Whether the slopes are still so nearly true that they could not hide a better fit."""
        tilt = self.drift * self.model.misfit.norm(dim=-1).clamp_min(1)
        return (tilt < 0.05) | ((self.travel < 1) & (self.drift < 0.05))


class _Verdict(NamedTuple):
    settled: Tensor
    stuck: Tensor
    renewing: Tensor
    widening: Tensor
    forgetting: Tensor
