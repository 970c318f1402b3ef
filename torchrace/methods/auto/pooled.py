"""Settle on a noisy model: regression over clouds of about the posterior's own width.

A batch is pairs of opposite points, whose differences are free of curvature. Batches near the
centre are pooled, so the noise averages out.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.methods import algebra
from torchrace.methods.local import TWIN, LocalModel, loss

FEWEST_PAIRS = 4
WIDTH = 2.0  # of a cloud in standard errors, unless a large misfit asks for more
REACH = 1.0  # the same in prior standard deviations, unless curvature asks for less
BEND = 0.5  # the curvature that is tolerated, as a share of what the slopes do
PRECISION = 0.25  # the estimate's own scatter at the end, in standard errors
WIDTH_PER_TILT = 0.6
SPOILED = 0.5  # a cloud that has to shrink by more than this was too wide to learn from
PATIENCE = 25  # batches without progress, after which more will not help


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
    previous: LocalModel  # before the last step, to go back to
    information: Tensor  # [trial, unknown, unknown], the sum of the pairs' squared offsets
    slopes_at: Tensor  # [trial, unknown], the mean centre of those pairs
    stiffening: Tensor  # [trial, unknown, unknown], the curvature that a lasting misfit adds
    around: Average  # of the clouds
    within: Average  # of the runs at the centre
    offsets: Tensor  # [trial, pair, unknown]
    # [trial]
    noise: Tensor  # the RMS noise of one run
    gain: Tensor  # that the last step should bring
    batches: Tensor
    reach: Tensor
    radius: Tensor
    milestone: Tensor  # the loss at the last progress
    waited: Tensor  # batches since then
    resting: Tensor  # the last batch gave no ground for a step
    settled: Tensor

    @classmethod
    def start(cls, model: LocalModel, noise: Tensor, generator: torch.Generator) -> Self:
        """`model`'s slopes only shape the first cloud."""
        (trials, unknowns), zeros = model.centre.shape, torch.zeros_like(noise)
        empty = Average(torch.zeros_like(model.misfit), zeros)
        state = cls(
            model,
            model,
            noise.new_zeros(trials, unknowns, unknowns),
            model.centre,
            noise.new_zeros(trials, unknowns, unknowns),
            empty,
            empty,
            noise.new_zeros(trials, unknowns * math.ceil(FEWEST_PAIRS / unknowns), unknowns),
            noise,
            gain=zeros,
            batches=zeros,
            reach=zeros + REACH / 3,
            radius=zeros + math.sqrt(unknowns) * 0.3,
            milestone=zeros + math.inf,
            waited=zeros,
            resting=zeros != 0,
            settled=zeros != 0,
        )
        return replace(state, offsets=state._cloud(generator))

    def points(self) -> Tensor:
        """`[trial, 1 + 2 pair, unknown]`: the centre's twin, then both sides of the pairs."""
        offsets = torch.cat([TWIN * self.offsets[:, :1], self.offsets, -self.offsets], 1)
        return self.model.centre[:, None] + offsets

    @property
    def stuck(self) -> Tensor:
        return self.waited >= PATIENCE

    def scaled(self, factor: Tensor) -> Self:
        """With each `[trial, data]` misfit in other units."""
        size = algebra.rms(factor)
        return replace(
            self,
            model=self.model.scaled(factor),
            previous=self.previous.scaled(factor),
            stiffening=self.stiffening * size[:, None, None] ** 2,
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
        variance = variance + ((measured - variance) / (self.batches + 1).clamp(max=8)).nan_to_num()
        noise = variance.sqrt()

        # Wide clouds weigh most in a regression, so they have to be forgotten as the clouds narrow.
        shrink = self._shrink(centres.nanmean(1), odd, even, noise)
        jacobian, information = self._regressed(odd)
        around, within = (
            self.around.including(torch.cat([even, even], 1)),
            self.within.including(centres),
        )
        level = _level(around, within, noise)
        learned = replace(
            self,
            model=LocalModel(self.model.centre, level, jacobian),
            information=information * shrink.clamp(max=1)[:, None, None] ** 4,
            around=around.carried(0 * check.nan_to_num(), shrink.clamp(max=1) ** 4),
            within=within,
            slopes_at=self._mean_centre(information),
            stiffening=self._stiffening(level, jacobian, even),
            noise=noise,
            batches=self.batches + 1,
            reach=(self.offsets_reach * shrink)
            .where(shrink < 1, self.reach * shrink)
            .clamp(1e-9, REACH),
        )
        # A cloud that was far too wide says nothing of the slopes.
        spoiled = shrink < SPOILED
        narrowed = replace(
            self, within=within, noise=noise, batches=learned.batches, reach=learned.reach
        )
        narrowed.model = replace(
            self.model, misfit=within.mean.where(within.count[:, None] > 0, self.model.misfit)
        )
        judged = trialwise.where(spoiled, narrowed, learned)._judged(centres.nanmean(1))
        return replace(judged, resting=judged.resting | spoiled)

    @property
    def offsets_reach(self) -> Tensor:
        """The cloud's standard deviation in its widest direction."""
        return torch.linalg.matrix_norm(self.offsets, 2) / math.sqrt(self.offsets.shape[1])

    def _shrink(self, centre: Tensor, odd: Tensor, even: Tensor, noise: Tensor) -> Tensor:
        """The factor for the cloud's reach, from how far the model bends across it."""
        chance = noise**2 * (1 + 3 * math.sqrt(2 / odd.shape[-1]))
        bend = ((even - centre[:, None]).square().nanmean((1, 2)) - chance).clamp_min(0).sqrt()
        sloped = (odd.square().sum(-1) + self.offsets.square().sum(-1)).nanmean(1) / odd.shape[-1]
        room = (BEND * sloped.sqrt() / bend).nan_to_num(1.0)
        # Each change costs what has been pooled, so a cloud that is about right stays as it is.
        shrink = room.clamp_min(0.2).where(room < 0.8, (room / 1.5).clamp(1, 1.3))
        return shrink.where(algebra.finite_rows(odd).double().mean(1) > 0.3, 0.5)

    def _regressed(self, odd: Tensor) -> tuple[Tensor, Tensor]:
        """Recursive least squares: the slopes, and the information behind them."""
        offsets = self.offsets * algebra.finite_rows(odd)[..., None]
        information = self.information + offsets.mT @ offsets
        errors = (odd - offsets @ self.model.jacobian.mT).nan_to_num(0.0)
        inertia = 1e-6 * self.offsets.mT @ self.offsets  # for directions whose pairs all failed
        update = algebra.solve(information + inertia, offsets.mT @ errors, 0.0)
        return self.model.jacobian + update.mT.nan_to_num(0.0), information

    def _mean_centre(self, information: Tensor) -> Tensor:
        share = algebra.solve(information, self.offsets.mT @ self.offsets, 0.0).diagonal(0, 1, 2)
        return self.slopes_at.lerp(self.model.centre, share.mean(1, keepdim=True).nan_to_num(1.0))

    def _stiffening(self, level: Tensor, jacobian: Tensor, even: Tensor) -> Tensor:
        """Each pair shows the loss's curvature along itself; correct the estimate toward that."""
        model = LocalModel(self.model.centre, level, jacobian)
        lasting = level + model.change(model.bowl().step())
        shown = 2 * ((even - level[:, None]) @ lasting[..., None])[..., 0]
        errors = (shown - (self.offsets @ self.stiffening * self.offsets).sum(-1)).nan_to_num(0.0)
        duals = torch.linalg.pinv(self.offsets)
        repeats = self.offsets.shape[1] / self.offsets.shape[2]
        return self.stiffening + 0.7 * repeats * (duals * errors[:, None]) @ duals.mT

    def _stiff_rows(self) -> Tensor:
        """A `[trial, unknown, unknown]` root of the stiffening, without what would soften."""
        values, vectors = torch.linalg.eigh(self.stiffening.nan_to_num(0.0, 0.0, 0.0))
        return values.clamp_min(0).sqrt()[..., None] * vectors.mT

    def _judged(self, centre: Tensor) -> Self:
        """Go back if the last step clearly raised the loss."""
        step = self.model.centre - self.previous.centre
        chance = (
            6 * self.noise * self.previous.misfit.norm(dim=-1)
            + 4 * self.noise**2 * math.sqrt(centre.shape[-1])
            + 0.1
        )
        bias = self.noise**2 * centre.shape[-1] / 2
        achieved = (self.previous.loss + bias - loss(self.model.centre, centre)).nan_to_num(
            -math.inf
        )
        expected, length = self.gain, step.norm(dim=-1)
        failed = (achieved < -chance) & (length > 0)
        failed &= self.previous.length(step) > 0.5
        poor = (achieved + chance < 0.25 * expected) & (expected > chance)
        radius = self.radius.maximum(2 * length).where(~(poor | failed) | (length == 0), length / 3)
        nothing = self.within.carried(
            self.previous.misfit - self.within.mean, 1 / self.within.count.clamp_min(1)
        )
        back = replace(
            self,
            model=self.previous,
            slopes_at=self.previous.centre,
            information=self.information * 1e-2,
            around=replace(nothing, count=0 * nothing.count),
            within=nothing,
        )
        return replace(
            trialwise.where(failed, back, self), radius=radius, resting=torch.zeros_like(failed)
        )

    def blur(self) -> Tensor:
        """The `[trial, unknown, unknown]` covariance of each row of the slopes."""
        inertia = 1e-6 * self.offsets.mT @ self.offsets
        identity = algebra.identity_like(inertia).expand_as(inertia)
        inverse = algebra.solve(self.information + inertia, identity, 0.0).nan_to_num(0.0)
        return inverse * (self.noise**2 / 2)[:, None, None]

    def precision(self) -> tuple[Tensor, Tensor]:
        """The posterior's `[trial, axis]` precisions, and its `[trial, unknown, axis]` axes.

        Noise in the slopes looks like information, so its expected share is taken out.
        """
        jacobian = self.model.jacobian
        blur = self.blur() * (jacobian.shape[1] * (self.batches > 0))[:, None, None]
        rows = self._stiff_rows()
        values, axes = torch.linalg.eigh(
            (jacobian.mT @ jacobian + rows.mT @ rows - blur).nan_to_num(0.0, 0.0, 0.0)
        )
        return 1 + values.clamp_min(0), axes

    def scatter(self) -> Tensor:
        """The `[trial]` variance that noise leaves in the estimate, over the posterior's."""
        precision, axes = self.precision()
        tilt = ((self.blur() @ axes * axes).sum(1) / precision).mean(1)
        level = self.noise**2 / (self.around.count + self.within.count).clamp_min(1)
        return level + tilt * self.model.misfit.square().sum(-1)

    def planned(self, generator: torch.Generator) -> Self:
        """Step, forget what the step has left behind, and draw the next cloud."""
        model, rows, scatter = self.model, self._stiff_rows(), self.scatter()
        stiffened = model.extended(rows, model.centre - self.slopes_at)
        bowl = stiffened.bowl()
        step = bowl.step(bowl.damping(self.radius)).nan_to_num(0.0) * ~self.resting[:, None]
        unknowns = step.shape[1]
        gain = stiffened.gain(step)
        # At a large misfit the depth may be overrated, and then failed steps tell the truth.
        near = bowl.depth.minimum(30 * gain) < unknowns * (PRECISION**2 + 2 * scatter)
        settled = (
            near
            & (scatter < PRECISION**2 * min(1, unknowns / 3))
            & (self.batches > 1)
            & ~self.resting
        )
        within_cloud = algebra.solve(self.offsets.mT @ self.offsets, step[..., None], 0.0)[..., 0]
        moved = (step * within_cloud).sum(-1).nan_to_num(0.0) * self.offsets.shape[1] / unknowns
        # A step that only follows the noise leaves nothing behind.
        moved = moved * (1 - unknowns * scatter / bowl.depth).nan_to_num(0.0).clamp(0.1, 1)
        kept, change = (1 + moved) ** -2, model.change(step)
        progress = model.loss < self.milestone - unknowns
        following = replace(
            self,
            model=LocalModel(model.centre + step, model.misfit + change, model.jacobian),
            previous=model,
            gain=gain,
            around=self.around.carried(change, kept),
            within=self.within.carried(change, kept),
            milestone=model.loss.where(progress, self.milestone),
            waited=(self.waited + 1) * ~progress,
            settled=settled,
        )
        information = self.information * kept.where(~settled, 1)[:, None, None]
        return replace(following, offsets=following._cloud(generator), information=information)

    def _cloud(self, generator: torch.Generator) -> Tensor:
        """`[trial, pair, unknown]` offsets along randomly turned axes of the posterior."""
        precision, axes = self.precision()
        # Noise in the slopes tilts the loss in proportion to the misfit, and less in a wide cloud.
        width = (WIDTH_PER_TILT * self.noise * self.model.misfit.norm(dim=-1)).clamp_min(WIDTH)
        lengths = (width[:, None] / precision.sqrt()).minimum(self.reach[:, None])
        turned = torch.linalg.qr(algebra.normal_like(self.offsets, generator)).Q
        return math.sqrt(turned.shape[1]) * turned @ (axes * lengths[:, None]).mT


def _level(around: Average, within: Average, noise: Tensor) -> Tensor:
    """The misfit at the centre. The clouds' mean has less noise, but curvature shifts it."""
    gap = (within.mean - around.mean) * (within.count > 0)[:, None]
    chance = noise**2 * (1 / within.count + 1 / around.count)
    share = (1 - chance / gap.square().mean(-1)).nan_to_num(0.0).clamp_min(0)
    return around.mean + share.where(around.count > 0, 1.0)[:, None] * gap
