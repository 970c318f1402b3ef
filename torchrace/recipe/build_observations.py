"""The observations and their noise, group by group, in the form that they are given in."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchrace import limits, tables
from torchrace.datafiles import Labelled
from torchrace.datafiles.labelled import Axis, positions
from torchrace.errors import InputError
from torchrace.methods.noise import NoiseGroups
from torchrace.models.forms import Form, Forms
from torchrace.noise.covariance import Covariance
from torchrace.noise.kinds import Noise, joined
from torchrace.recipe.build_prior import estimated
from torchrace.recipe.inputs import Inputs
from torchrace.tables.data import NOISE_KEYS


@dataclass(frozen=True)
class Observed:
    values: Tensor  # [n_d], NaN where missing
    forms: Forms
    noise: Noise | None  # of those that are present
    noise_groups: NoiseGroups | None


def observed(inputs: Inputs, size: int | None) -> Observed | None:
    """None if they have to be generated. `size` is the model's number of outputs, if known."""
    data = inputs.recipe.data
    if data.groups is None and data.observations is None:
        return None
    values, forms, noises, unknown = [], {}, [], []
    for name, table in (data.groups or {"": data}).items():
        key = f"data.groups.{name}" if name else "data"
        own, forms[name] = _observations(
            inputs, f"{key}.observations", table, None if name else size
        )
        values.append(own)
        noises.append(given_noise(inputs, key, table, forms[name], own.isfinite()))
        if table.estimates_noise:
            noises[-1] = _nominal(own[own.isfinite()])
        unknown.append(table.estimates_noise)
    with inputs.about("data.groups"):
        if size not in (None, total := sum(map(len, values))):
            raise InputError(
                f"expected {size} observations in all, one for each output, got {total}"
            )
        given: list[Noise] = [noise for noise in noises if noise]
        noise = joined(given) if given else None
    counts = torch.tensor([int(own.isfinite().sum()) for own in values])
    members = torch.eye(len(values), dtype=torch.float64).repeat_interleave(counts, 1)[unknown]
    return Observed(
        torch.cat(values), Forms(forms), noise, NoiseGroups(members) if any(unknown) else None
    )


def _observations(
    inputs: Inputs, key: str, table: tables.Group, size: int | None
) -> tuple[Tensor, Form]:
    value, missing = table.observations, table.missing or inputs.recipe.data.missing
    found = inputs.labelled(key, value, (size,), missing, grid=True).squeezed(1)
    title = value.get("name") if isinstance(value, dict) else getattr(value, "name", None)
    form = Form.of(found, title if isinstance(title, str) else "")
    with inputs.about(key):
        flat = inputs.checked(form.flat(found.values, "the observations"), "nan")
        if size not in (None, len(flat)):
            raise InputError(f"expected {size} values, got {len(flat)}")
        if flat.isnan().all():
            raise InputError("every observation is missing")
    return flat, form


def _nominal(observations: Tensor) -> Covariance:
    """Until it is estimated, the noise is taken to be as large as the data's own spread."""
    sd = observations.std(correction=0)
    return Covariance(torch.full_like(observations, float(sd or observations.abs().max() or 1)))


def given_noise(
    inputs: Inputs, key: str, table: tables.Group, form: Form, present: Tensor
) -> Covariance | None:
    """The covariance of the `[n]` present observations; the others' entries may be missing."""
    if table.estimates_noise or not (given := table.given(*NOISE_KEYS)):
        return None
    (name,) = given
    scale = table.noise_scale or 1.0
    missing = table.missing or inputs.recipe.data.missing
    key, value, size = f"{key}.{name}", getattr(table, name), form.size
    if name in ("noise_sd", "noise_variance"):
        each = math.prod(form.shape)
        found = inputs.labelled(
            key, value, (None if form.complex or _has_labels(value) else each,), missing, grid=True
        )
        with inputs.about(key):
            values = inputs.checked(_for_each(found, form), "nan")[present]
            sd = Covariance.diagonal(values).sd
        return Covariance(math.sqrt(scale) * (sd if name == "noise_sd" else sd.sqrt()))
    square = name == "noise_covariance"
    with inputs.about(key):
        limits.require_dense(size * square, "this")
    found = inputs.labelled(key, value, (size if square else None, size), missing)
    with inputs.about(key):
        (axis,) = form.axes if len(form.axes) == 1 else (None,)
        axes = (axis, axis) if square else (None, axis)
        matrix = inputs.checked(_reordered(found, axes), "nan")[:, present]
        if square:
            return Covariance.dense(scale * inputs.checked(matrix[present].numpy()))
        if matrix.isnan().any():
            raise InputError("a sample lacks a value that was observed")
        return estimated(math.sqrt(scale) * matrix, table.shrinkage, "noise")


def _has_labels(value: object) -> bool:
    """Such values may be more than the observations are."""
    return not isinstance(value, str | dict | Path) and Labelled.of(value).labelled


def _for_each(found: Labelled, form: Form) -> np.ndarray:
    """The noise of a complex observation is that of each of its parts."""
    values = found.values.ravel()
    if found.labelled or len(values) == math.prod(form.shape):
        values = Form(form.shape, form.axes).flat(found, "the noise's values")
    if len(values) == 1 or len(values) * (1 + form.complex) == form.size:
        values = np.resize(values, form.size)
    if len(values) != form.size:
        raise InputError(f"expected {math.prod(form.shape)} values, got {len(values)}")
    return values


def _reordered(found: Labelled, axes: tuple[Axis | None, Axis | None]) -> np.ndarray:
    values = found.values
    for index, (wanted, own) in enumerate(zip(axes, found.axes, strict=False)):
        if wanted and (places := positions(wanted, own, "the noise's values")) is not None:
            values = values.take(places, index)
    return values
