"""A block of cases that are fitted together, and how its fit asks for runs.

A fit is a generator: it yields a `Request`, and is sent the outputs. So the same code serves a
model that runs here, on a cluster, or between `ask` and `tell`.
"""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.cases.errors import CaseErrors
from torchrace.engine.plan import Plan
from torchrace.methods.local import LocalModel
from torchrace.problem.prior import PriorMap

NUMBERS_AT_ONCE = 2**24
"""The parameters, inputs and outputs of one request are at most so many numbers, or one case's."""
CACHED_NUMBERS = 2**20
"""A cheap model on the CPU gets no more than so many, so that its work stays in the cache."""


class Request(NamedTuple):
    cases: Tensor  # [row] places within the block
    u: Tensor  # [row, point, n_u], in Gaussian coordinates


T = TypeVar("T")
Asked = TypeVar("Asked")
Runs = Generator[Request, Tensor, T]
"""It is sent `[row, point, n_d]` outputs, which are not finite where a run failed."""


def answered(asking: Generator[Asked, Tensor, T], run: Callable[[Asked], Tensor]) -> T:
    """Take a fit to its end, with each run made as it is asked for."""
    outputs = None
    while True:
        try:
            request = asking.send(outputs)  # type: ignore[arg-type]
        except StopIteration as end:
            return end.value
        outputs = run(request)


@dataclass(frozen=True)
class Rules:
    """How every case is fitted."""

    plan: Plan  # This is the plan for a single case.
    cheap: bool  # The model runs in a kernel or as one torch batch, so runs may be spent freely.
    told: bool  # The user makes the runs, between `ask` and `tell`.
    random: bool  # Two runs at the same parameters may differ.
    dtype: torch.dtype
    step: float  # A finite difference is so many prior sds long.
    width: int  # A run is so many numbers.
    budget: float  # One case may make so many runs.
    uncertainty: str
    sampled_share: float  # At most this share of a block is sampled.


@dataclass(frozen=True)
class Block:
    """A case may have several rows, as it does for its restarts."""

    rules: Rules
    prior: PriorMap  # Its whitened coordinates are the unknowns.
    errors: CaseErrors
    cases: Tensor  # [row]
    spent: Tensor  # [case of the whole block] runs; all its parts count in this one tensor.

    def __len__(self) -> int:
        return len(self.cases)

    def select(self, rows: Tensor | slice) -> Self:
        return replace(self, errors=self.errors.select(rows), cases=self.cases[rows])

    def only(self, chosen: Tensor) -> Self:
        return self if chosen.all() else self.select(chosen.nonzero()[:, 0])

    def leaving_out(self, chosen: Tensor) -> Self:
        """As if nothing had been observed of these `[row]` ones."""
        return replace(self, errors=self.errors.leaving_out(chosen)) if chosen.any() else self

    @property
    def room(self) -> Tensor:
        """The `[row]` runs that are left, but for the last one at the estimate."""
        return self.rules.budget - 1 - self.spent[self.cases]

    def _pieces(self, points: Tensor) -> Iterator[tuple[slice, Request]]:
        """The rows of each request for these `[row, point, unknown]` points. It counts the runs."""
        count, in_cache = points.shape[1], self.rules.cheap and not points.is_cuda
        self.spent.index_add_(0, self.cases, torch.full_like(self.cases, count))
        size = max(
            1, (CACHED_NUMBERS if in_cache else NUMBERS_AT_ONCE) // (count * self.rules.width)
        )
        for rows in (slice(first, first + size) for first in range(0, len(self), size)):
            yield rows, Request(self.cases[rows], self.prior.from_white(points[rows]))

    def outputs(self, points: Tensor) -> Runs[Tensor]:
        """`[row, point, unknown]` -> `[row, point, n_d]`."""
        found = points.new_empty(*points.shape[:2], self.errors.anchors.shape[1])
        for rows, request in self._pieces(points):
            found[rows] = yield request
        return found

    def misfits(self, points: Tensor, wanted: Tensor | None = None) -> Runs[Tensor]:
        """The same as nominal misfits, with NaN at the `[row, point]` ones that are not wanted."""
        if wanted is None or wanted.all():
            found = points.new_empty(*points.shape[:2], self.errors.anchors.shape[1])
            for rows, request in self._pieces(points):
                found[rows] = self.errors.select(rows).misfits((yield request))
            return found
        some = self.select(wanted.nonzero()[:, 0])
        found = yield from some.misfits(points[wanted][:, None])
        return trialwise.scattered(found[:, 0], wanted)

    def linearised(self, points: Tensor, misfit: Tensor) -> Runs[LocalModel]:
        """At `[row, unknown]` points of known misfit. Steps go toward the prior's centre."""
        steps = torch.where(points > 0, -self.rules.step, self.rules.step).to(points)
        if not points.shape[1]:
            return LocalModel(points, misfit, misfit[..., None][..., :0])
        changes = yield from self.misfits(points[:, None] + steps.diag_embed())
        return LocalModel(points, misfit, changes.sub_(misfit[:, None]).div_(steps[..., None]).mT)

    def blank(self) -> LocalModel:
        """For rows of which nothing is known."""
        centre = self.errors.anchors.new_zeros(len(self), self.prior.rank)
        flat = LocalModel.flat(centre, self.errors.anchors.shape[1])
        return replace(flat, misfit=flat.misfit + math.nan)
