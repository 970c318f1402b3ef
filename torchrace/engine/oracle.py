"""The problem as the methods see it: whitened, and with no way to the truth."""

import threading
from collections.abc import Callable

import torch
from torch import Tensor

from torchrace.errors import InputError, first_line, log
from torchrace.kernels.dispatch import transformed
from torchrace.methods.lm import by_differences
from torchrace.problem.problem import Problem

_forward_mode = threading.Lock()
"""torch keeps one stack of dual levels for all threads."""


class WhitenedProblem:
    """Implements `methods.base.Oracle`."""

    def __init__(self, problem: Problem, keep: Callable[..., None] = lambda *_: None) -> None:
        """`keep` hears the points and the outputs of all runs that carry no tangents."""
        self._problem, self._keep = problem, keep

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        return self._problem.model.draw(count, generator, self._problem.device)

    def misfits(self, points: Tensor, draws: Tensor) -> Tensor:
        problem = self._problem
        outputs = problem.run(u := problem.prior.from_white(points), draws, torch.float64)
        if not transformed(points):
            self._keep(u, outputs)
        return problem.misfit(outputs)

    def linearise(self, points: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        model = self._problem.model
        try:
            return self._by_autograd(points, draws)
        except (torch.OutOfMemoryError, InputError):
            raise
        except Exception as error:  # The model has no forward mode, or a member has failed.
            if not model.differenced:
                model.differenced = True
                log.warning("lm takes finite differences of this model (%s)", first_line(error))
            misfits, same = self.misfits(points, draws), draws.repeat_interleave(points.shape[1], 0)
            return misfits, by_differences(self, points, misfits, same)

    @property
    def epsilon(self) -> float:
        return self._problem.model.epsilon

    def _by_autograd(self, points: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        unknowns = points.shape[1]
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
