"""Curvature for free, from the runs that the steps have paid for."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.methods import algebra
from torchrace.methods.local import NOISE_BOUND, LocalModel

REMEMBERED_RUNS = 12
"""So many runs are kept, since older ones lie too far back to help."""
MOST_NUMBERS, FEWEST_REMEMBERED = 2**21, 2
"""Of a million outputs fewer runs are kept, since each step makes several copies of them."""
THIRD_ORDER = 0.1
"""At the trust radius, third-order terms are taken to be this share of the second-order ones."""


class Curvature(NamedTuple):
    """The misfit's second-order term, q(s) = Σₖ wₖ (aₖ · s)² (Schnabel and Frank 1984)."""

    axes: Tensor  # [trial, k, unknown]
    weights: Tensor  # [trial, k, data]

    def change(self, step: Tensor) -> Tensor:
        """`[trial, unknown]` -> `[trial, data]`."""
        return ((step[:, None] @ self.axes.mT).square() @ self.weights)[:, 0]

    def jacobian(self, step: Tensor) -> Tensor:
        """The `[trial, data, unknown]` Jacobian of `change`."""
        return 2 * self.weights.mT @ (self.axes @ step[..., None] * self.axes)

    def hessian_root(self, misfit: Tensor) -> Tensor:
        """A `[trial, k, unknown]` root of the convex part of S = Σᵢ rᵢ ∇²rᵢ.

        Gauss-Newton steps leave it out, and so overshoot where the fit is poor.
        """
        basis, factor = torch.linalg.qr(self.axes.mT)
        hessian = 2 * factor @ (self.weights @ misfit[..., None] * factor.mT)
        values, vectors = algebra.eigh(hessian)
        return values.clamp_min(0).sqrt()[..., None] * (basis @ vectors).mT


@dataclass
class History:
    """The latest runs of a search."""

    points: Tensor  # [trial, run, unknown]
    misfits: Tensor  # [trial, run, data]; NaN where there is none

    @classmethod
    def empty(cls, model: LocalModel) -> Self:
        runs = min(REMEMBERED_RUNS, max(FEWEST_REMEMBERED, MOST_NUMBERS // model.misfit.shape[1]))
        points = model.centre[:, None].repeat(1, runs, 1)
        return cls(points, torch.full_like(model.misfit, math.nan)[:, None].repeat(1, runs, 1))

    def extended(self, point: Tensor, misfit: Tensor, chosen: Tensor) -> Self:
        points = torch.cat([self.points[:, 1:], point[:, None]], 1)
        misfits = torch.cat([self.misfits[:, 1:], misfit[:, None]], 1)
        return trialwise.where(chosen, type(self)(points, misfits), self)

    def curvature(
        self, anchor: LocalModel, centre: Tensor, radius: Tensor, noise: Tensor
    ) -> Curvature:
        """The least curvature that explains the runs' departures from the `anchor`'s plane.

        A run is believed less the farther it lies from the `[trial, unknown]` centre.
        """
        offsets = self.points - anchor.centre[:, None]
        departures = self.misfits - anchor.misfit[:, None] - offsets @ anchor.jacobian.mT
        lengths = offsets.norm(dim=-1, keepdim=True)
        usable = (algebra.rms(departures) > NOISE_BOUND * noise[:, None])[..., None] & (lengths > 0)
        axes = (offsets / lengths).where(usable, 0)
        if not usable.any():
            return Curvature(axes, torch.zeros_like(departures))
        distances = (self.points - centre[:, None]).norm(dim=-1, keepdim=True)
        scale = (radius + (centre - anchor.centre).norm(dim=-1))[:, None, None]
        error = (THIRD_ORDER * distances**3 / scale / lengths**2).where(usable, 1)[..., 0]
        kernel = (axes @ axes.mT).square()
        weights = algebra.solve(
            kernel, (departures / lengths**2).where(usable, 0), error.square().clamp(1e-12, 1e30)
        )
        return Curvature(axes, weights.nan_to_num(0.0, 0.0, 0.0))
