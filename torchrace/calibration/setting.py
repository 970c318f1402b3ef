"""What all trials of a calibration have in common."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchrace.calibration.residuals.grid import Grid
from torchrace.models.forms import Form, Forms
from torchrace.noise.errors import Errors, Statement
from torchrace.problem.prior import PriorMap


@dataclass(frozen=True)
class FittedGroup:
    """A group of observations that is fitted."""

    name: str
    statement: Statement
    grid: Grid  # This has the rows at which a value was observed.
    rows: slice  # These include the rows that have only limits.

    @property
    def size(self) -> int:
        return int(self.rows.stop - self.rows.start)


@dataclass(frozen=True)
class Setting:
    prior: PriorMap  # This is the one that was searched.
    errors: Errors
    groups: list[FittedGroup]
    spans: list[tuple[Form, slice]]  # All groups have a place among the outputs, fitted or not.
    cheap: bool = False  # The model's runs are exact, and may be spent freely.

    @classmethod
    def of(cls, prior: PriorMap, errors: Errors, forms: Forms, cheap: bool = False) -> Self:
        errors, groups = errors.stated_for(forms), []
        for (name, span), statement in zip(forms.slices().items(), errors.statements, strict=True):
            if statement.validate:
                continue
            ends = torch.searchsorted(errors.present, torch.tensor([span.start, span.stop]))
            first, last = ends.tolist()
            seen = (
                first + errors.observations[errors.present[first:last]].isfinite().nonzero()[:, 0]
            )
            grid = Grid.of(forms.groups[name], seen, errors.present[seen] - span.start)
            groups.append(FittedGroup(name, statement, grid, slice(first, last)))
        spans = list(zip(forms.groups.values(), forms.slices().values(), strict=True))
        return cls(prior.by_entry, errors, groups, spans, cheap)

    def units(self, scatter: Tensor) -> Tensor:
        """`[trial, data]` factors that add a model's `[trial]` nominal noise to each series'."""
        units = scatter.new_ones(len(scatter), self.errors.count)
        for group in self.groups:
            if group.statement.noise == "series":
                units[:, group.rows] = (
                    group.statement.record_share + scatter[:, None] ** 2
                ).rsqrt()
        return units
