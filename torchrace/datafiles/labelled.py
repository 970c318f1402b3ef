"""Values with the labels of their axes, from pandas, xarray or a file, and how those match."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from torchrace.datafiles.dates import as_dates
from torchrace.errors import InputError, log

Labels = NDArray[Any]
"""An array of floats, of datetime64 or of text."""


class Axis(NamedTuple):
    name: str = ""  # Only xarray and NetCDF name their axes.
    labels: Labels | None = None
    # Labels that are not firm may be incidental, like a file's first column or pandas' 0, 1, 2.
    firm: bool = True


@dataclass(frozen=True)
class Labelled:
    values: NDArray[Any]
    axes: tuple[Axis, ...] = ()  # There is one for each dimension, or none at all.

    @classmethod
    def of(cls, value: Any) -> Self:
        """Masked entries and pandas' NA become NaN."""
        if isinstance(value, cls):
            return value
        if hasattr(value, "dims") and hasattr(value, "indexes"):
            axes = (Axis(str(name), _labels(value.indexes.get(name))) for name in value.dims)
            return cls(_numbers(value.values), tuple(axes))
        if hasattr(value, "axes") and hasattr(value, "isna"):
            plain = value.to_numpy()
            if plain.dtype == object:
                plain = np.where(value.isna().to_numpy(), np.nan, plain)
            return cls(_numbers(plain), tuple(map(_pandas_axis, value.axes)))
        return cls(_numbers(value.detach().cpu() if hasattr(value, "detach") else value))

    @property
    def labelled(self) -> bool:
        return any(axis.labels is not None or axis.name for axis in self.axes)

    def squeezed(self, dimensions: int) -> Self:
        """Without axes of length one, from the last, until only so many are left."""
        found = self
        for index in reversed(range(self.values.ndim)):
            if found.values.ndim > dimensions and found.values.shape[index] == 1:
                axes = found.axes[:index] + found.axes[index + 1 :]
                found = replace(found, values=found.values.squeeze(index), axes=axes)
        return found

    def aligned(self, axes: tuple[Axis, ...], shape: tuple[int, ...], subject: str) -> NDArray[Any]:
        """The values at the labels of these axes; where labels do not apply, as they stand."""
        squeezed = self.squeezed(len(shape))
        if not axes or len(squeezed.axes) != len(axes):
            return self.values
        order = squeezed._order(axes)
        values = squeezed.values.transpose(order)
        for index, wanted in enumerate(axes):
            places = positions(wanted, squeezed.axes[order[index]], subject)
            values = values if places is None else values.take(places, index)
        return values

    def _order(self, axes: tuple[Axis, ...]) -> list[int]:
        names = [axis.name for axis in self.axes]
        if all(names) and sorted(names) == sorted(axis.name for axis in axes):
            return [names.index(axis.name) for axis in axes]
        if len(axes) == 2:
            straight, crossed = (
                sum(map(overlap, axes, order)) for order in (self.axes, self.axes[::-1])
            )
            return [1, 0] if crossed > straight else [0, 1]
        return list(range(len(axes)))


def _numbers(value: Any) -> NDArray[Any]:
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "fiuc":
        return np.asarray(np.ma.filled(value.astype(np.result_type(value, np.float64)), np.nan))
    if type(value) is float or (type(value) is np.ndarray and value.dtype != object):
        return np.asarray(value)  # Every run's outputs come this way.
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*converting a masked element")
            array = np.asarray(value)
    except ValueError:
        raise InputError("expected rows of equal length") from None
    if array.dtype == object:
        gaps = [item is None or type(item).__name__ == "NAType" for item in array.flat]
        array = np.array(np.where(np.reshape(gaps, array.shape), np.nan, array).tolist())
    return array


def _pandas_axis(index: Any) -> Axis:
    labels = _labels(index)
    assert labels is not None
    counting = index.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))
    return Axis("", labels, not counting)


def _labels(index: Any) -> Labels | None:
    if index is None:
        return None
    if hasattr(index, "to_timestamp"):  # These are pandas' periods.
        index = index.to_timestamp()
    if getattr(index, "tz", None) is not None:
        index = index.tz_convert(None)
    return as_labels(index.to_numpy())


def as_labels(values: Any) -> Labels:
    array = np.asarray(values)
    if array.dtype.kind == "m":
        return np.asarray(array / np.timedelta64(1, "s"))
    if array.dtype.kind in "fiu":
        return array.astype(np.float64)
    if array.dtype.kind == "M":
        return array.astype("datetime64[us]")
    texts = [", ".join(map(str, v)) if isinstance(v, tuple) else str(v).strip() for v in array]
    with suppress(InputError):  # Some calendars have a thirtieth of February.
        if (dates := as_dates(texts)) is not None:
            return dates
    return np.array(texts, str)


def shown(label: Any) -> str:
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    return f"{label:.12g}" if isinstance(label, float) else str(label)


def _places(wanted: Labels, given: Labels) -> NDArray[np.intp]:
    """Where each wanted label first stands among the `given` ones, and -1 if it does not."""
    import pandas as pd

    if wanted.dtype.kind != given.dtype.kind:
        wanted, given = (np.array([shown(label) for label in labels]) for labels in (wanted, given))
    rows, near = pd.Series(range(len(given)), given).groupby(level=0).first(), {}
    # Rounding must not keep 0.1 + 0.2 from being the time 0.3.
    if given.dtype.kind == "f" and len(rows) > 1:
        slack = min(1e-6 * np.abs(rows.index).max(), 1e-3 * np.diff(rows.index).min())
        near = {"method": "nearest", "tolerance": slack}
    return np.asarray(rows.reindex(wanted, fill_value=-1, **near))


def overlap(wanted: Axis, given: Axis) -> float:
    if wanted.labels is None or given.labels is None or not len(given.labels):
        return 0.0
    share = float(np.mean(_places(wanted.labels, given.labels) >= 0))
    return share * (1 if wanted.firm and given.firm else 0.1)


@cache  # Every run's outputs come this way. Each new recipe clears it.
def warn_unmatched(subject: str, wanted: str, given: str) -> None:
    message = "%s have labels such as %r, and none such as %r, so they go by their order"
    log.warning(message, subject, given, wanted)


def positions(wanted: Axis, given: Axis, subject: str) -> NDArray[np.intp] | None:
    """Of the wanted labels along the `given` axis; None where positions have to do."""
    if wanted.labels is None or given.labels is None or not len(given.labels):
        return None
    if wanted.labels.dtype == given.labels.dtype and np.array_equal(wanted.labels, given.labels):
        return None
    present = (places := _places(wanted.labels, given.labels)) >= 0
    if not (wanted.firm and given.firm):
        counting = any(
            not axis.firm and axis.labels.dtype.kind == "f"
            for axis in (wanted, given)
            if axis.labels is not None
        )
        equally_long = len(wanted.labels) == len(given.labels)
        if counting and not (present.all() and (wanted.firm or equally_long)):
            return None
        if not present.any():
            warn_unmatched(subject, shown(wanted.labels[0]), shown(given.labels[0]))
            return None
    if not present.all():
        absent = [shown(label) for label in wanted.labels[~present][:3]]
        more = f" and {(~present).sum() - 3} more" if (~present).sum() > 3 else ""
        raise InputError(f"{subject} lack the label {', '.join(map(repr, absent))}{more}")
    labels, counts = np.unique(given.labels, return_counts=True)
    if len(twice := np.intersect1d(labels[counts > 1], given.labels[places])):
        raise InputError(f"{subject} have the label {shown(twice[0])!r} more than once")
    return places
