"""Each case's observations and errors, as a map from outputs to nominal misfits.

A value that is missing has a misfit of zero, so that all cases keep one shape.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.residuals.fitted import FittedErrors
from torchrace.calibration.residuals.inference import LEAST_FREEDOM
from torchrace.cases.data import CaseData
from torchrace.methods.likelihoods import STUDENT_INFORMATION, Expansion, Likelihood
from torchrace.noise.errors import Errors, Statement


@dataclass(frozen=True)
class CaseErrors:
    """Shapes are `[case, n_d]`. Misfits may have a dimension of points after that of the cases."""

    stated: Errors  # This has the distributions and the groups. Its own values mean nothing.
    anchors: Tensor  # These are the observations, or else their limits; one where there is neither.
    sd: Tensor  # This is the nominal noise.
    seen: Tensor  # This is one where a value or a limit is known, and otherwise zero.
    limits: Tensor | None = None  # [case, 2, n_d], as nominal misfits
    has_gaps: bool = False

    @classmethod
    def of(cls, stated: Errors, data: CaseData, with_missing: bool = False) -> Self:
        """`with_missing` keeps the noise of the values that were not observed."""
        anchors, limits = data.observations, data.limits
        if limits is not None:
            middle = limits.where(limits.isfinite(), math.nan).nanmean(1)
            anchors = anchors.where(limits[:, 0].isnan(), middle)
        seen, sd = anchors.isfinite(), data.sd
        if stated.groups:
            sd = sd.where(sd.isfinite(), spreads(stated, anchors))
        if has_gaps := not seen.all():
            anchors, sd = anchors.where(seen, 1.0), sd if with_missing else sd.where(seen, 1.0)
        if limits is not None:
            ends = stated.departures_from(anchors[:, None], limits)
            limits = ends.where(limits.isfinite(), limits) / sd[:, None]
        return cls(stated, anchors, sd, seen.double(), limits, has_gaps)

    def select(self, rows: Tensor | slice) -> Self:
        anchors, sd, seen = trialwise.select([self.anchors, self.sd, self.seen], rows)
        limits = trialwise.select(self.limits, rows)
        return type(self)(self.stated, anchors, sd, seen, limits, self.has_gaps)

    def leaving_out(self, chosen: Tensor) -> Self:
        limits = (
            self.limits
            if self.limits is None
            else self.limits.where(~chosen[:, None, None], math.nan)
        )
        return replace(self, seen=self.seen * ~chosen[:, None], limits=limits, has_gaps=True)

    def known(self, levels: Tensor) -> Self:
        """With the noise taken as given, at these levels."""
        limits = None if self.limits is None else self.limits / levels[:, None]
        given = (
            said._replace(noise="given", model_error="none") for said in self.stated.statements
        )
        stated = replace(self.stated, groups=None, statements=tuple(given))
        return replace(self, stated=stated, sd=self.sd * levels, limits=limits)

    def misfits(self, outputs: Tensor) -> Tensor:
        """Of `[case, point, n_d]` outputs."""
        misfits = self.stated.departures_from(self.anchors[:, None], outputs).div_(self.sd[:, None])
        return misfits.masked_fill_(self.seen[:, None] == 0, 0) if self.has_gaps else misfits

    def of_groups(self, holds: Callable[[Statement], bool]) -> Tensor:
        """The `[group]` ones of which this holds."""
        return torch.tensor(list(map(holds, self.stated.statements)), device=self.seen.device)

    @property
    def valued(self) -> Tensor:
        """Like `seen`, but zero where only limits are known."""
        return self.seen if self.limits is None else self.seen * self.limits[:, 0].isnan()

    @property
    def gaussian(self) -> bool:
        """Whether least squares on the nominal misfits is all that its likelihood needs."""
        students = any(said.distribution == "student" for said in self.stated.statements)
        return self.limits is None and not students

    def likelihood(self, like: Tensor) -> Likelihood:
        """For misfits of this shape."""
        heavy = self.stated.heavy if self.stated.heavy.any() else None
        if self.limits is None:
            return Likelihood(heavy)
        limits = self.limits.transpose(0, 1)
        return Likelihood(heavy, limits if like.ndim == 2 else limits[:, :, None])

    def loss(self, misfits: Tensor, levels: Tensor | None) -> Tensor:
        """-2 log(likelihood) at these `levels` of the noise, but for a term in those alone."""
        if levels is not None and misfits.ndim == 3:
            levels = levels[:, None]
        if self.gaussian:
            return (misfits if levels is None else misfits / levels).square().sum(-1)
        scales = torch.ones_like(misfits) if levels is None else levels
        return self.likelihood(misfits).deviances(misfits, scales).sum(-1)

    def comparable_loss(self, misfit: Tensor, levels: Tensor | None) -> Tensor:
        """With the term that makes a smaller noise more probable."""
        if levels is None:
            return self.loss(misfit, None)
        # The likelihood of other errors than Gaussian ones has that term for the gaps too.
        counted = self.seen if self.gaussian else self.seen - 1
        return self.loss(misfit, levels) + 2 * (levels.log() * counted).sum(1)

    def expanded(self, misfit: Tensor, levels: Tensor | None) -> Expansion:
        return self.likelihood(misfit).expanded(misfit, self.seen**0 if levels is None else levels)

    def weighted(self, misfit: Tensor, levels: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """The least squares that has the likelihood's gradient: its misfits, and their weights."""
        if self.gaussian:
            return (misfit, None) if levels is None else (misfit / levels, 1 / levels)
        information, offsets, _ = self.expanded(misfit, levels)
        weights = information.sqrt() / (1 if levels is None else levels)
        return weights * (misfit + offsets), weights

    def levels(
        self, misfit: Tensor, earlier: Tensor | None, spare: Tensor, shared: bool = False
    ) -> Tensor | None:
        """σ² = Σ r² / Σ spare for each group, or one step of EM toward it. None if it is given."""
        if (groups := self.stated.groups) is None:
            return None
        squares = misfit.square() if self.gaussian else self.expanded(misfit, earlier).squares
        sums, freedom = squares @ groups.members.T, (spare * self.seen) @ groups.members.T
        if shared:
            sums, freedom = (each.sum(0).expand_as(each) for each in (sums, freedom))
        variances = (sums / freedom.clamp_min(LEAST_FREEDOM)).where(freedom > 0, 1).nan_to_num(1.0)
        return groups.spread(groups.floored(variances).sqrt())

    def freedom(self, levels: Tensor | None, spare: Tensor, shared: bool = False) -> Tensor:
        """The `[case]` degrees of freedom with which the least known noise is known."""
        if (groups := self.stated.groups) is None or levels is None:
            return torch.full_like(spare[:, 0], math.inf)
        used = ((1 - spare) * self.seen) @ groups.members.T
        freedom = (counts := self.valued @ groups.members.T) - used
        freedom = (freedom.sum(0).expand_as(freedom) if shared else freedom).clamp_min(
            LEAST_FREEDOM
        )
        if groups.floors is not None:  # The given part of the noise is no estimate.
            variances = levels.square() @ groups.members.T / groups.members.sum(1)
            freedom = freedom / (1 - groups.floors / variances).square()
        return freedom.where((counts > 0) | shared, math.inf).amin(1)

    def fitted(self, misfit: Tensor, levels: Tensor | None) -> FittedErrors:
        """For error bars. Under Student's t, each value counts with its expected information."""
        scales = torch.ones_like(misfit) if levels is None else levels
        errors = FittedErrors.of_levels(scales, len(self.stated.statements))
        if self.gaussian:
            return errors
        information, offsets, _ = self.expanded(misfit, levels)
        # The offsets keep the gradient of the likelihood, and with it the best fit.
        expected = torch.full_like(misfit, STUDENT_INFORMATION).where(
            self.stated.heavy, information
        )
        offsets = (misfit + offsets) * information / expected - misfit
        return replace(errors, weights=expected.sqrt() / scales, offsets=offsets)


def spreads(stated: Errors, observations: Tensor, dimensions: tuple[int, ...] = (1,)) -> Tensor:
    """The spread of each group's `[case, n_d]` values, on the scale on which their errors add."""
    values = observations.log().where(stated.logarithmic, observations)
    found = []
    for part in values.split([said.size for said in stated.statements], 1):
        mean = part.nanmean(dimensions, keepdim=True)
        sd = (part - mean).square().nanmean(dimensions, keepdim=True).sqrt()
        sd = sd.where(sd > 0, mean.abs())
        found.append(sd.where(sd > 0, 1.0).expand(-1, part.shape[1]))
    return torch.cat(found, 1)
