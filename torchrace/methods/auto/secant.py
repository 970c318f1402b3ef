"""A trust-region search for models with little or no noise (Nocedal and Wright 2006, chapter 4).

A step costs one run, which also shows some curvature and so keeps the Jacobian up to date. Only
when steps fail, and to confirm the end, is the Jacobian measured again.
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
from torchrace.methods.auto.step import TrustedStep, best_step
from torchrace.methods.local import NOISE_BOUND, NOISY, SETTLED, LocalModel

POOR, GOOD = 0.1, 0.7
"""A step is poor below the first share of its expected gain, and good above the second."""
EXPANSION, CONTRACTION = 2, 0.5
"""After a good or a poor step, the trust radius becomes so many times that step's length."""
STALE_CONTRACTION = 0.7
"""A poor step on an updated Jacobian says less about the radius, which then shrinks less."""
NONLINEAR = 0.1
"""A step whose outputs miss the prediction by this share of their change has shown curvature."""
USELESS_MISS = 30
"""A step that misses by so many times the predicted change teaches nothing of the curvature."""
TRUSTED = 0.05
"""While the steps' misses add up to less than this, the Jacobian cannot hide a better fit."""
BLOCKED = 0.1
"""A step that should gain less than this share of `SETTLED` is not worth a run."""
IDLE_STENCILS = 6
"""The search has stopped after so many stencils in a row without progress."""
BESIDE, FAR_OFF = 0.02, 0.5
"""After a start that failed, the next lies so many prior sds away. The larger distance applies if
the runs around it failed too."""


class Move(IntEnum):
    """What a search does next. `Secant._next_move` chooses."""

    MEASURE = 0  # The stencil has more runs to make.
    STEP = 1
    REMEASURE = 2  # The updated Jacobian has led to an end or a failure, so it is measured again.
    FORGET = 3  # Only the learned curvature says that the end is near, so it is dropped.
    WIDEN = 4  # A measured Jacobian leads nowhere. Long differences see past rounding and kinks.
    CONVERGE = 5
    GIVE_UP = 6


@dataclass
class Secant:
    """The search's state. Fields without a shape are `[trial]`.

    Attributes:
        model: The local model at the lowest loss so far.
        anchor: The local model where the Jacobian was last measured.
        step: `[trial, unknown]`, from the centre to the point that is run next.
        gain: The fall of the loss that this step should bring.
        stepping: Whether the next batch is that step.
        opening: Whether the centre has yet to be run.
        moved: Whether the last batch's first point became the centre.
        jacobian_error: The sum of the steps' relative misses since the last stencil.
        distance: The sum of those steps' lengths, in standard errors.
        failures: The number of poor steps in a row.
        idle: The number of stencils in a row without progress.
        forgot: Whether the history has been dropped, which is tried once.
        widened: Whether long differences have been tried, likewise.
        linear: Whether every step so far came out as a linear model would have it.
        stuck: Whether no step helps, although the Jacobian says that one should.
    """

    model: LocalModel
    anchor: LocalModel
    stencil: Stencil
    history: History
    step: Tensor
    gain: Tensor
    stepping: Tensor
    trust_radius: Tensor
    opening: Tensor
    moved: Tensor
    jacobian_error: Tensor
    distance: Tensor
    failures: Tensor
    runs: Tensor
    idle: Tensor
    forgot: Tensor
    widened: Tensor
    linear: Tensor
    settled: Tensor
    stuck: Tensor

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

    @property
    def width(self) -> int:
        """The number of `points`."""
        return 2 * self.step.shape[1] + 2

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
        if not (noisy := self.stencil.noise > NOISY).any():
            return noisy
        changes = self.stencil.offsets @ self.model.jacobian.mT
        hidden = algebra.rms(changes.flatten(1)) < NOISE_BOUND * self.stencil.noise
        return hidden & noisy & ~self.stencil.pending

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
            history=self.history.extended(ahead.centre, misfit, moved | (miss < USELESS_MISS)),
            trust_radius=self._next_radius(rho),
            moved=moved,
            jacobian_error=self.jacobian_error + miss.where(moved, 0),
            distance=self.distance + length.where(moved, 0),
            failures=(self.failures + 1) * ~(rho >= POOR),
            linear=self.linear & ~(miss > NONLINEAR),
        )

    def _next_radius(self, rho: Tensor) -> Tensor:
        length = self.step.norm(dim=-1)
        shrink = torch.where(self.distance == 0, CONTRACTION, STALE_CONTRACTION)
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

    def _next_move(self, step: TrustedStep) -> Tensor:
        """The `[trial]` `Move`: the first whose condition holds."""
        tolerance = SETTLED + step.offset.shape[1] * self.stencil.noise**2
        small, blocked = step.decrement < tolerance, step.gain < BLOCKED * tolerance
        small_to_first_order = step.first_order_decrement < 2 * tolerance
        failing, updated = self.failures > 0, self.distance != 0
        stopped = ~updated & (small | (blocked & failing) | (self.idle >= IDLE_STENCILS))
        at_minimum = small | small_to_first_order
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
        """Whether the Jacobian is still so nearly true that it could not hide a better fit."""
        gradient_error = self.jacobian_error * self.model.misfit.norm(dim=-1).clamp_min(1)
        return (gradient_error < TRUSTED) | ((self.distance < 1) & (self.jacobian_error < TRUSTED))
