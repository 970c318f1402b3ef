"""The form that the observations came in, which is how a model's outputs are put beside them."""

import itertools
import json
import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from torchrace.datafiles.labelled import Axis, Labelled, shown
from torchrace.errors import InputError
from torchrace.storage import Arrays

Vector = NDArray[np.float64]
PARTS = ("real", "imaginary")


@dataclass(frozen=True)
class Form:
    """One group. Complex values count as all their real parts, and then all imaginary ones."""

    shape: tuple[int, ...]
    axes: tuple[Axis, ...] = ()
    complex: bool = False
    title: str = ""  # This is its name in a table that has other columns too.

    @classmethod
    def of(cls, observations: Labelled, title: str = "") -> Self:
        values = observations.values
        return cls(
            values.shape, observations.axes * observations.labelled, values.dtype.kind == "c", title
        )

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (1 + self.complex)

    @property
    def lattice(self) -> list[int]:
        """The shape of its flat values, with the two parts of complex ones in front."""
        return [2, *self.shape] if self.complex else list(self.shape)

    def flat(self, value: Any, subject: str) -> Vector:
        """Whether there are as many as `size` is for the caller to judge."""
        if len(self.shape) == 1 and self.title in _names(value):
            value = value[self.title]
        if _is_dict(value) and (not self.axes or self.axes[0].labels is None):
            raise InputError(f"{subject} come by name, but the observations have no labels")
        values = _labelled(value).aligned(self.axes, self.shape, subject)
        if values.dtype.kind not in "fiubc":
            raise InputError(f"expected {subject} to be numbers, got {values.dtype}")
        self.require_like(values.shape, values.dtype.kind == "c", subject)
        if self.complex and (values.dtype.kind == "c" or values.size != self.size):
            values = np.stack([values.real, np.where(np.isnan(values), np.nan, values.imag)])
        return np.array(values, np.float64).ravel()

    def shaped(self, rows: NDArray[np.float64]) -> NDArray[Any]:
        """`[count, size]` -> `[count, ...]`, as the observations were given."""
        real, imaginary = rows[:, : math.prod(self.shape)], rows[:, math.prod(self.shape) :]
        return np.reshape(real + 1j * imaginary if self.complex else real, (-1, *self.shape))

    def along(self, before: int, after: int, time: Axis) -> "Form":
        """That of a path at `after` times, if this is the one at `before`."""
        shape, axes = self.shape, self.axes or (Axis(),) * len(self.shape)
        if shape[:1] == (before,):
            shape, axes = shape[1:], axes[1:]
        elif before > 1:
            shape, axes = (self.size // before,), (Axis(),)
        return replace(self, shape=(after, *shape), axes=(time, *axes))

    def require_like(self, shape: tuple[int, ...], complex: bool, subject: str) -> None:
        """Flattening would hide swapped axes, and lose imaginary parts."""
        if complex and not self.complex:
            raise InputError(f"{subject} are complex, but the observations are real")
        ours, theirs = ([n for n in each if n > 1] for each in (self.shape, shape))
        if len(ours) > 1 and len(theirs) > 1 and ours != theirs:
            raise InputError(f"expected {subject} of shape {list(self.shape)}, got {list(shape)}")

    @property
    def _unlabelled(self) -> bool:
        """A plain list of real numbers needs no labels."""
        named = self.axes and self.axes[0].labels is not None
        return len(self.shape) == 1 and not self.complex and not named

    def _names_along(self, axis: int, steps: Iterable[int]) -> list[str]:
        labels = self.axes[axis].labels if self.axes else None
        return [str(step + 1) if labels is None else shown(labels[step]) for step in steps]

    def _joined(self, parts: Iterable[str], steps: Iterable[Iterable[int]]) -> list[str]:
        """The labels of all combinations of these parts and these steps along each axis."""
        each = [self._names_along(*pair) for pair in enumerate(steps)]
        return [
            ", ".join(names)
            for names in itertools.product(*([parts, *each] if self.complex else each))
        ]

    def label(self, index: int) -> str:
        """One of `labels`, without making them all."""
        part, *steps = map(int, np.unravel_index(index, (1 + self.complex, *self.shape)))
        return "" if self._unlabelled else self._joined([PARTS[part]], ([s] for s in steps))[0]

    def labels(self) -> list[str]:
        """One for each value; empty where there are none."""
        return [""] * self.size if self._unlabelled else self._joined(PARTS, map(range, self.shape))


UNSIZED = Form((1,), title="unsized")
"""This stands in for a group without observations, until a run has shown its shape."""


def _is_dict(value: Any) -> bool:
    return isinstance(value, Mapping) and not hasattr(value, "data_vars")


def _labelled(value: Any) -> Labelled:
    """The keys of a dict are its labels."""
    if not _is_dict(value):
        return Labelled.of(value)
    labels = np.array([str(key) for key in value])
    return Labelled(Labelled.of(list(value.values())).values, (Axis("", labels),))


def _names(value: Any) -> list[Any]:
    """Of a dict, a pandas table or an xarray data set."""
    return list(value.keys()) if isinstance(value, Mapping) or hasattr(value, "columns") else []


def _group(outputs: Any, name: str) -> Any:
    if name not in _names(outputs):
        raise InputError(f"the outputs lack the group {name!r}; they have {_names(outputs)}")
    return outputs[name]


@dataclass(frozen=True)
class Forms:
    groups: dict[str, Form]  # Observations that are not grouped have no name.

    @property
    def size(self) -> int:
        return sum(form.size for form in self.groups.values())

    @property
    def plain(self) -> bool:
        """Whether the observations are one vector of real numbers without labels."""
        form = self.groups.get("")
        return form is not None and len(form.shape) == 1 and not (form.axes or form.complex)

    def slices(self) -> dict[str, slice]:
        edges = [0, *itertools.accumulate(form.size for form in self.groups.values())]
        return dict(zip(self.groups, map(slice, edges, edges[1:]), strict=True))

    def flat(self, outputs: Any) -> Vector:
        """One run's outputs as `[n_d]`, however the model gave them."""
        if "" in self.groups:
            return self.groups[""].flat(outputs, "the outputs")
        if not _names(outputs):
            return Form((self.size,)).flat(outputs, "the outputs")
        parts = []
        for name, form in self.groups.items():
            parts.append(form.flat(_group(outputs, name), f"the outputs for {name!r}"))
            if len(parts[-1]) != form.size:
                raise InputError(f"expected {form.size} outputs for {name!r}, got {len(parts[-1])}")
        return np.concatenate(parts)

    @property
    def unsized(self) -> list[str]:
        return [name for name, form in self.groups.items() if form.title == UNSIZED.title]

    def sized_by(self, outputs: Any) -> "Forms":
        """With the `unsized` groups as one run's outputs have them."""
        if _names(outputs):
            found = {name: Form.of(_labelled(_group(outputs, name))) for name in self.unsized}
            return Forms(self.groups | found)
        first, *others = self.unsized
        count, fitted = Labelled.of(outputs).values.size, self.size - len(self.unsized)
        if others:
            raise InputError("several groups have no observations, so the outputs need their names")
        if count <= fitted:
            raise InputError(f"the {count} outputs leave none for the group {first!r}")
        return Forms(self.groups | {first: Form((count - fitted,))})

    def suited_to(self, outputs: Any) -> "Forms":
        """These, if one run's outputs fit them, and otherwise the outputs' own."""
        with suppress(InputError):
            if len(self.flat(outputs)) == self.size:
                return self
        if _is_dict(outputs) or (_names(outputs) and "" not in self.groups):
            return Forms(dict.fromkeys(_names(outputs), UNSIZED)).sized_by(outputs)
        return Forms({"": Form.of(Labelled.of(outputs))})

    def places_in(self, other: "Forms") -> NDArray[np.int64]:
        """For each output, the one that stood for it in `other`, which had `unsized` groups."""
        pairs = zip(self.groups.values(), other.slices().values(), strict=True)
        return np.concatenate([np.resize(range(s.start, s.stop), f.size) for f, s in pairs])

    def shaped(self, rows: NDArray[np.float64]) -> Any:
        """`[count, n_d]` -> `[count, ...]` as the observations were given, by group if any."""
        spans = self.slices().items()
        found = {name: self.groups[name].shaped(rows[:, span]) for name, span in spans}
        return found.get("", found)

    def to_arrays(self) -> Arrays:
        arrays, described = {}, {}
        for number, (name, form) in enumerate(self.groups.items()):
            described[name] = (
                form.shape,
                [(a.name, a.firm) for a in form.axes],
                form.complex,
                form.title,
            )
            for index, axis in enumerate(form.axes):
                if axis.labels is not None:
                    arrays[f"forms_{number}_{index}"] = axis.labels
        return arrays | {"forms": np.array(json.dumps(described))}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        groups = {}
        for number, (name, (shape, axes, *rest)) in enumerate(
            json.loads(str(arrays["forms"])).items()
        ):
            labelled_axes = (
                Axis(title, arrays.get(f"forms_{number}_{i}"), firm)
                for i, (title, firm) in enumerate(axes)
            )
            groups[name] = Form(tuple(shape), tuple(labelled_axes), *rest)
        return cls(groups)


UNKNOWN = Forms({"": Form((0,))})
"""This stands in while the observations have yet to be generated."""
