"""The step: damped Gauss-Newton within a radius, corrected for the curvature that is known."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrace.methods.auto.curvature import Curvature
from torchrace.methods.local import LocalModel

LARGEST_ACCELERATION = 0.5
"""Where the acceleration exceeds this share of the step, second order is not enough either."""


class TrustedStep(NamedTuple):
    offset: Tensor  # [trial, unknown]
    gain: Tensor  # [trial], the expected fall of the loss
    decrement: Tensor  # [trial], the same without a trust radius
    first_order_decrement: Tensor  # [trial], the same without the curvature too


def best_step(model: LocalModel, curvature: Curvature, radius: Tensor) -> TrustedStep:
    """Minimise |r + J s|² + |u + s|² + sᵀ S s within the `[trial]` radius; then add the geodesic
    acceleration -(JᵀJ + S + I + λ)⁻¹ Jᵀ q(s) (Transtrum and Sethna 2012). q is the `curvature`.
    """
    plain = model.gauss_newton()
    if not curvature.weights.any():
        step = plain.step(plain.damping(radius))
        return TrustedStep(step, model.gain(step), plain.decrement, plain.decrement)
    rows = curvature.hessian_root(model.misfit + model.change(plain.step()))
    second_order = model.extended(rows, torch.zeros_like(model.centre))
    solver = second_order.gauss_newton()
    damping = solver.damping(radius)
    step = solver.step(damping)
    # In a curved valley, a second step undoes what the curvature does to the first.
    acceleration = solver.solve((curvature.change(step)[:, None] @ model.jacobian)[:, 0], damping)
    small = acceleration.norm(dim=-1) < LARGEST_ACCELERATION * step.norm(dim=-1)
    return TrustedStep(
        step + acceleration.where(small[:, None], 0),
        second_order.gain(step),
        solver.decrement,
        plain.decrement,
    )
