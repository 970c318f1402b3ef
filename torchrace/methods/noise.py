"""Noise of unknown size. Misfits are then whitened by a nominal one, and weighed by their own."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.methods import likelihoods
from torchrace.methods.likelihoods import STUDENT_FREEDOM, STUDENT_INFORMATION
from torchrace.methods.local import LocalModel

LARGEST_WEIGHT = 1e9
"""Data without any noise still have their rounding, so no weight is larger than this."""
NOISE_ITERATIONS = 4
"""The noise and the fit are estimated in turn, and each turn changes far less than the last."""
SLOW_ITERATIONS = 30
"""Heavy tails and limits are estimated by expectation-maximisation, which takes so many."""
LEAST_FREEDOM = 0.5
"""This keeps the estimate finite. With so few degrees of freedom it is unreliable anyway."""
LEAST_INFORMATION = 1e-12
"""A limit that is met by far says nothing, but its weight has to stay positive."""


@dataclass(frozen=True)
class Weighting:
    """The map from nominal misfits r to w (r + offsets), whose errors have unit variance."""

    weights: Tensor  # [data]
    freedom: float  # The noise's estimate has so many degrees of freedom; infinite if it is given.
    scales: Tensor  # [data]; this is the estimated noise over the nominal one.
    offsets: Tensor

    @classmethod
    def plain(cls, weights: Tensor, freedom: float = math.inf) -> Self:
        return cls(weights, freedom, 1 / weights, torch.zeros_like(weights))

    def __call__(self, misfits: Tensor) -> Tensor:
        return (misfits + self.offsets).mul_(self.weights)

    def applied(self, model: LocalModel) -> LocalModel:
        if not self.offsets.any() and (self.weights == 1).all():
            return model  # A Jacobian of a million rows is not worth copying.
        return replace(model, misfit=model.misfit + self.offsets).scaled(self.weights)

    def times(self, factors: Tensor, freedom: float = math.inf) -> Self:
        """For noise that is smaller by these `[data]` factors, known with that freedom."""
        weights, scales = self.weights * factors, self.scales / factors
        return replace(self, weights=weights, scales=scales, freedom=min(self.freedom, freedom))


@dataclass(frozen=True)
class NoiseGroups:
    """Each group's sd has Jeffreys' prior, so its share of the loss is count × log(squares)."""

    members: Tensor  # [group, data]: 1 where an observation's noise is that group's unknown one
    floors: Tensor | None = None  # [group]; it is 1 where model error adds to noise that is given.
    spreads: Tensor | None = None  # [group]; this is the data's own spread, 1 unless it is given.
    heavy: Tensor | None = None  # [data]; these errors follow Student's t.
    # [2, data]; where only limits are known, the misfit plus noise lies between these. NaN else.
    limits: Tensor | None = None

    @property
    def counts(self) -> Tensor:
        return self.members.sum(1)

    @property
    def noise_is_given(self) -> bool:
        """Whether only model error is estimated, so that a nominal RMSE has a meaning."""
        return self.floors is not None and bool(self.floors.all())

    @property
    def gaussian(self) -> bool:
        return self.heavy is None and self.limits is None

    def _on(self, like: Tensor) -> Self:
        same = self.members.device == like.device
        return self if same else trialwise.moved(self, like.device)

    def variances(self, misfit: Tensor) -> Tensor:
        """`[..., data]` -> the `[..., group]` squared scales, as a search takes them."""
        own = self._on(misfit)
        squares, counts = own._beyond_limits(misfit).square(), own.counts
        if own.limits is not None:
            counts = own.members @ own.limits[0].isnan().double()
        variances = own._floored(squares @ own.members.mT / counts)
        for _ in range(SLOW_ITERATIONS * (own.heavy is not None)):
            shares = own._tail_weights(squares / own.spread(variances))
            variances = own._floored((shares * squares) @ own.members.mT / counts)
        return variances

    def _floored(self, variances: Tensor) -> Tensor:
        variances = variances.clamp(LARGEST_WEIGHT**-2, LARGEST_WEIGHT**2)
        return variances if self.floors is None else variances.maximum(self.floors)

    def _beyond_limits(self, misfit: Tensor) -> Tensor:
        if self.limits is None:
            return misfit
        return misfit - misfit.clamp(*self.limits).where(~self.limits[0].isnan(), 0)

    def _tail_weights(self, squares: Tensor) -> Tensor:
        """(ν + 1) / (ν + z²), with which least squares has the gradient of Student's t."""
        if self.heavy is None:
            return torch.ones_like(squares)
        return ((STUDENT_FREEDOM + 1) / (STUDENT_FREEDOM + squares)).where(self.heavy, 1)

    def spread(self, values: Tensor) -> Tensor:
        """`[..., group]` -> `[..., data]`, with one where the noise is known."""
        members = self.members.to(values.device)
        return values @ members + (1 - members.sum(0))

    def weights(self, misfit: Tensor) -> Tensor:
        """The `[..., data]` factors that give each group a mean square of one.

        A limit counts less and less, the further within it the model is.
        """
        own = self._on(misfit)
        weights = own.spread(own.variances(misfit).rsqrt().nan_to_num(1.0))
        if own.gaussian:
            return weights
        beyond = own._beyond_limits(misfit)
        counted = (1 + (weights * beyond).abs()) / (1 + (weights * misfit).abs())
        fading = counted.where(beyond != 0, counted**3).clamp_min(math.sqrt(LEAST_INFORMATION))
        return weights * (fading * own._tail_weights((weights * beyond) ** 2)).sqrt().nan_to_num(1)

    def estimated(self, model: LocalModel) -> Weighting:
        """From the residuals of one trial's best fit, and the degrees of freedom that it leaves."""
        own, misfit = self._on(model.misfit), model.misfit
        variances = own.variances(misfit).nan_to_num(1.0)
        for _ in range(NOISE_ITERATIONS if own.gaussian else SLOW_ITERATIONS):
            weighting, _ = own._expanded(misfit, variances)
            fit = weighting.applied(model).gauss_newton()
            misfit = fit.misfit / weighting.weights - weighting.offsets
            freedom = (own.members @ (1 - fit.influence.square().sum(1))).clamp_min(LEAST_FREEDOM)
            variances = own._floored(own.members @ own._expanded(misfit, variances)[1] / freedom)
        weighting = own._expanded(misfit, variances)[0]
        if own.heavy is not None:
            worth = torch.where(own.heavy, math.sqrt(STUDENT_INFORMATION), 1.0)
            weighting = replace(weighting, weights=weighting.weights * worth)
        if own.limits is not None:
            freedom = (freedom - own.members @ (~own.limits[0].isnan()).double()).clamp_min(1)
        if own.floors is not None:  # The given part of the noise is no estimate.
            freedom = freedom / (1 - own.floors / variances).square()
        return replace(weighting, freedom=float(freedom.min()))

    def _expanded(self, misfit: Tensor, variances: Tensor) -> tuple[Weighting, Tensor]:
        """Least squares with the likelihood's gradient here, and the `[data]` expected squares.

        For a limit, that is Newton's method on -log P, whose curvature is 1 - var(noise | limits).
        """
        scales = self.spread(variances).sqrt()
        shares = self._tail_weights((misfit / scales).square())
        squares, offsets = shares * misfit.square(), torch.zeros_like(misfit)
        if self.limits is not None:
            seen = self.limits[0].isnan()
            mean, mean_square = likelihoods.truncated(*((self.limits - misfit) / scales))
            information = (1 - mean_square + mean.square()).clamp(LEAST_INFORMATION, 1)
            offsets = offsets.where(seen, -mean * scales / information - misfit)
            shares = shares.where(seen, information)
            squares = squares.where(seen, mean_square * scales.square())
        return Weighting(shares.sqrt() / scales, math.inf, scales, offsets), squares

    def loss(self, point: Tensor, misfit: Tensor) -> Tensor:
        """Like `local.loss`, but for a constant. Differences do not depend on the weights."""
        own = self._on(misfit)
        scales = own.spread(own.variances(misfit).sqrt().nan_to_num(1.0))
        scaled, volumes = misfit / scales, 2 * scales.log()
        if own.heavy is not None:
            scaled = likelihoods.student(scaled).where(own.heavy, scaled)
        terms = scaled.square() + volumes
        if own.limits is not None:
            within = likelihoods.log_probability(*((end - misfit) / scales for end in own.limits))
            terms = terms.where(own.limits[0].isnan(), -2 * within)
        return terms.sum(-1) + point.square().sum(-1)
