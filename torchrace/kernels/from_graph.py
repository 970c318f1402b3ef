"""A generated kernel's sums as moments, in values or in tangents."""

import threading
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchrace.kernels import reference
from torchrace.kernels.graph.program import Program
from torchrace.kernels.schedule import Moments, Schedule

# [batch, parameters + state] -> [batch, state + origin], and the float64 [batch, term] sums
Sums = Callable[[Tensor, Schedule], tuple[Tensor, Tensor]]


class GeneratedKernel:
    def __init__(self, program: Program, build: Callable[[Program], Sums]) -> None:
        self.program, self._build, self._lock = program, build, threading.Lock()
        self._by_parts = {1: build(program)}

    def _sums(self, parts: int) -> Sums:
        with self._lock:
            if parts not in self._by_parts:
                self._by_parts[parts] = self._build(self.program.with_tangents())
            return self._by_parts[parts]

    def __call__(
        self, parameters: Sequence[Tensor], state: Sequence[Tensor], schedule: Schedule
    ) -> Moments:
        """Moments of `[batch, p]` parameters and `[batch, n]` states, each given as `[value]`.

        Given `[value, tangent]` instead, the result is the tangent of the moments.
        """
        parts, size, observed = len(state), state[0].shape[1], len(self.program.origin)
        returned, sums = self._sums(parts)(torch.cat([*parameters, *state], 1).detach(), schedule)
        final, origin = returned[:, (parts - 1) * size :].split([size, observed], 1)
        totals, squares = sums.unflatten(1, (parts, -1)).tensor_split([observed], 2)
        count, pairs = schedule.intervals + 1, squares.shape[2] > observed
        if parts == 1:
            mean, centring = (
                origin + totals[:, 0] / count,
                reference.products(totals[:, 0], totals[:, 0], pairs),
            )
        else:
            value, tangent = totals.unbind(1)
            mean = tangent / count
            centring = reference.products(value, tangent, pairs) + reference.products(
                tangent, value, pairs
            )
        second = (squares[:, -1] - centring / count) / (count - 1)
        return Moments(mean.to(final.dtype), second.to(final.dtype), final)
