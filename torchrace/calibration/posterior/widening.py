"""Error bars of a least-squares fit whose noise has a `Structure`."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from scipy import special
from torch import Tensor

from torchrace.calibration.posterior.structure import Series, Structure
from torchrace.methods.local import GaussNewton
from torchrace.problem.arrays import SavedProblem

TAKEN_OUT = 0.5  # the share of a direction that the fit absorbs, from which it counts as fitted
QUANTILE = 0.975  # at which a sample's tails are matched to the noise's fewer degrees of freedom


Found = dict[str, tuple[Tensor, Structure]]  # by group: its rows of the misfit, and what it has


def structures(plain: GaussNewton, weights: Tensor, setup: SavedProblem) -> Found:
    """Of the groups whose noise is estimated."""
    if setup.errors.groups is None or not plain.whole:
        return {}
    groups, scaled = {}, plain.influence
    outputs = (
        setup.errors.observations[setup.errors.present]
        + setup.errors.noise.sd * plain.misfit / weights
    )
    for name, members in zip(setup.estimated_groups(), setup.errors.groups.members, strict=True):
        rows, shape = members.nonzero()[:, 0], setup.forms.groups[name].shape
        directions, shares, _ = torch.linalg.svd(scaled[rows], full_matrices=False)
        places = setup.errors.present[rows] - setup.forms.slices()[name].start
        fitted = directions[:, shares**2 > TAKEN_OUT]
        parts = plain.misfit[rows], fitted, outputs[rows].abs(), places
        strides = [math.prod(shape[axis:]) for axis in range(1, len(shape))]
        if structure := Structure.found(Series(*(part.numpy() for part in parts)), strides):
            groups[name] = rows, structure
    return groups


def described(groups: Found) -> str:
    found = (f"the errors{f' of {name}' * bool(name)} {s}" for name, (_, s) in groups.items())
    return "; ".join(found)


@dataclass(frozen=True)
class Widening:
    plain: GaussNewton  # as if the errors were independent and of one size
    groups: Found
    plain_freedom: float

    @cached_property
    def _root(self) -> Tensor:
        """G, `[axis, axis]`: along the plain axes, the covariance is GᵀG = C (RᵀΣR + I) C.

        That is the sandwich (White 1980), for the responses R and the plain covariance C.
        """
        responses = self.plain.responses.clone()
        for rows, structure in self.groups.values():
            responses[rows] = torch.from_numpy(structure.coloured(responses[rows].numpy()))
        # Where noise in the Jacobian has passed for information, the plain widths know better.
        responses *= (
            (self.plain.data_precision / self.plain.responses.square().sum(0)).nan_to_num().sqrt()
        )
        stacked = torch.cat([responses, torch.eye(responses.shape[1], dtype=responses.dtype)])
        return torch.linalg.qr(stacked).R * self.plain.widths().square()

    @cached_property
    def linear(self) -> GaussNewton:
        _, widths, turned = torch.linalg.svd(self._root)
        axes, model = turned @ self.plain.axes, replace(self.plain.model, jacobian_noise=None)
        return GaussNewton(model, axes, 1 / widths, -(axes @ self.plain.step()) / widths)

    @property
    def freedom(self) -> float:
        return min(self.plain_freedom, *(found.freedom for _, found in self.groups.values()))

    def stretched(self, normal: Tensor) -> Tensor:
        """`[..., axis]` draws in plain standard errors -> as wide as they ought to be."""
        _, factors, turned = torch.linalg.svd(self._root / self.plain.widths())
        ours, theirs = special.stdtrit([self.freedom, self.plain_freedom], QUANTILE)
        return normal @ (turned.T * factors * float(ours / theirs)) @ turned

    @property
    def sizes(self) -> Tensor:
        """`[data]`: each observation's noise over its group's."""
        sizes = torch.ones_like(self.plain.misfit)
        for rows, structure in self.groups.values():
            sizes[rows] = torch.from_numpy(structure.sizes)
        return sizes

    @property
    def innovations(self) -> Tensor:
        """`[data]`: what is left of the misfit; independent, if the structure is right."""
        left = self.plain.misfit.clone()
        for rows, structure in self.groups.values():
            left[rows] = torch.from_numpy(structure.innovations / math.sqrt(structure.variance))
        return left

    def __str__(self) -> str:
        return f"The error bars allow for what the residuals show: {described(self.groups)}."
