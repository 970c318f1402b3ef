"""A trust-region search for models with little or no noise (Nocedal and Wright 2006, chapter 4).

A step costs one run, which also shows some curvature and so keeps the slopes up to date. Only when
steps fail, and to confirm the end, are the slopes measured again.
"""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.methods import algebra
from torchrace.methods.auto.curvature import History
from torchrace.methods.auto.stencil import Stencil
from torchrace.methods.auto.step import Step, best_step
from torchrace.methods.local import NOISY, SETTLED, LocalModel

# The trust region, by ρ = achieved / expected gain
POOR, GOOD, DISASTROUS = 0.1, 0.7, -10  # the textbook's thresholds, and one for a blow-up
EXPANSION, CONTRACTION = 2, 0.5  # the textbook's factors; a disastrous step contracts twice
STALE_CONTRACTION = 0.7  # a failure on old slopes says less about the radius
# A step's error, over its expected change
WILD, NONLINEAR = (
    30,
    0.1,
)  # beyond the first it teaches nothing; beyond the second it shows curvature
TRUSTED = 0.05  # summed since the last stencil; such slopes cannot hide a better fit
# Falls of the loss
BLOCKED = 0.1  # a step that should gain less than this share of `SETTLED` is not worth a run
NEAR = 0.5  # one that no step realises, and that is too small to matter
RETRY_FORGETTING, RETRY_WIDENING = 0.1, 1  # after such progress, each remedy may help again
IDLE_STENCILS = 6  # in a row without progress, after which the search has stopped
NOISE_BOUND = 3  # standard deviations that noise may explain
BESIDE, FAR_OFF = 0.02, 0.5  # in prior sds: a new start after one that failed, alone or with all


class Move(IntEnum):
    """What a search does next. `Secant._next_move` chooses."""

    MEASURE = 0  # go on with the stencil
    STEP = 1
    REMEASURE = 2  # the updated slopes have led to an end or a failure
    FORGET = 3  # only the learned curvature says that the end is near, so drop it
    WIDEN = 4  # true slopes lead nowhere; that may be rounding or a kink, so try long differences
    CONVERGE = 5
    GIVE_UP = 6


@dataclass
class Secant:
    model: LocalModel  # at the lowest loss so far
    anchor: LocalModel  # where the slopes were last measured
    stencil: Stencil
    history: History
    step: Tensor  # [trial, unknown], to the point that is run next
    # [trial]
    gain: Tensor  # that the step should bring
    stepping: Tensor  # whether the next batch is that step
    trust_radius: Tensor
    opening: Tensor  # the centre has yet to be run
    moved: Tensor  # the last batch's first point became the centre
    jacobian_error: Tensor  # the relative errors of the steps since the last stencil, summed
    distance: Tensor  # their lengths in standard errors, summed
    failures: Tensor  # poor steps in a row
    runs: Tensor
    idle: Tensor  # stencils in a row without progress
    forgot: Tensor  # the history was dropped, and little has been gained since
    widened: Tensor  # long steps were tried, and little has been gained since
    linear: Tensor  # every step so far came out as a linear model would have it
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
            History.empty(model),
            step=torch.zeros_like(centre),
            trust_radius=zeros + radius * math.sqrt(centre.shape[1]),
            **dict.fromkeys(
                ("gain", "jacobian_error", "distance", "failures", "runs", "idle"), zeros
            ),
            **dict.fromkeys(("opening", "linear"), zeros == 0),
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
        return NOISE_BOUND * self.stencil.noise * self.model.misfit.norm(dim=-1)

    def scaled(self, factor: Tensor) -> Self:
        """With each `[trial, data]` misfit in other units."""
        return replace(
            self,
            model=self.model.scaled(factor),
            anchor=self.anchor.scaled(factor),
            stencil=replace(self.stencil, noise=self.stencil.noise * algebra.rms(factor)),
            history=History(self.history.points, self.history.misfits * factor[:, None]),
        )

    def lost_in_noise(self) -> Tensor:
        """Whether even the stencil's longest steps hardly show above the noise."""
        changes = self.stencil.offsets @ self.model.jacobian.mT
        hidden = algebra.rms(changes.flatten(1)) < NOISE_BOUND * self.stencil.noise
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

    def remeasured(self, stencil: Stencil, misfits: Tensor) -> Self:
        """With a stencil that was run together with the step that has just been taken."""
        measured = replace(self, stencil=stencil)._measured(self.model.misfit, misfits)
        return replace(measured, moved=self.moved)

    def _moved_off(self, misfits: Tensor, generator: torch.Generator) -> Self:
        """Begin again beside a start that failed: far off, if its neighbours failed too."""
        distance = torch.where(algebra.finite_rows(misfits).any(1), BESIDE, FAR_OFF)[:, None]
        start = self.model.centre + distance * algebra.normal_like(self.model.centre, generator)
        return replace(self.start(start, misfits.shape[-1]), trust_radius=self.trust_radius)

    def _measured(self, first: Tensor, misfits: Tensor) -> Self:
        misfit = first.where(self.opening[:, None], self.model.misfit)
        stencil, model = self.stencil.measured(replace(self.model, misfit=misfit), misfits)
        gained = self.anchor.loss - model.loss - self.loss_noise
        counted = ~self.opening & (self.stencil.tries == 0)
        history = self.history.extended(model.centre, misfit, self.opening)
        zeros = torch.zeros_like(self.jacobian_error)
        return replace(
            self,
            model=model,
            anchor=model,
            stencil=stencil,
            history=history,
            opening=zeros != 0,
            moved=self.opening,
            forgot=self.forgot & ~(counted & (gained > RETRY_FORGETTING)),
            widened=self.widened & ~(counted & (gained > RETRY_WIDENING)),
            idle=((self.idle + 1) * ~(gained > SETTLED)).where(counted, self.idle),
            **dict.fromkeys(("jacobian_error", "distance", "failures"), zeros),
        )

    def _stepped(self, misfit: Tensor) -> Self:
        model, length = self.model, self.model.length(self.step)
        ahead = LocalModel(model.centre + self.step, misfit, model.jacobian)
        miss = (misfit - model.misfit - model.change(self.step)).norm(dim=-1) / length
        achieved = model.loss - ahead.loss + self.loss_noise
        moved, rho = achieved > 0, achieved / self.gain
        return replace(
            self,
            model=trialwise.where(moved, ahead, model),
            history=self.history.extended(ahead.centre, misfit, moved | (miss < WILD)),
            trust_radius=self._next_radius(rho),
            moved=moved,
            jacobian_error=self.jacobian_error + miss.where(moved, 0),
            distance=self.distance + length.where(moved, 0),
            failures=(self.failures + 1) * ~(rho >= POOR),
            linear=self.linear & ~(miss > NONLINEAR),
        )

    def _next_radius(self, rho: Tensor) -> Tensor:
        length = self.step.norm(dim=-1)
        shrink = torch.where(rho < DISASTROUS, CONTRACTION**2, CONTRACTION)
        shrink = shrink.where(self.distance == 0, STALE_CONTRACTION)
        radius = self.trust_radius.maximum(EXPANSION * length).where(rho > GOOD, self.trust_radius)
        return radius.where(rho >= POOR, shrink * length)

    def planned(self) -> Self:
        """Choose the next batch: a step, a new stencil, or nothing."""
        anchor, centre = self.anchor, self.model.centre
        curvature = self.history.curvature(anchor, centre, self.trust_radius, self.stencil.noise)
        model = replace(
            self.model, jacobian=anchor.jacobian + curvature.jacobian(centre - anchor.centre)
        )
        step = best_step(model, curvature, self.trust_radius)
        move = self._next_move(step)
        if (forgetting := move == Move.FORGET).any():
            history = trialwise.where(forgetting, History.empty(model), self.history)
            return replace(self, history=history, forgot=self.forgot | forgetting).planned()
        widening = move == Move.WIDEN
        stencil = trialwise.either(
            widening | (move == Move.REMEASURE),
            lambda: self.stencil.renewed(model, step.decrement, self.trust_radius, widening),
            lambda: self.stencil,
        )
        return replace(
            self,
            model=model,
            stencil=stencil,
            step=step.offset * ~self.opening[:, None],
            gain=step.gain,
            stepping=move == Move.STEP,
            trust_radius=self.trust_radius.maximum(stencil.offsets.norm(dim=-1).amax(1) * widening),
            idle=self.idle.where(~widening, self.idle.clamp(max=IDLE_STENCILS - 2)),
            widened=self.widened | widening,
            settled=move == Move.CONVERGE,
            stuck=move == Move.GIVE_UP,
        )

    def _next_move(self, step: Step) -> Tensor:
        """The `[trial]` `Move`: the first whose condition holds."""
        tolerance = SETTLED + step.offset.shape[1] * self.stencil.noise**2
        small, blocked = step.decrement < tolerance, step.gain < BLOCKED * tolerance
        small_to_first_order = step.first_order_decrement < 2 * tolerance
        failing, updated = self.failures > 0, self.distance != 0
        stopped = ~updated & (small | (blocked & failing) | (self.idle >= IDLE_STENCILS))
        at_minimum = small | small_to_first_order | (self.widened & (step.decrement < NEAR))
        converged = (stopped & at_minimum) | (small & small_to_first_order & self._trusted())
        return trialwise.first_match(
            (self.stencil.pending, Move.MEASURE),
            (stopped & ~small_to_first_order & ~self.forgot, Move.FORGET),
            (converged & self.stencil.complete, Move.CONVERGE),
            (stopped & self.widened, Move.GIVE_UP),
            (stopped, Move.WIDEN),
            (updated & (small | blocked | failing), Move.REMEASURE),
            otherwise=Move.STEP,
        )

    def _trusted(self) -> Tensor:
        """Whether the slopes are still so nearly true that they could not hide a better fit."""
        tilt = self.jacobian_error * self.model.misfit.norm(dim=-1).clamp_min(1)
        return (tilt < TRUSTED) | ((self.distance < 1) & (self.jacobian_error < TRUSTED))
