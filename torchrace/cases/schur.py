"""The linear fit of all cases together, at the cost of one small system for each.

A case's local coordinates are v = m + d z, where m and d are the centre and the sd of a pooled
one's population, and otherwise 0 and 1. The common unknowns x are the shared coordinates and those
centres. Both x and z are then standard normal. With a case's Hessian in the blocks K (of x), C (of
z and x) and H (of z), eliminating z leaves the Schur complement S = I + Σ (K - Cᵀ H⁻¹ C).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchrace.cases.data import Sharing
from torchrace.methods import algebra


@dataclass(frozen=True)
class Point:
    sharing: Sharing
    common: Tensor  # [common]; this is x.
    local: Tensor  # [case, local]; this is v.
    sds: Tensor  # [pooled]

    @cached_property
    def scales(self) -> Tensor:
        """`[local]`; this is d."""
        ones = self.sds.new_ones(self.local.shape[1])
        return ones.index_copy(0, self.sharing.pooled, self.sds)

    @cached_property
    def centring(self) -> Tensor:
        """`[local, common]`, which maps x to m."""
        found = self.sds.new_zeros(self.local.shape[1], len(self.common))
        found[self.sharing.pooled, len(self.sharing.shared) :] = torch.eye(len(self.sds)).to(found)
        return found

    @cached_property
    def standard(self) -> Tensor:
        """`[case, local]`; this is z."""
        return (self.local - self.centring @ self.common) / self.scales

    @property
    def white(self) -> Tensor:
        """`[case, rank]`, in the prior's own order."""
        shared = self.common[: len(self.sharing.shared)].expand(len(self.local), -1)
        order = torch.cat([self.sharing.shared, self.sharing.local]).argsort()
        return torch.cat([shared, self.local], 1)[:, order]

    def moved(self, common: Tensor, standard: Tensor) -> "Point":
        """By these changes of x and z."""
        local = self.local + self.centring @ common + self.scales * standard
        return Point(self.sharing, self.common + common, local, self.sds)


class Quadratic(NamedTuple):
    """Each case's weighted data, near a point."""

    gram: Tensor  # [case, rank, rank]; this is JᵀJ.
    gradient: Tensor  # [case, rank]; this is Jᵀr.


@dataclass(frozen=True)
class Elimination:
    """At fixed x a case's best step is `alone`, and a step of x adds `response` times that."""

    point: Point
    hessian: Tensor  # [case, local, local]; this is H.
    inverse: Tensor  # [case, local, local]
    gradient: Tensor  # [case, local]
    alone: Tensor  # [case, local]
    response: Tensor  # [case, local, common]; this is -H⁻¹ C.
    informations: Tensor  # [case, common, common]; these are the terms of S.
    scores: Tensor  # [case, common]; these are the terms of the gradient by x.

    @classmethod
    def of(cls, data: Quadratic, point: Point) -> "Elimination":
        sharing, scales = point.sharing, point.scales
        local, common = sharing.local, torch.cat([sharing.shared, sharing.local[sharing.pooled]])
        rows = data.gram[:, local] * scales[:, None]
        hessian, cross = rows[..., local] * scales + scales.diag().sign(), rows[..., common]
        inverse = torch.linalg.inv_ex(hessian).inverse
        gradient, response = data.gradient[:, local] * scales + point.standard, -inverse @ cross
        informations = data.gram[:, common][..., common] + cross.mT @ response
        scores = data.gradient[:, common] + algebra.applied(response.mT, gradient)
        alone = -algebra.applied(inverse, gradient)
        # For a centre, those differences cancel where data are precise. Its C is (H - I) / d.
        first, pooled, sds = len(sharing.shared), sharing.pooled, point.sds
        response[..., first:] = (inverse - scales.diag().sign())[..., pooled] / sds
        informations[:, first:] = -response[:, pooled] / sds[:, None]
        informations[..., first:] = informations[:, first:].mT.clone()
        scores[:, first:] = -(point.standard + alone)[:, pooled] / sds
        return cls(point, hessian, inverse, gradient, alone, response, informations, scores)

    @cached_property
    def schur(self) -> Tensor:
        return self.informations.sum(0) + algebra.identity_like(self.informations)

    @cached_property
    def covariance(self) -> Tensor:
        """`[common, common]`."""
        found: Tensor = torch.linalg.inv_ex(self.schur).inverse
        return found

    @property
    def common_gradient(self) -> Tensor:
        return self.scores.sum(0) + self.point.common

    @cached_property
    def step(self) -> Tensor:
        """Of x, to the best fit."""
        return -self.covariance @ self.common_gradient

    @cached_property
    def best(self) -> Point:
        return self.point.moved(self.step, self.alone + self.response @ self.step)

    @property
    def decrements(self) -> tuple[Tensor, Tensor]:
        """The fall of the loss that x can bring, and the `[case]` one that each z can by itself."""
        return -self.step @ self.common_gradient, -(self.alone * self.gradient).sum(1)

    @property
    def coupling(self) -> Tensor:
        """`[case, local, common]`: how v follows x."""
        return self.point.scales[:, None] * self.response + self.point.centring

    @property
    def conditional(self) -> Tensor:
        """The `[case, local, local]` covariance of v at fixed x."""
        return self.inverse * self.point.scales * self.point.scales[:, None]

    @property
    def determined(self) -> Tensor:
        """`[case, pooled]`: the share of the variance of z that the data have removed."""
        through = (self.response @ self.covariance * self.response).sum(-1)
        return 1 - (self.inverse.diagonal(0, 1, 2) + through)[:, self.point.sharing.pooled]

    def leverages(self, jacobian: Tensor) -> Tensor:
        """The `[case, data]` diagonal of the hat matrix, for the weighted Jacobian."""
        sharing = self.point.sharing
        local, common = jacobian[..., sharing.local], jacobian[..., sharing.local] @ self.coupling
        common[..., : len(sharing.shared)] += jacobian[..., sharing.shared]
        parts = (local, self.conditional), (common, self.covariance)
        return torch.stack([(rows @ spread * rows).sum(-1) for rows, spread in parts]).sum(0)

    @property
    def deviance(self) -> Tensor:
        """-2 log of the evidence for the populations' sds, but for a term that is free of them."""
        common, local = self.decrements
        prior = self.point.standard.square().sum() + self.point.common.square().sum()
        return prior - common - local.sum() + self.hessian.logdet().sum() + self.schur.logdet()
