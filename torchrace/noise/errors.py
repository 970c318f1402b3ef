"""The observations and their errors, as a map from a model's outputs to whitened misfits."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.methods.noise import NoiseGroups
from torchrace.noise import kinds
from torchrace.noise.kinds import Noise


@dataclass(frozen=True)
class Errors:
    observations: Tensor  # [n_d]; a missing one is NaN.
    noise: Noise  # This covers the observations that are present.
    groups: NoiseGroups | None = None  # For these the noise is nominal, and has to be estimated.

    @cached_property
    def present(self) -> Tensor:
        """The `[present]` places of the observations that are not missing."""
        return self.observations.isfinite().nonzero()[:, 0]

    @property
    def count(self) -> int:
        return len(self.noise.sd)

    def departures(self, outputs: Tensor) -> Tensor:
        """Model minus data: `[..., n_d]` -> `[..., present]`."""
        departures = outputs - self.observations
        whole = self.count == len(self.observations)
        return departures if whole else departures[..., self.present]

    def misfit(self, outputs: Tensor) -> Tensor:
        return self.noise.whiten(self.departures(outputs))

    def misfit_without(self, departures: Tensor, absent: Tensor) -> Tensor:
        """As if the `[present]` `absent` ones had not been observed. Their departures are zero."""
        misfits = self.noise.whiten(departures)
        if self.noise.independent or not absent.any():
            return misfits
        units = torch.nn.functional.one_hot(absent.nonzero()[:, 0], self.count).to(misfits)
        basis = torch.linalg.qr(self.noise.whiten(units).T).Q
        return misfits - misfits @ basis @ basis.T

    def to_tensors(self) -> trialwise.Flat:
        groups = {"estimated_members": self.groups.members} if self.groups else {}
        return {"observations": self.observations} | kinds.flatten(self.noise, "noise.") | groups

    @classmethod
    def from_tensors(cls, saved: trialwise.Flat) -> Self:
        groups = NoiseGroups(saved["estimated_members"]) if "estimated_members" in saved else None
        return cls(saved["observations"], kinds.rebuild(trialwise.under(saved, "noise.")), groups)
