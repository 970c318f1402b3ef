"""What differs from case to case, and which unknowns the cases have in common."""

import json
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrace import trialwise
from torchrace.datafiles.labelled import Axis, Labels, shown
from torchrace.models.forms import Form, Forms
from torchrace.storage import Arrays

FILE = "cases.npz"


@dataclass(frozen=True)
class CaseData:
    """Every shape has a case dimension in front, of length one where all cases are alike."""

    observations: Tensor  # [n_d]; NaN where one is missing
    sd: Tensor  # [n_d]; NaN where nothing but the data's own spread says how large the noise is
    limits: Tensor | None = None  # [2, n_d]; NaN unless they are all that is known
    inputs: dict[str, Tensor] = field(default_factory=dict)  # [...], by name
    times: Tensor | None = None  # [time], where each case has its own

    def __len__(self) -> int:
        return len(self.observations)

    def part(self, cases: slice | Tensor) -> Self:
        """With a row for each of these cases in every tensor."""
        return trialwise.mapped(self, lambda each: each.expand(len(self), *each.shape[1:])[cases])

    def at(self, places: Tensor) -> Self:
        """With the observations at these places."""
        limits = None if self.limits is None else self.limits[..., places]
        observations, sd = self.observations[:, places], self.sd[:, places]
        return replace(self, observations=observations, sd=sd, limits=limits)

    def columns(self) -> Tensor:
        """`[case, k]`: what the model gets after the parameters."""
        parts = [*self.inputs.values(), *([] if self.times is None else [self.times])]
        flat = (part.reshape(len(part), -1) for part in parts)
        return torch.cat([self.observations[:, :0], *flat], 1)

    def unpadded_gaps(self) -> Tensor:
        """The `[case]` ones that lack an input other than at its end, or where nothing was seen."""
        lacking = torch.zeros_like(self.observations[:, 0], dtype=torch.bool)
        for values in self.inputs.values():
            gaps = ~values.isfinite().reshape(len(values), -1)
            if gaps.any():
                padding = gaps.flip(1).cummin(1).values.flip(1) & ~gaps[:, :1]
                if gaps.shape == self.observations.shape:
                    padding |= self.observations.isnan()
                lacking |= (gaps & ~padding).any(1)
        return lacking


@dataclass(frozen=True)
class Sharing:
    """Whitened coordinates of the prior, by the way that their values are fitted."""

    shared: Tensor
    local: Tensor  # Each case has values for these.
    pooled: Tensor  # These places within `local` come from a population.
    noise: bool = False  # The estimated noise is shared too.

    @property
    def couples(self) -> bool:
        """Whether one case's data bear on another's fit."""
        return bool(len(self.shared) or len(self.pooled) or self.noise)


@dataclass(frozen=True)
class Cases:
    data: CaseData
    form: Form  # This is how the cases are arranged and named.
    sharing: Sharing

    def names(self, cases: list[int] | None = None) -> list[str]:
        """Cases without labels are numbered from zero, as an array's rows are."""
        places = np.unravel_index(
            np.arange(len(self.data)) if cases is None else cases, self.form.shape
        )
        columns = [
            list(map(str, steps.tolist())) if axis.labels is None else _texts(axis.labels)[steps]
            for axis, steps in zip(self.form.axes or [Axis()], places, strict=True)
        ]
        return [
            name[0] if len(name) == 1 else f"({', '.join(name)})"
            for name in zip(*columns, strict=True)
        ]

    def shaped(self, values: Tensor | NDArray[np.generic], axis: int = 0) -> NDArray[np.generic]:
        """With the case dimension at this place cut up as the cases were given."""
        shape = values.shape
        return np.asarray(values).reshape(*shape[:axis], *self.form.shape, *shape[axis + 1 :])

    def to_arrays(self) -> Arrays:
        data = vars(self.data) | {"inputs": dict(enumerate(self.data.inputs.values()))}
        tensors = trialwise.flatten({"data": data, "sharing": self.sharing})
        arrays = {name: tensor.numpy() for name, tensor in tensors.items()}
        names = np.array(json.dumps(list(self.data.inputs)))
        return arrays | Forms({"": self.form}).to_arrays() | {"input_names": names}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        data, sharing = (
            {name: torch.from_numpy(each) for name, each in trialwise.under(arrays, key).items()}
            for key in ("data.", "sharing.")
        )
        names = json.loads(str(arrays["input_names"]))
        inputs = {name: data.pop(f"inputs.{index}") for index, name in enumerate(names)}
        form = Forms.from_arrays(arrays).groups[""]
        return cls(CaseData(inputs=inputs, **data), form, trialwise.rebuild(Sharing, sharing))


def _texts(labels: Labels) -> NDArray[np.object_]:
    """Coordinates with fractions get four digits, if those tell them apart."""
    fractions = labels.dtype.kind == "f" and (labels != labels.round()).any()
    short = [f"{label:.4g}" for label in labels] if fractions else []
    return np.array(short if len(set(short)) == len(labels) else list(map(shown, labels)), object)
