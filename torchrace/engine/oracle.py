"""The problem as the methods see it: whitened, and with no way to the truth."""

import threading

import torch
from torch import Tensor

from torchrace.problem.problem import Problem

_forward_mode = threading.Lock()  # torch keeps one stack of dual levels for all threads


class WhitenedProblem:
    """Implements `methods.base.Oracle`."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        return self._problem.model.draw(count, generator, self._problem.device)

    def misfits(self, points: Tensor, draws: Tensor) -> Tensor:
        problem = self._problem
        return problem.misfit(problem.run(problem.prior.from_white(points), draws, torch.float64))

    def linearise(self, points: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        unknowns, module = points.shape[1], self._problem.model.module
        if module:
            module.placed_like(points)  # a module cannot be converted inside a transform
        directions = torch.eye(unknowns, dtype=points.dtype, device=points.device)

        def chunk(points: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
            def along(direction: Tensor) -> tuple[Tensor, ...]:
                tangent = direction.expand_as(points)
                return torch.func.jvp(lambda at: self.misfits(at, draws), (points,), (tangent,))

            # Trials are independent, so one direction gives a column of every trial's Jacobian.
            with _forward_mode:
                misfits, columns = torch.vmap(along, out_dims=(0, -1))(directions)
            return misfits[0], columns

        size = max(1, self._problem.chunk // (4 * unknowns))
        parts = [chunk(*pair) for pair in zip(points.split(size), draws.split(size), strict=True)]
        return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])
