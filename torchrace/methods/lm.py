"""Levenberg-Marquardt: the derivative-based baseline."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrace import seeds
from torchrace.methods import algebra
from torchrace.methods.base import DerivativeMethod, Oracle, Task
from torchrace.methods.local import LocalModel, differenced, loss

SMALLEST_STEP = 1e-14
"""In a step that is shorter than this share of the point, rounding decides."""
SMALLEST_GAIN = 1e-13
"""A predicted gain below this share of the loss is rounding too."""
DAMPING_RANGE = (1e-8, 1e300)
"""The damping's square root ranges from a plain Gauss-Newton step to beyond any Jacobian's norm."""


@dataclass
class LmState:
    """All but the point come with the first step."""

    point: Tensor  # [trial, unknown]
    draws: Tensor | None = None  # [trial, k], the trial's one initial state
    misfit: Tensor | None = None  # [trial, data], at the last linearisation
    jacobian: Tensor | None = None  # [trial, data, unknown]
    linearised_at: Tensor | None = None  # [trial, unknown]
    # [trial]
    jacobian_norm: Tensor | None = None
    damping: Tensor | None = None  # This is √λ.
    growth: Tensor | None = None  # The next rejected step multiplies λ by this.
    moved: Tensor | None = None  # The last step was accepted.
    stalled: Tensor | None = None
    diverged: Tensor | None = None


@dataclass(kw_only=True)
class Lm(DerivativeMethod[LmState]):
    colour, state_type = "#777777", LmState

    jacobian: Literal["autograd", "finite-difference"] = "autograd"

    def members(self, unknowns: int, data: int) -> int:
        """What a full iteration costs: a Jacobian and a step."""
        return unknowns + 1

    def init(self, task: Task, generator: torch.Generator) -> LmState:
        draws = seeds.normal((task.trials, task.unknowns), generator, task.device)
        return LmState(task.origin() + task.breadth() * draws)

    def local_model(self, state: LmState) -> LocalModel | None:
        if state.misfit is None or state.jacobian is None or state.linearised_at is None:
            return None
        return LocalModel(state.linearised_at, state.misfit, state.jacobian)

    def ensemble(self, state: LmState) -> Tensor:
        return state.point[:, None]

    def step(
        self, state: LmState, oracle: Oracle, generator: torch.Generator
    ) -> tuple[LmState, Tensor]:
        variant = _autograd_step if self.jacobian == "autograd" else _minpack_solve
        return variant(state, oracle, generator)


def _linearised(state: LmState, oracle: Oracle, draws: Tensor) -> tuple[Tensor, Tensor]:
    """The misfit and the Jacobian; a trial that has not moved keeps its own."""
    if state.misfit is None or state.jacobian is None or state.moved is None:
        return oracle.linearise(state.point, draws)
    misfit, jacobian = state.misfit.clone(), state.jacobian.clone()
    if len(moved := state.moved.nonzero()[:, 0]):
        misfit[moved], jacobian[moved] = oracle.linearise(state.point[moved], draws[moved])
    return misfit, jacobian


def _autograd_step(
    state: LmState, oracle: Oracle, generator: torch.Generator
) -> tuple[LmState, Tensor]:
    """u ← u - (JᵀJ + I + λ)⁻¹ (Jᵀ r + u); with the gain ratio ρ, λ ← λ max(1/3, 1 - (2ρ - 1)³)
    (Nielsen 1999).

    Each trial keeps one initial state. A rejected step reuses its Jacobian and costs one run.
    """
    point, ones = state.point, torch.ones_like(state.point[:, 0])
    draws = oracle.draw(len(point), generator) if state.draws is None else state.draws
    damping = ones if state.damping is None else state.damping
    growth = 2 * ones if state.growth is None else state.growth
    misfit, jacobian = _linearised(state, oracle, draws)
    usable = algebra.finite_rows(misfit) & algebra.finite_rows(jacobian.flatten(1))

    model = LocalModel(point, misfit, jacobian)
    step = model.damped_step(damping[:, None]).nan_to_num(0.0, 0.0, 0.0) * usable[:, None]
    predicted = model.gain(step)
    achieved = model.loss - loss(point + step, oracle.misfits(point + step, draws))
    accepted = achieved > 0
    relief = (1 - (2 * achieved / predicted - 1) ** 3).nan_to_num(1.0).clamp(1 / 3, 2)
    damping = damping * relief.where(accepted, growth).sqrt()
    negligible = step.norm(dim=1) <= SMALLEST_STEP * (1 + point.norm(dim=1))
    converged = predicted.abs() <= SMALLEST_GAIN * model.loss
    largest = jacobian.abs().amax((1, 2), keepdim=True).clamp_min(1e-300)
    following = LmState(
        torch.where(accepted[:, None], point + step, point),
        draws,
        misfit,
        jacobian,
        point,
        jacobian_norm=torch.linalg.matrix_norm(jacobian / largest) * largest[:, 0, 0],
        damping=damping.clamp(*DAMPING_RANGE),
        growth=torch.where(accepted, 2.0, 2 * growth),
        moved=accepted,
        stalled=negligible | converged | (damping > DAMPING_RANGE[1]),
        diverged=~usable,
    )
    fresh = ones > 0 if state.moved is None else state.moved
    return following, 1 + fresh * point.shape[1]


def by_differences(oracle: Oracle, points: Tensor, misfits: Tensor, draws: Tensor) -> Tensor:
    """Jacobians by MINPACK's forward steps of √ε max(1, |uᵢ|), with a draw for each moved point."""
    offsets = (oracle.epsilon**0.5 * points.abs().clamp_min(1)).diag_embed()
    ahead = oracle.misfits((points[:, None] + offsets).flatten(0, 1), draws)
    return differenced(offsets, ahead.unflatten(0, points.shape) - misfits[:, None])


def _minpack_solve(
    state: LmState, oracle: Oracle, generator: torch.Generator
) -> tuple[LmState, Tensor]:
    """The paper's variant: finite differences, with a fresh initial state at every evaluation.

    MINPACK owns the loop, so trials run one by one, and a whole solve is one iteration of the race.
    """
    solves = [_Solve(start, oracle, generator) for start in state.point]
    point = torch.stack([solve.run() for solve in solves])
    norms = point.new_tensor([solve.jacobian_norm for solve in solves])
    usable = norms.isfinite()
    following = LmState(point, jacobian_norm=norms, stalled=usable, diverged=~usable)
    return following, torch.tensor([solve.runs for solve in solves], device=point.device)


class _Solve:
    def __init__(self, start: Tensor, oracle: Oracle, generator: torch.Generator) -> None:
        self.start, self.oracle, self.generator = start, oracle, generator
        self.runs, self.jacobian_norm = 0, float("nan")
        self.seen: dict[bytes, NDArray[Any]] = {}

    def residual(self, point: NDArray[Any]) -> NDArray[Any]:
        self.runs += 1
        draw = self.oracle.draw(1, self.generator)
        misfit = self.oracle.misfits(self.start.new_tensor(point[None]), draw)[0]
        self.seen[point.tobytes()] = residual = np.concatenate([misfit.cpu().numpy(), point])
        return residual

    def jacobian(self, point: NDArray[Any]) -> NDArray[Any]:
        """All of its columns are run in one batch."""
        base = self.seen[point.tobytes()] if point.tobytes() in self.seen else self.residual(point)
        at, misfit = (self.start.new_tensor(part[None]) for part in (point, base[: -len(point)]))
        self.runs += len(point)
        found = by_differences(
            self.oracle, at, misfit, self.oracle.draw(len(point), self.generator)
        )
        jacobian = np.vstack([found[0].cpu().numpy(), np.eye(len(point))])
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
                raise  # No run has blown up, so the fault is the model's.
            return self.start
        return self.start.new_tensor(found.x)
