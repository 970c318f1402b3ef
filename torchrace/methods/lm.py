"""Levenberg-Marquardt: the derivative-based baseline."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrace import seeds
from torchrace.methods import algebra
from torchrace.methods.base import DerivativeMethod, Oracle, State, Task

SMALLEST_STEP = 1e-14  # relative to the point; below this, rounding decides
SMALLEST_GAIN = 1e-13  # the predicted share of the loss
DAMPING_RANGE = (1e-8, 1e300)  # of the damping's square root: from Gauss-Newton past any Jacobian


class _SinglePoint(DerivativeMethod):
    name = "lm"

    def members(self, unknowns: int, data: int) -> int:
        """What a full iteration costs: a Jacobian and a step."""
        return unknowns + 1

    def init(self, task: Task, generator: torch.Generator) -> State:
        return {"point": seeds.normal((task.trials, task.unknowns), generator, task.device)}

    def ensemble(self, state: State) -> Tensor:
        return state["point"][:, None]


class LevenbergMarquardt(_SinglePoint):
    """Autograd Jacobians and Nielsen's gain-ratio damping, on a loss that is a function.

    Each trial keeps one initial state. A rejected step reuses its Jacobian and costs one run.
    """

    def step(
        self, state: State, oracle: Oracle, generator: torch.Generator
    ) -> tuple[State, Tensor]:
        point = state["point"]
        if "draws" not in state:
            draws, ones = oracle.draw(len(point), generator), torch.ones_like(point[:, 0])
            state = state | {"draws": draws, "damping": ones, "growth": 2 * ones, "moved": ones > 0}
            misfit, jacobian = oracle.linearise(point, draws)
        else:
            misfit, jacobian = state["misfit"].clone(), state["jacobian"].clone()
            if len(moved := state["moved"].nonzero()[:, 0]):
                misfit[moved], jacobian[moved] = oracle.linearise(
                    point[moved], state["draws"][moved]
                )
        usable = algebra.finite_rows(misfit) & algebra.finite_rows(jacobian.flatten(1))

        step = damped_step(point, misfit, jacobian, state["damping"]).where(usable[:, None], 0)
        loss = _loss(misfit, point)
        predicted = loss - _loss(misfit + (jacobian @ step[..., None])[..., 0], point + step)
        achieved = loss - _loss(oracle.misfits(point + step, state["draws"]), point + step)
        accepted = achieved > 0
        relief = (1 - (2 * achieved / predicted - 1) ** 3).nan_to_num(1.0).clamp(1 / 3, 2)
        damping = state["damping"] * relief.where(accepted, state["growth"]).sqrt()
        negligible = step.norm(dim=1) <= SMALLEST_STEP * (1 + point.norm(dim=1))
        converged = predicted.abs() <= SMALLEST_GAIN * loss
        largest = jacobian.abs().amax((1, 2), keepdim=True).clamp_min(1e-300)
        following = state | {
            "point": torch.where(accepted[:, None], point + step, point),
            "misfit": misfit,
            "jacobian": jacobian,
            "jacobian_norm": torch.linalg.matrix_norm(jacobian / largest) * largest[:, 0, 0],
            "damping": damping.clamp(*DAMPING_RANGE),
            "growth": torch.where(accepted, 2.0, 2 * state["growth"]),
            "moved": accepted,
            "stalled": negligible | converged | (damping > DAMPING_RANGE[1]),
            "diverged": ~usable,
        }
        return following, 1 + state["moved"] * point.shape[1]


def _loss(misfit: Tensor, point: Tensor) -> Tensor:
    return (misfit.square().sum(-1) + point.square().sum(-1)) / 2


def damped_step(point: Tensor, misfit: Tensor, jacobian: Tensor, damping: Tensor) -> Tensor:
    """Minimise |misfit + J step|² + |point + step|² + |damping step|², for `[trial, ...]` inputs.

    QR of the stacked system avoids JᵀJ, whose condition number is the square of a chaotic J's.
    """
    weight = torch.hypot(torch.ones_like(damping), damping)[:, None, None]
    matrix = torch.cat([jacobian, weight * algebra.identity_like(jacobian)], 1)
    right = -torch.cat([misfit[..., None], point[..., None] / weight], 1)
    largest = matrix.abs().amax((1, 2), keepdim=True)
    q, r = torch.linalg.qr(matrix / largest)
    step: Tensor = torch.linalg.solve_triangular(r, q.mT @ right, upper=True) / largest
    return step[..., 0].nan_to_num(0.0, 0.0, 0.0)


class MinpackLevenbergMarquardt(_SinglePoint):
    """The paper's variant: finite differences, with a fresh initial state at every evaluation.

    MINPACK owns the loop, so trials run one by one, and a whole solve is one iteration of the race.
    """

    def step(
        self, state: State, oracle: Oracle, generator: torch.Generator
    ) -> tuple[State, Tensor]:
        solves = [_Solve(start, oracle, generator) for start in state["point"]]
        point = torch.stack([solve.run() for solve in solves])
        norms = point.new_tensor([solve.jacobian_norm for solve in solves])
        following = {
            "point": point,
            "jacobian_norm": norms,
            "stalled": norms.isfinite(),
            "diverged": ~norms.isfinite(),
        }
        return following, torch.tensor([solve.runs for solve in solves], device=point.device)


class _Solve:
    def __init__(self, start: Tensor, oracle: Oracle, generator: torch.Generator) -> None:
        self.start, self.oracle, self.generator = start, oracle, generator
        self.runs, self.jacobian_norm = 0, float("nan")
        self.seen: dict[bytes, NDArray[Any]] = {}

    def residuals(self, points: NDArray[Any]) -> NDArray[Any]:
        self.runs += len(points)
        draws = self.oracle.draw(len(points), self.generator)
        misfits = self.oracle.misfits(self.start.new_tensor(points), draws)
        return np.concatenate([misfits.cpu().numpy(), points], 1)

    def residual(self, point: NDArray[Any]) -> NDArray[Any]:
        self.seen[point.tobytes()] = residual = self.residuals(point[None])[0]
        return residual

    def jacobian(self, point: NDArray[Any]) -> NDArray[Any]:
        """Forward differences as MINPACK takes them, but with all columns in one batch."""
        base = self.seen[point.tobytes()] if point.tobytes() in self.seen else self.residual(point)
        steps = np.sqrt(algebra.EPSILON) * np.maximum(1, np.abs(point))
        jacobian: NDArray[Any] = (self.residuals(point + np.diag(steps)) - base).T / steps
        self.jacobian_norm = float(np.linalg.norm(jacobian))
        if not np.isfinite(self.jacobian_norm):
            raise FloatingPointError
        return jacobian

    def run(self) -> Tensor:
        from scipy.optimize import least_squares

        start, tolerances = self.start.cpu().numpy(), dict.fromkeys(("ftol", "xtol", "gtol"), 1e-8)
        try:
            with np.errstate(all="ignore"):
                found = least_squares(
                    self.residual, start, self.jacobian, method="lm", **tolerances
                )
        except (FloatingPointError, ValueError):
            values: list[Any] = [self.jacobian_norm, *self.seen.values()]
            if all(np.isfinite(value).all() for value in values):
                raise  # not a blow-up, so a fault of the model's
            return self.start
        return self.start.new_tensor(found.x)
