"""A generated kernel's sums as moments, in values or in tangents."""

import threading
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchrace.errors import first_line
from torchrace.kernels import reference
from torchrace.kernels.graph.nodes import Unsupported
from torchrace.kernels.graph.program import Program
from torchrace.kernels.schedule import Moments, Schedule

# These map [batch, parameters + state] to [batch, state + origin] and to float64 [batch, term]
# sums. The last argument is the launch's flat table.
Sums = Callable[[Tensor, Schedule, Tensor], tuple[Tensor, Tensor]]


class GeneratedKernel:
    """It has one precision throughout: the highest that the tendency uses anywhere."""

    def __init__(self, program: Program, build: Callable[[Program, torch.dtype], Sums]) -> None:
        self.program, self._build, self._lock = program, build, threading.Lock()
        self.dtype = torch.float64 if torch.float64 in program.graph.precisions else torch.float32
        self._by_parts = {1: build(program, self.dtype)}

    def _sums(self, parts: int) -> Sums:
        with self._lock:
            if parts not in self._by_parts:
                try:
                    self._by_parts[parts] = self._build(self.program.with_tangents(), self.dtype)
                except RuntimeError as failure:
                    raise Unsupported(first_line(failure)) from failure
            return self._by_parts[parts]

    def __call__(
        self, parameters: Sequence[Tensor], state: Sequence[Tensor], schedule: Schedule
    ) -> Moments:
        """Moments of `[batch, p]` parameters and `[batch, n]` states, each given as `[value]`.

        Given `[value, tangent]` instead, the result is the tangent of the moments.
        """
        parts, size, like = len(state), state[0].shape[1], state[0]
        parameters, table = _with_table(parameters, self.program.tabled)
        given = torch.cat([*parameters, *state], 1).detach().to(self.dtype)
        returned, sums = self._sums(parts)(given, schedule, table.detach().to(self.dtype))
        final, origin = returned[:, (parts - 1) * size :].tensor_split([size], 1)
        if self.program.path:
            samples = sums.unflatten(1, (schedule.intervals + 1, parts, -1))[:, :, -1]
            return Moments(samples.flatten(1).to(like), like[:, :0], final.to(like))
        mean, second = _moments(sums.unflatten(1, (parts, -1)), origin, schedule.intervals + 1)
        return Moments(mean.to(like), second.to(like), final.to(like))


def _with_table(
    parameters: Sequence[Tensor], tabled: Sequence[slice]
) -> tuple[list[Tensor], Tensor]:
    """Move the `tabled` columns into a table, with one row for each run of equal members.

    In their place each member gets the offset of its row, which counts back from the table's end.
    """
    values = parameters[0]
    if not tabled:
        return list(parameters), values[:0].flatten()
    changed = torch.zeros_like(values[:, 0], dtype=torch.bool)
    for span in tabled:  # Bits are compared, since NaN pads the inputs.
        bits = values.view(torch.int64 if values.dtype == torch.float64 else torch.int32)[:, span]
        changed[1:] |= (bits[1:] != bits[:-1]).any(1)
    changed[:1] = True
    firsts = values[changed]
    table = torch.cat([firsts[:, span] for span in tabled], 1)
    offsets = ((changed.cumsum(0) - 1 - len(table)) * table.shape[1]).to(values)[:, None]
    edges = [0, *(edge for span in tabled for edge in (span.start, span.stop)), None]
    kept = list(map(slice, edges[::2], edges[1::2]))
    lasts = offsets, 0 * offsets  # An offset has no tangent.
    pairs = zip(parameters, lasts, strict=False)
    return [
        torch.cat([*(part[:, k] for k in kept), last], 1) for part, last in pairs
    ], table.flatten()


def _moments(sums: Tensor, origin: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """From `[batch, part, term]` sums about the `[batch, k]` origin."""
    totals, squares = sums.tensor_split([origin.shape[1]], 2)
    value, last, pairs = totals[:, 0], totals[:, -1], squares.shape[2] > origin.shape[1]
    mean, centring = last / count, reference.products(value, last, pairs)
    if sums.shape[1] == 1:
        mean = mean + origin
    else:
        centring = centring + reference.products(last, value, pairs)
    return mean, (squares[:, -1] - centring / count) / (count - 1)
