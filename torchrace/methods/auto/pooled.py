"""Settle on a noisy model: regression over clouds of about the posterior's own width.

A batch is antithetic pairs u ± d. Their odd part J d is free of curvature, and their even part
shows it. Batches near the centre are pooled, so the noise averages out.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchrace import seeds, trialwise
from torchrace.methods import algebra
from torchrace.methods.auto.cloud import filled
from torchrace.methods.auto.secant import EXPANSION
from torchrace.methods.local import NOISE_BOUND, TWIN, LocalModel, loss

FEWEST_PAIRS = 4
"""Fewer pairs in a batch would not tell curvature from noise."""
WIDTH = 2.0
"""A cloud is at least so many standard errors wide."""
WIDTH_PER_BIAS = 0.6
"""Noise in the Jacobian biases the gradient by noise × misfit / width, so the width grows by so
many standard errors for each unit of noise × misfit."""
LARGEST_WIDTH, FIRST_WIDTH = 1.0, 1 / 3
"""In prior sds, no cloud is wider than the first number, and the first cloud than the second."""
TOLERATED_CURVATURE = 0.5
"""Across a cloud, the curvature may change the misfit by this share of what the Jacobian does."""
SHRINKS_BELOW, GROWS_ABOVE = 0.8, 1.5
"""A change costs what has been pooled, so a width within these factors of the tolerated stays."""
WIDTH_CHANGE = (0.2, 1.3)
"""One batch may mislead, so it changes the width by no more than these factors."""
FEW_SUCCEEDED = 0.3
"""A cloud is halved if a smaller share of its pairs has run."""
NOISE_MEMORY = 8
"""The noise is averaged over so many batches only, since it may change along the way."""
INERTIA = 1e-6
"""This share of a cloud's information keeps the Jacobian in directions whose pairs all failed."""
LEARNING_RATE = 0.7
"""The second-order term moves this share of the way, since one noisy batch must not replace it."""
FIRST_RADIUS = 0.3
"""The first trust radius is so many prior sds for each unknown."""
RETREAT_FACTOR = 3
"""After a step that failed, the trust radius is so many times shorter than that step."""
PRECISION = 0.25
"""An estimate has settled once noise scatters it by less than so many standard errors."""
IDLE_BATCHES = 25
"""After so many batches without progress, more will not help."""


@dataclass
class Average:
    """A running mean of misfits, carried along to the centre."""

    mean: Tensor  # [trial, data]
    count: Tensor  # [trial]

    def including(self, misfits: Tensor) -> Self:
        """`[trial, run, data]`, with NaN in the failed ones."""
        count = self.count + algebra.finite_rows(misfits).sum(1)
        change = (misfits - self.mean[:, None]).nansum(1) / count.clamp_min(1e-9)[:, None]
        return type(self)(self.mean + change, count)

    def carried(self, change: Tensor, kept: Tensor) -> Self:
        return type(self)(self.mean + change, self.count * kept)


@dataclass
class Pooled:
    model: LocalModel
    previous: LocalModel  # This is the model before the last step, to go back to.
    information: Tensor  # [trial, unknown, unknown], the sum of the pairs' squared offsets
    jacobian_at: Tensor  # [trial, unknown], the mean centre of those pairs
    second_order: Tensor  # [trial, unknown, unknown], S = Σᵢ rᵢ ∇²rᵢ
    around: Average  # This averages the clouds' runs.
    within: Average  # This averages the runs at the centre.
    offsets: Tensor  # [trial, pair, unknown]
    # [trial]
    noise: Tensor  # This is the RMS noise of one run.
    batches: Tensor
    largest_width: Tensor
    trust_radius: Tensor
    milestone: Tensor  # This is the loss at the last progress.
    waited: Tensor  # So many batches have passed since then.
    settled: Tensor

    @classmethod
    def start(
        cls, model: LocalModel, noise: Tensor, width: int = 0, safe_width: Tensor | float = 0.0
    ) -> Self:
        """The Jacobian only shapes the first cloud, which is at most `safe_width` wide."""
        (trials, unknowns), zeros = model.centre.shape, torch.zeros_like(noise)
        empty = Average(torch.zeros_like(model.misfit), zeros)
        fewest = unknowns * math.ceil(FEWEST_PAIRS / unknowns)
        pairs = filled(2 * fewest + 2, unknowns, width) // 2 - 1  # Two runs go to the centre.
        state = cls(
            model,
            model,
            noise.new_zeros(trials, unknowns, unknowns),
            model.centre,
            noise.new_zeros(trials, unknowns, unknowns),
            empty,
            empty,
            noise.new_zeros(trials, pairs, unknowns),
            noise,
            batches=zeros,
            largest_width=(zeros + safe_width).clamp_min(FIRST_WIDTH),
            trust_radius=zeros + math.sqrt(unknowns) * FIRST_RADIUS,
            milestone=zeros + math.inf,
            waited=zeros,
            settled=zeros != 0,
        )
        return replace(state, offsets=state._cloud())

    def points(self) -> Tensor:
        """`[trial, 1 + 2 pair, unknown]`: the centre's twin, then both sides of the pairs."""
        offsets = torch.cat([TWIN * self.offsets[:, :1], self.offsets, -self.offsets], 1)
        return self.model.centre[:, None] + offsets

    @property
    def stuck(self) -> Tensor:
        return self.waited >= IDLE_BATCHES

    def scaled(self, factor: Tensor) -> Self:
        """With each `[trial, data]` misfit in other units."""
        size = algebra.rms(factor)
        return replace(
            self,
            model=self.model.scaled(factor),
            previous=self.previous.scaled(factor),
            second_order=self.second_order * size[:, None, None] ** 2,
            around=replace(self.around, mean=self.around.mean * factor),
            within=replace(self.within, mean=self.within.mean * factor),
            noise=self.noise * size,
            milestone=self.milestone * size**2,
        )

    def learned(self, misfits: Tensor, check: Tensor) -> Self:
        """From the misfits of `points`, and the `[trial, data]` one of the check at the centre."""
        centres = torch.stack([check, misfits[:, 0]], 1)
        ahead, behind = misfits[:, 1:].chunk(2, 1)
        odd, even = (ahead - behind) / 2, (ahead + behind) / 2
        measured = (centres[:, 0] - centres[:, 1]).square().mean(-1) / 2
        variance = self.noise**2
        variance = (
            variance
            + ((measured - variance) / (self.batches + 1).clamp(max=NOISE_MEMORY)).nan_to_num()
        )
        noise = variance.sqrt()

        # Wide clouds weigh most in a regression, so they have to be forgotten as the clouds narrow.
        shrink = self._shrink(centres.nanmean(1), odd, even, noise)
        jacobian, information = self._regressed(odd)
        around = self.around.including(torch.cat([even, even], 1))
        within = self.within.including(centres)
        level = _level(around, within, noise)
        learned = replace(
            self,
            model=LocalModel(self.model.centre, level, jacobian),
            information=information * shrink.clamp(max=1)[:, None, None] ** 4,
            around=around.carried(0 * check.nan_to_num(), shrink.clamp(max=1) ** 4),
            within=within,
            jacobian_at=self._mean_centre(information),
            second_order=self._second_order(level, jacobian, even),
            noise=noise,
            batches=self.batches + 1,
            largest_width=(shrink * self._widest.where(shrink < 1, self.largest_width)).clamp(
                1e-9, LARGEST_WIDTH
            ),
        )
        return learned._judged(centres.nanmean(1))

    @property
    def _widest(self) -> Tensor:
        """The cloud's standard deviation in its widest direction."""
        return torch.linalg.matrix_norm(self.offsets, 2) / math.sqrt(self.offsets.shape[1])

    def _shrink(self, centre: Tensor, odd: Tensor, even: Tensor, noise: Tensor) -> Tensor:
        """The factor for the cloud's width, from the curvature across it."""
        chance = noise**2 * (1 + NOISE_BOUND * math.sqrt(2 / odd.shape[-1]))
        curved = ((even - centre[:, None]).square().nanmean((1, 2)) - chance).clamp_min(0).sqrt()
        linear = (odd.square().sum(-1) + self.offsets.square().sum(-1)).nanmean(1) / odd.shape[-1]
        room = (TOLERATED_CURVATURE * linear.sqrt() / curved).nan_to_num(1.0)
        shrink = room.where(room < SHRINKS_BELOW, (room / GROWS_ABOVE).clamp_min(1))
        succeeded = algebra.finite_rows(odd).double().mean(1)
        return shrink.clamp(*WIDTH_CHANGE).where(succeeded > FEW_SUCCEEDED, 1 / 2)

    def _regressed(self, odd: Tensor) -> tuple[Tensor, Tensor]:
        """Recursive least squares: A ← A + DᵀD, and Jᵀ ← Jᵀ + A⁻¹ Dᵀ (odd - D Jᵀ)."""
        offsets = self.offsets * algebra.finite_rows(odd)[..., None]
        errors = (odd - offsets @ self.model.jacobian.mT).nan_to_num(0.0)
        inertia = INERTIA * self.offsets.mT @ self.offsets
        _, update = algebra.regress(offsets, errors, self.information + inertia)
        jacobian = self.model.jacobian + update.mT.nan_to_num(0.0)
        return jacobian, self.information + offsets.mT @ offsets

    def _mean_centre(self, information: Tensor) -> Tensor:
        share = algebra.solve(information, self.offsets.mT @ self.offsets, 0.0).diagonal(0, 1, 2)
        return self.jacobian_at.lerp(self.model.centre, share.mean(1, keepdim=True).nan_to_num(1.0))

    def _second_order(self, level: Tensor, jacobian: Tensor, even: Tensor) -> Tensor:
        """Each pair shows dᵀ S d = 2 r · (even - r); move S toward that."""
        model = LocalModel(self.model.centre, level, jacobian)
        lasting = level + model.change(model.gauss_newton().step())
        shown = 2 * ((even - level[:, None]) @ lasting[..., None])[..., 0]
        errors = (shown - (self.offsets @ self.second_order * self.offsets).sum(-1)).nan_to_num(0.0)
        duals = torch.linalg.pinv(self.offsets)
        repeats = self.offsets.shape[1] / self.offsets.shape[2]
        return self.second_order + LEARNING_RATE * repeats * (duals * errors[:, None]) @ duals.mT

    def _second_order_root(self) -> Tensor:
        """A `[trial, unknown, unknown]` root of the convex part of S."""
        values, vectors = algebra.eigh(self.second_order)
        return values.clamp_min(0).sqrt()[..., None] * vectors.mT

    def _judged(self, centre: Tensor) -> Self:
        """Go back if the last step clearly raised the loss."""
        step = self.model.centre - self.previous.centre
        chance = 2 * NOISE_BOUND * self.noise * self.previous.misfit.norm(dim=-1)
        chance = chance + NOISE_BOUND * self.noise**2 * math.sqrt(centre.shape[-1])
        bias = self.noise**2 * centre.shape[-1] / 2
        achieved = self.previous.loss + bias - loss(self.model.centre, centre).nan_to_num(math.inf)
        length = step.norm(dim=-1)
        failed = (achieved < -chance) & (length > 0)
        radius = self.trust_radius.maximum(EXPANSION * length).where(
            ~failed, length / RETREAT_FACTOR
        )
        nothing = self.within.carried(
            self.previous.misfit - self.within.mean, 1 / self.within.count.clamp_min(1)
        )
        back = replace(
            self,
            model=self.previous,
            jacobian_at=self.previous.centre,
            information=0 * self.information,
            around=replace(nothing, count=0 * nothing.count),
            within=nothing,
        )
        return replace(trialwise.where(failed, back, self), trust_radius=radius)

    def jacobian_noise(self) -> Tensor:
        """The `[trial, unknown, unknown]` covariances of the Jacobian's rows, summed."""
        inertia = INERTIA * self.offsets.mT @ self.offsets
        identity = algebra.identity_like(inertia).expand_as(inertia)
        inverse = algebra.solve(self.information + inertia, identity, 0.0).nan_to_num(0.0)
        return inverse * (self.model.misfit.shape[1] * self.noise**2 / 2)[:, None, None]

    def precision(self) -> tuple[Tensor, Tensor]:
        """The posterior's `[trial, axis]` precisions, and its `[trial, unknown, axis]` axes.

        Noise in the Jacobian looks like information, so its expected share is taken out.
        """
        jacobian = self.model.jacobian
        spurious = self.jacobian_noise() * (self.batches > 0)[:, None, None]
        rows = self._second_order_root()
        values, axes = algebra.eigh(jacobian.mT @ jacobian + rows.mT @ rows - spurious)
        return 1 + values.clamp_min(0), axes

    def scatter(self) -> Tensor:
        """The `[trial]` variance that noise leaves in the estimate, over the posterior's."""
        precision, axes = self.precision()
        gradient = ((self.jacobian_noise() @ axes * axes).sum(1) / precision).mean(1)
        level = self.noise**2 / (self.around.count + self.within.count).clamp_min(1)
        return level + gradient * self.model.misfit.square().mean(-1)

    def planned(self) -> Self:
        """Take a step, forget what the step has left behind, and draw the next cloud."""
        model, rows, scatter = self.model, self._second_order_root(), self.scatter()
        extended = model.extended(rows, model.centre - self.jacobian_at)
        solver = extended.gauss_newton()
        step = solver.step(solver.damping(self.trust_radius)).nan_to_num(0.0)
        unknowns = step.shape[1]
        near = solver.decrement < unknowns * (PRECISION**2 + 2 * scatter)
        settled = near & (scatter < PRECISION**2) & (self.batches > 1)
        within_cloud = algebra.solve(self.offsets.mT @ self.offsets, step[..., None], 0.0)[..., 0]
        moved = (step * within_cloud).sum(-1).nan_to_num(0.0) * self.offsets.shape[1] / unknowns
        # A step that only follows the noise leaves nothing behind.
        moved = moved * (1 - unknowns * scatter / solver.decrement).nan_to_num(0.0).clamp(0, 1)
        kept, change = (1 + moved) ** -2, model.change(step)
        progress = model.loss < self.milestone - unknowns
        following = replace(
            self,
            model=model.moved(step),
            previous=model,
            around=self.around.carried(change, kept),
            within=self.within.carried(change, kept),
            milestone=model.loss.where(progress, self.milestone),
            waited=(self.waited + 1) * ~progress,
            settled=settled,
        )
        information = self.information * kept.where(~settled, 1)[:, None, None]
        return replace(following, offsets=following._cloud(), information=information)

    def _cloud(self) -> Tensor:
        """`[trial, pair, unknown]` offsets along randomly turned axes of the posterior."""
        precision, axes = self.precision()
        width = (WIDTH_PER_BIAS * self.noise * self.model.misfit.norm(dim=-1)).clamp_min(WIDTH)
        lengths = (width[:, None] / precision.sqrt()).minimum(self.largest_width[:, None])
        # A turn depends on the trial's count of batches alone, and so on no other trial.
        counts, places = self.batches.unique(return_inverse=True)
        streams = (seeds.generator("cloud", n, device=axes.device) for n in counts.tolist())
        normal = torch.stack([algebra.normal_like(self.offsets[0], each) for each in streams])
        turned = torch.linalg.qr(normal).Q[places]
        return math.sqrt(turned.shape[1]) * turned @ (axes * lengths[:, None]).mT


def _level(around: Average, within: Average, noise: Tensor) -> Tensor:
    """The misfit at the centre. The clouds' mean has less noise, but curvature shifts it."""
    gap = (within.mean - around.mean) * (within.count > 0)[:, None]
    chance = noise**2 * (1 / within.count + 1 / around.count)
    share = (1 - chance / gap.square().mean(-1)).nan_to_num(0.0).clamp_min(0)
    return around.mean + share.where(around.count > 0, 1.0)[:, None] * gap
