"""The observations and their errors, as a map from a model's outputs to whitened misfits.

An output's departure from its observation is taken on the scale on which its errors add up. The
departures are whitened together, and then heavy tails and limits bend each one.
"""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.methods import algebra, likelihoods, local
from torchrace.methods.likelihoods import Likelihood
from torchrace.methods.noise import NoiseGroups
from torchrace.models.forms import Forms
from torchrace.noise import kinds
from torchrace.noise.covariance import Covariance
from torchrace.noise.kinds import Noise
from torchrace.storage import Arrays


class Statement(NamedTuple):
    """What the user has said of one group's errors."""

    size: int
    noise: str = "given"  # Or it is "estimate", "samples" or "series".
    model_error: str = "none"  # Or it is "given" or "estimate".
    distribution: str = "gaussian"
    validate: bool = False  # It is not fitted. That holds for a forecast too.
    record_share: float = 1.0  # The rest of a series' nominal variance is a run's likely scatter.
    memories: float = math.inf  # A series is so many times as long as its memory.

    @property
    def estimated(self) -> bool:
        return "estimate" in (self.noise, self.model_error)

    @property
    def open(self) -> bool:
        """Whether anything about the errors is left for the residuals to tell."""
        return self.noise == "estimate" or self.model_error != "none"

    @property
    def sampled(self) -> bool:
        return self.noise in ("samples", "series")


@dataclass(frozen=True)
class Errors:
    observations: Tensor  # [n_d]; a missing one is NaN.
    noise: Noise  # This covers those that are `present`, and includes a given model error.
    groups: NoiseGroups | None = None  # For these the noise is nominal, and has to be estimated.
    statements: tuple[Statement, ...] = ()  # Without any, the errors are Gaussian.
    limits: Tensor | None = None  # [2, n_d]; NaN unless that is all that is known of one
    stated_sd: Tensor | None = None  # [n_d]; this has the noise of those that are not fitted.
    model_error: Tensor | None = None  # [n_d]; this is its size, where that is given.

    def stated_for(self, forms: Forms) -> Self:
        """With a statement for each group, which generated data lack."""
        if self.statements:
            return self
        unknown = torch.zeros_like(self.observations, dtype=torch.bool)
        if self.groups:
            unknown[self.present] = self.groups.members.sum(0) > 0
        noises = [
            "estimate" if unknown[span].any() else "given" for span in forms.slices().values()
        ]
        sizes = [form.size for form in forms.groups.values()]
        return replace(self, statements=tuple(map(Statement, sizes, noises)))

    def resized(self, forms: Forms, places: Tensor) -> Self:
        """For these forms, whose `[n_d]` outputs take the errors at the `places`."""
        parts = {name: getattr(self, name) for name in ("observations", *_OPTIONAL)}
        parts = {name: part[..., places] for name, part in parts.items() if part is not None}
        pairs = zip(self.statements, forms.groups.values(), strict=True)
        statements = tuple(said._replace(size=form.size) for said, form in pairs)
        errors = replace(self, statements=statements, **parts)
        if len(errors.present) == self.count:
            return errors
        # Among cases, the nominal errors are ones, and cover the unobserved outputs too.
        groups = self.groups and replace(self.groups, members=self.groups.members[:, places])
        return replace(errors, noise=Covariance(self.noise.sd[places]), groups=groups)

    def where(self, holds: Callable[[Statement], bool]) -> Tensor:
        """The `[n_d]` observations of the groups of which this holds."""
        statements = self.statements or (Statement(len(self.observations)),)
        device = self.observations.device
        return torch.cat([torch.full((s.size,), holds(s), device=device) for s in statements])

    @cached_property
    def anchors(self) -> Tensor:
        """`[n_d]`: what departures are measured from. That is an observation, or else a limit."""
        if self.limits is None:
            return self.observations
        middle = self.limits.where(self.limits.isfinite(), math.nan).nanmean(0)
        return self.observations.where(self.limits[0].isnan(), middle)

    @cached_property
    def present(self) -> Tensor:
        """The `[present]` places of the observations that are fitted."""
        return (self.anchors.isfinite() & ~self.where(lambda said: said.validate)).nonzero()[:, 0]

    @property
    def count(self) -> int:
        return len(self.noise.sd)

    @cached_property
    def _following(self) -> dict[str, Tensor]:
        """By distribution, other than the Gaussian, the `[n_d]` observations that follow it."""
        names = {statement.distribution for statement in self.statements} - {"gaussian"}
        return {name: self.following(name) for name in names}

    def following(self, *distributions: str) -> Tensor:
        """The `[n_d]` observations whose errors have one of these distributions."""
        return self.where(lambda said: said.distribution in distributions)

    def all_departures(self, outputs: Tensor) -> Tensor:
        """Model minus data, on the scale on which errors add: `[..., n_d]` -> `[..., n_d]`."""
        return self.departures_from(self.anchors, outputs)

    def departures_from(self, anchors: Tensor, outputs: Tensor) -> Tensor:
        """The same from other observations."""
        departures = outputs - anchors
        for name, scale in (("lognormal", likelihoods.logarithm), ("poisson", likelihoods.poisson)):
            if (chosen := self._following.get(name)) is not None:
                scaled = scale(outputs, anchors.where(chosen, 1.0))
                departures = scaled.where(chosen & departures.isfinite(), departures)
        return departures

    @property
    def logarithmic(self) -> Tensor:
        """The `[n_d]` observations whose errors add to their logarithms."""
        return self.following("lognormal")

    def loss(self, point: Tensor, misfit: Tensor) -> Tensor:
        """Of whitened `[..., unknown]` points and their misfits, with any estimated noise."""
        return self.groups.loss(point, misfit) if self.groups else local.loss(point, misfit)

    def physical_units(self, outputs: Tensor) -> Tensor:
        """What a small departure of one is in the data's units, near these `[n_d]` outputs."""
        units = outputs.abs().where(self.logarithmic, 1)
        return outputs.abs().sqrt().where(self.following("poisson"), units)

    def departures(self, outputs: Tensor) -> Tensor:
        """The same of those that are fitted: `[..., n_d]` -> `[..., present]`."""
        departures = self.all_departures(outputs)
        whole = self.count == len(self.observations)
        return departures if whole else departures[..., self.present]

    def misfit(self, outputs: Tensor) -> Tensor:
        return self._bending.bent(self.noise.whiten(self.departures(outputs)))

    def filled_misfit(self, outputs: Tensor) -> Tensor:
        """The same, with zero where an output is missing."""
        return self.misfit(outputs.where(outputs.isfinite(), self.anchors))

    def misfit_without(self, departures: Tensor, absent: Tensor) -> Tensor:
        """`[trial, run, present]`, as if each trial's `[trial, present]` `absent` outputs had not
        been observed. Their departures are zero."""
        misfits = self.noise.whiten(departures)
        if not self.noise.independent and absent.any():
            # Those departures are free, so whatever they could explain is projected out.
            places = absent.any(0).nonzero()[:, 0]
            units = torch.nn.functional.one_hot(places, self.count).to(misfits)
            free = self.noise.whiten(units) * absent[:, places, None]
            shares = algebra.solve(free @ free.mT, free @ misfits.mT, (~absent[:, places]).double())
            misfits = misfits - shares.mT @ free
        if self._bending.gaussian:
            return misfits
        return self._bending.bent(misfits).masked_fill(absent[:, None], 0)

    @cached_property
    def whitened_limits(self) -> Tensor | None:
        """`[2, present]`, as departures in units of the noise; NaN where a value was observed."""
        if self.limits is None:
            return None
        ends = self.all_departures(self.limits).where(self.limits.isfinite(), self.limits)
        return ends[:, self.present] / self.noise.sd

    @cached_property
    def heavy(self) -> Tensor:
        """The `[present]` observations whose errors follow Student's t."""
        return self.following("student")[self.present]

    def likelihood(self, chosen: Tensor) -> Likelihood:
        """The heavy tails and the limits of these `[present]` observations."""
        heavy, ends = self.heavy & chosen, self.whitened_limits
        limited = ends is not None and not ends[:, chosen].isnan().all()
        limits = ends.where(chosen, math.nan) if ends is not None and limited else None
        return Likelihood(heavy if heavy.any() else None, limits)

    @cached_property
    def _bending(self) -> Likelihood:
        """Tails and limits need the noise's scale, so where that is estimated they have to wait."""
        if self.limits is None and "student" not in self._following:
            return Likelihood()
        given = self.groups.members.sum(0) == 0 if self.groups else torch.ones_like(self.heavy)
        return self.likelihood(given)

    def to_arrays(self) -> Arrays:
        plain = {name: getattr(self, name) for name in ("observations", *_OPTIONAL)}
        tensors = trialwise.flatten(plain) | kinds.flatten(self.noise, "noise.")
        tensors |= trialwise.flatten(self.groups or {}, "estimated_")
        statements = json.dumps([statement._asdict() for statement in self.statements])
        arrays = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
        return arrays | {"statements": np.array(statements)}

    @classmethod
    def from_tensors(cls, saved: trialwise.Flat, statements: str) -> Self:
        groups = trialwise.under(saved, "estimated_")
        return cls(
            saved["observations"],
            kinds.rebuild(trialwise.under(saved, "noise.")),
            trialwise.rebuild(NoiseGroups, groups) if groups else None,
            tuple(Statement(**fields) for fields in json.loads(statements)),
            *(saved.get(name) for name in _OPTIONAL),
        )


_OPTIONAL = ("limits", "stated_sd", "model_error")
