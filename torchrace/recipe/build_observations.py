"""The observations, group by group, in the form that they are given in."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrace import tables
from torchrace.datafiles import Labelled
from torchrace.datafiles.labelled import Axis, positions
from torchrace.errors import InputError, users_fault
from torchrace.models.base import Model
from torchrace.models.forms import UNSIZED, Form, Forms
from torchrace.noise import series
from torchrace.recipe.inputs import Inputs
from torchrace.tables.data import NOISE_KEYS


@dataclass(frozen=True)
class Observed:
    """One group."""

    key: str
    table: tables.Group
    form: Form
    values: Tensor  # [n], NaN where missing
    limits: Tensor | None = None  # [2, n], NaN unless they are all that is known
    record: series.Summary | None = None
    windows: float = 0.0  # The record is as long as so many runs of dynamics.

    @property
    def known(self) -> Tensor:
        """The `[n]` observations of which a value or a limit is known."""
        seen = self.values.isfinite()
        return seen if self.limits is None else seen | ~self.limits[0].isnan()

    @property
    def fitted(self) -> bool:
        return bool(self.known.any()) and not self.table.validate


def observed(inputs: Inputs, model: Model, shapes: Callable[[Forms], Forms]) -> dict[str, Observed]:
    """By group; nothing if they have to be generated. `shapes` sizes the groups that have none."""
    data, size = inputs.recipe.data, model.outputs
    if data.groups is None and not data.observes:
        return {}
    groups = {
        name: (f"data.groups.{name}" if name else "data", table)
        for name, table in (data.groups or {"": data}).items()
    }
    records = {
        name: _by_date(stacked(inputs, f"{key}.series", table, table.series))
        for name, (key, table) in groups.items()
        if table.series is not None
    }
    found = {}
    for name, (key, table) in groups.items():
        if name in records:
            with inputs.about(f"{key}.series"):
                found[name] = _summarised(key, table, name, records, model)
        elif table.observes:
            found[name] = _limited(inputs, key, table, None if name else size)
        else:
            found[name] = unobserved(key, table, UNSIZED)
            continue
        _require_possible(inputs, found[name])
    found = with_sizes(found, shapes)
    with inputs.about("data.groups" if data.groups else "data.series"):
        if size not in (None, total := sum(part.form.size for part in found.values())):
            raise InputError(
                f"expected {size} observations in all, one for each output, got {total}"
            )
    return found


def unobserved(key: str, table: tables.Group, form: Form) -> Observed:
    return Observed(key, table, form, torch.full((form.size,), math.nan, dtype=torch.float64))


def with_sizes(
    groups: dict[str, Observed], shapes: Callable[[Forms], Forms]
) -> dict[str, Observed]:
    forms = Forms({name: group.form for name, group in groups.items()})
    sized = shapes(forms).groups if forms.unsized else {}
    return groups | {k: unobserved(groups[k].key, groups[k].table, sized[k]) for k in forms.unsized}


def missing_of(inputs: Inputs, table: tables.Group) -> list[float | str]:
    return table.missing or inputs.recipe.data.missing


def _limited(inputs: Inputs, key: str, table: tables.Group, size: int | None) -> Observed:
    """From `observations`, `lower` and `upper`, of which any may give the form."""
    name = table.given("observations", "lower", "upper")[0]
    if name == "lower" and isinstance(table.lower, int | float) and table.upper is not None:
        name = "upper"
    value, missing = getattr(table, name), missing_of(inputs, table)

    def read(side: str) -> Labelled:
        return inputs.labelled(f"{key}.{name}", value, (size,), missing, True, side).squeezed(1)

    title = value.get("name") if isinstance(value, dict) else getattr(value, "name", None)
    form = Form.of(found := read("neither"), title if isinstance(title, str) else "")
    with inputs.about(f"{key}.{name}"):
        values = torch.from_numpy(form.flat(found.values, "the observations"))
        values = (
            inputs.checked(values.numpy(), "nan") if name == "observations" else values * math.nan
        )
        if size not in (None, len(values)):
            raise InputError(f"expected {size} values, got {len(values)}")
    ends = torch.full((2, len(values)), math.nan, dtype=torch.float64)
    for end, side in zip(ends, ("lower", "upper"), strict=True):
        if name == "observations" and values.isnan().any():
            end[:] = torch.from_numpy(form.flat(read(side).values, "the observations"))
        if (given := getattr(table, side)) is not None:
            end[:] = end.where(
                end.isfinite(), for_each(inputs, f"{key}.{side}", table, given, form)
            )
    ends = ends.where(values.isnan(), math.nan)
    with inputs.about(f"{key}.lower"):
        if len(wrong := (ends[0] >= ends[1]).nonzero()):
            low, high = ends[:, int(wrong[0])].tolist()
            raise InputError(
                f"expected lower to be below upper, got {low:g} and {high:g} "
                f"at entry {int(wrong[0]) + 1}"
            )
    if table.distribution == "lognormal":  # Such values are above zero anyway.
        ends[0] = ends[0].where(ends[0] != 0, math.nan)
    limited, open_ends = ends.isfinite().any(0), ends.new_tensor([[-math.inf], [math.inf]])
    ends = ends.where(ends.isfinite(), open_ends).where(limited, math.nan)
    return Observed(key, table, form, values, ends if limited.any() else None)


def _require_possible(inputs: Inputs, group: Observed) -> None:
    values, distribution = group.values, group.table.distribution
    data = inputs.recipe.data
    # Blank observations without a noise only give a forecast its shape and its labels.
    silent = bool(data.groups) and not group.table.states_noise
    with inputs.about(group.key):
        if silent and group.known.any() and data.noise_samples is None:
            raise InputError(f"observations need one of {', '.join(NOISE_KEYS)}")
    with inputs.about(f"{group.key}.{'series' if group.record else 'observations'}"):
        if not (group.known.any() or silent):
            raise InputError("every observation is missing")
        if distribution == "poisson" and group.limits is not None:
            raise InputError('limits need a noise, so they cannot have the distribution "poisson"')
        if group.limits is not None:
            least = group.limits.where(group.limits.isfinite(), math.inf).amin(0)
            values = values.where(values.isfinite(), least)
        wrong = {"poisson": values < 0, "lognormal": values <= 0}.get(distribution)
        if wrong is not None and wrong.any():
            entry = int(wrong.nonzero()[0])
            cause = "a count cannot be negative" if distribution == "poisson" else _POSITIVE
            raise InputError(f"entry {entry + 1} is {values[entry]:g}, but {cause}")


_POSITIVE = "a lognormal value has to be positive; give a detection limit as `upper`"


def _summarised(
    key: str, table: tables.Group, name: str, records: dict[str, Labelled], model: Model
) -> Observed:
    record, ode = records[name], model.dynamics
    values = torch.from_numpy(Inputs.checked(record.values, "nan").numpy())
    if ode is None or ode.schedule.path:
        summary = series.of_means(values.flatten(1))
        means = summary.values.view(values.shape[1:] or (1,)).numpy()
        form = Form.of(Labelled(means, record.axes[1:]).squeezed(1))
        return Observed(key, table, form, summary.values, None, summary)
    if values.isnan().any():
        raise InputError("the statistics of dynamics need a record without gaps")
    paths = {group: torch.from_numpy(record.values) for group, record in records.items()}

    def statistics(times: slice) -> Tensor:
        found = ode.statistics_of({group: path[times] for group, path in paths.items()})
        if name and name not in found:
            raise InputError(f"the statistics lack the group {name!r}; they have {list(found)}")
        return found[name] if name else torch.cat(list(found.values()))

    window = ode.schedule.intervals + 1
    with users_fault("taking the record's statistics"), torch.no_grad():
        if len(values) >= window:  # Later failures only mean that a stretch is too short.
            statistics(slice(window))
    summary = series.of_statistics(statistics, len(values), window)
    form = Form((len(summary.values),))
    return Observed(key, table, form, summary.values, None, summary, len(values) / window)


def _by_date(record: Labelled) -> Labelled:
    """Its memory only shows in the order of time. Dates that repeat are of stretches end to end."""
    dates = record.axes[0].labels if record.axes else None
    if dates is None or dates.dtype.kind != "M" or len(np.unique(dates)) < len(dates):
        return record
    order = dates.argsort()
    return Labelled(record.values[order], (Axis("", dates[order]), *record.axes[1:]))


def stacked(inputs: Inputs, key: str, table: tables.Group, value: Any) -> Labelled:
    """`[count, ...]`, with a row for each sample or time."""
    found = inputs.labelled(key, value, (None, None), missing_of(inputs, table), grid=True)
    return replace(found, axes=found.axes * (len(found.axes) == found.values.ndim))


def samples_of(inputs: Inputs, key: str, table: tables.Group, form: Form) -> Tensor:
    """`[count, n]`, from samples in the observations' shape or flat."""
    found = stacked(inputs, key, table, table.noise_samples)
    values, each_shape = found.values, found.values.shape[1:]
    with inputs.about(key):
        if len(form.axes) == len(each_shape) == 1:
            values = reordered(found, (None, form.axes[0]))
        elif (form.axes and found.labelled) or form.complex:
            rows = (Labelled(row, found.axes[1:]) for row in values)
            values = np.stack([form.flat(row, "the samples") for row in rows])
        else:
            form.require_like(each_shape, values.dtype.kind == "c", "samples")
        if values[0].size != form.size:
            raise InputError(
                f"expected rows of {form.size} values, a sample in each, got shape "
                f"{list(found.values.shape)}"
            )
        return inputs.checked(values.reshape(len(values), -1), "nan")


def for_each(inputs: Inputs, key: str, table: tables.Group, value: Any, form: Form) -> Tensor:
    """`[n]`, from one number or one for each observation. A complex one's holds for both parts."""
    each = math.prod(form.shape)
    # Values with labels may be more than the observations are.
    labelled = not isinstance(value, str | dict | Path) and Labelled.of(value).labelled
    shape = (None if form.complex or labelled else each,)
    found = inputs.labelled(key, value, shape, missing_of(inputs, table), grid=True)
    values = found.values.ravel()
    with inputs.about(key):
        if found.labelled or len(values) == each:
            values = Form(form.shape, form.axes).flat(found, "the noise's values")
        if len(values) == 1 or len(values) * (1 + form.complex) == form.size:
            values = np.resize(values, form.size)
        if len(values) != form.size:
            raise InputError(f"expected {each} values, got {len(values)}")
    return torch.from_numpy(values)


def reordered(found: Labelled, axes: tuple[Axis | None, Axis | None]) -> np.ndarray:
    values = found.values
    for index, (wanted, given) in enumerate(zip(axes, found.axes, strict=False)):
        if wanted and (places := positions(wanted, given, "the noise's values")) is not None:
            values = values.take(places, index)
    return values
