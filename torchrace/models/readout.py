"""From what an integrator returns to outputs in the order of the observations."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import torch
from torch import Tensor

from torchrace.errors import InputError, first_line
from torchrace.kernels.schedule import ROUNDING, Leg, Schedule
from torchrace.models.conventions import by_group
from torchrace.models.forms import Form, Forms


@dataclass(frozen=True)
class Times:
    """Each wanted time lies between two samples, or at one. They may repeat, in any order."""

    schedule: Schedule
    neighbours: Tensor  # [2, time], the samples before and after
    shares: Tensor  # [time], of the way between them

    @classmethod
    def of(cls, times: Tensor, dt: float, start: float, discrete: bool) -> Self:
        """A tendency steps onto every time. A step of the user's own has one length."""
        if discrete:
            return cls._in_steps(times, dt, start)
        sampled, neighbours = times.expand(2, -1).unique(return_inverse=True)
        return cls(
            Schedule.through(sampled.tolist(), dt, start), neighbours, torch.zeros_like(times)
        )

    @classmethod
    def _in_steps(cls, times: Tensor, dt: float, start: float) -> Self:
        """Steps are counted, since a clock in Unix time has too few digits to give them back."""
        steps = (times - start) / dt
        slack = ROUNDING * (1 + steps) + 2 * torch.finfo(times.dtype).eps * times.abs() / dt
        steps = steps.round().where((steps - steps.round()).abs() < slack, steps)
        sampled, neighbours = torch.stack([steps.floor(), steps.ceil()]).unique(return_inverse=True)
        ends = pairwise([0, *sampled.long().tolist()])
        legs = tuple(Leg(end - begin, dt, start + begin * dt) for begin, end in ends)
        return cls(Schedule(dt, 0, 0, 1, start, legs), neighbours, steps.frac())

    @property
    def count(self) -> int:
        return len(self.shares)

    def __call__(self, samples: Tensor, _: Tensor) -> Tensor:
        """`[count, sample × k]` -> `[count, time × k]`."""
        samples = samples.unflatten(1, (len(self.schedule.path), -1))
        before, after = self.neighbours.to(samples.device)
        if not self.shares.any():
            return samples[:, before].flatten(1)
        return (
            samples[:, before].lerp(samples[:, after], self.shares.to(samples)[:, None]).flatten(1)
        )


@dataclass(frozen=True)
class CaseTimes:
    """Each case has `count` times. All are run on one schedule, and read off between its samples.

    Those lie at all cases' times if that at most doubles the steps, and otherwise at every step.
    """

    schedule: Schedule
    sampled: Tensor  # [sample] times
    count: int
    neighbours: int  # A polynomial goes through so many samples. Four are as accurate as RK4.

    @classmethod
    def of(cls, times: Tensor, dt: float, start: float, discrete: bool) -> Self:
        """From `[case, time]` times, which are padded with NaN."""
        sampled = times[times.isfinite()].unique()
        steps = max(1, math.ceil((float(sampled[-1]) - start) / dt))
        if discrete or len(sampled) > steps:
            sampled = start + dt * torch.arange(steps + 1, dtype=torch.float64)
        neighbours = min(2 if discrete else 4, len(sampled))
        return cls(
            Times.of(sampled, dt, start, discrete).schedule, sampled, times.shape[1], neighbours
        )

    def __call__(self, samples: Tensor, times: Tensor) -> Tensor:
        """`[count, sample × k]` and `[count, time]` -> `[count, time × k]`, by Lagrange's rule."""
        sampled, size = self.sampled.to(times), self.neighbours
        first = torch.searchsorted(sampled, times.contiguous()) - size // 2
        places = first.clamp(0, len(sampled) - size)[..., None] + torch.arange(size).to(first)
        nodes, same = sampled[places], torch.eye(size, dtype=torch.bool, device=times.device)
        ratios = (times[..., None] - nodes)[..., None, :] / (nodes[..., None] - nodes[..., None, :])
        weights = ratios.where(~same, 1).prod(-1)[..., None]
        near = samples.unflatten(1, (len(sampled), -1)).take_along_dim(
            places.flatten(1)[..., None], 1
        )
        # A run may blow up after a case's last time, which must not spoil that time.
        terms = weights * near.unflatten(1, places.shape[1:])
        return terms.where(weights != 0, 0).sum(2).flatten(1)


@dataclass(frozen=True)
class PathStatistics:
    """The user's function of one member's observables over the window."""

    function: Callable[[Any], Any]
    observables: dict[str, tuple[int, ...]]  # These are their shapes, by name.

    def of(self, paths: dict[str, Tensor]) -> dict[str, Tensor]:
        """By group, from `[time, ...]` observables; with no name unless they come in a dict."""
        if "" in paths:
            sizes = [math.prod(shape) for shape in self.observables.values()]
            flat = paths[""].reshape(len(paths[""]), -1)
            if flat.shape[1] != sum(sizes):
                raise InputError(f"expected rows of {sum(sizes)} observables, got {flat.shape[1]}")
            parts = zip(self.observables.items(), flat.split(sizes, 1), strict=True)
            paths = {name: part.reshape(-1, *shape) for (name, shape), part in parts}
        copies = {name: path.clone() for name, path in paths.items()}  # It may change them.
        found = by_group(self.function(copies.get("", copies)))
        if any(part.is_complex() for part in found.values()):
            raise InputError("the statistics are complex; give their real and imaginary parts")
        return found

    def __call__(self, samples: Tensor, outputs: int) -> tuple[Tensor, str]:
        """`[count, time, k]` -> `[count, outputs]`, and the function's first error."""
        rows, error = [], ""
        for path in samples:
            rows.append(path.new_full((outputs,), math.nan))
            if not path[-1].isfinite().all():
                continue
            try:
                parts = self.of({"": path}).values()
                rows[-1] = torch.cat([part.flatten().to(path) for part in parts]).view(outputs)
            except Exception as failure:  # One member may have no period, say, and so fails alone.
                error = error or f"model.statistics: {first_line(failure)}"
        return torch.stack(rows), error


def _by_column_names(rows: int, sizes: dict[str, int], form: Form) -> Tensor | None:
    """The order of named observables, where the observations are a table with those columns."""
    labels = form.axes[-1].labels if form.axes else None
    if labels is None or "" in sizes or set(sizes.values()) != {1} or not set(labels) & set(sizes):
        return None
    if absent := [label for label in labels.tolist() if label not in sizes]:
        raise InputError(f"the observables lack the column {absent[0]!r}; they have {list(sizes)}")
    columns = [list(sizes).index(label) for label in labels.tolist()]
    return torch.arange(rows * len(sizes)).view(rows, -1)[:, columns].flatten()


def arrangement(
    rows: int, groups: dict[str, tuple[int, ...]], forms: Forms, path: bool
) -> Tensor | None:
    """Where each observation lies among `[rows, k]` outputs; None if they are in order.

    The rows are times, or the mean and the sd. `groups` are the shapes of the k observables.
    """
    sizes = {name: math.prod(shape) for name, shape in groups.items()}
    if "" in forms.groups:
        if (order := _by_column_names(rows, sizes, forms.groups[""])) is not None:
            return order
        ours = [n for n in (rows, *groups.get("", (sum(sizes.values()),))) if n > 1]
        theirs = [n for n in forms.groups[""].shape if n > 1]
        if (
            (path or len(groups.get("", ())) > 1)
            and ours != theirs
            and sorted(ours) == sorted(theirs)
        ):
            raise InputError(
                f"expected observations of shape {ours}{', time first' if path else ''}, "
                f"got {theirs}"
            )
        return None
    if "" in groups:
        if not path or rows == 1:
            return None
        # A path is time first, so its groups can only be its observables in turn.
        sizes = {name: form.size // rows for name, form in forms.groups.items()}
    places = torch.arange(rows * sum(sizes.values())).view(rows, -1).split(list(sizes.values()), 1)
    found = dict(zip(sizes, places, strict=True))
    for name, form in forms.groups.items():
        if name not in found:
            raise InputError(f"the observables lack the group {name!r}; they have {list(found)}")
        if found[name].numel() != form.size:
            raise InputError(
                f"expected {found[name].numel()} observations of {name!r}, got {form.size}"
            )
    return torch.cat([found[name].flatten() for name in forms.groups])
