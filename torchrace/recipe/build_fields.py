"""A parameter with a `length` or with `realisations` -> a `Field`; and where the data lie in it."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchrace import limits, tables, trialwise
from torchrace.datafiles import labelled
from torchrace.datafiles.labelled import Axis, Labelled, overlap
from torchrace.errors import InputError, log
from torchrace.models.forms import Form, Forms
from torchrace.noise.covariance import Covariance
from torchrace.problem.fields.cells import Listed
from torchrace.problem.fields.field import MOST_AXES, Field, centres
from torchrace.problem.fields.grid import Torus
from torchrace.problem.fields.variogram import fitted_correlation
from torchrace.problem.prior import PriorMap
from torchrace.recipe.inputs import Inputs

FEWEST_REALISATIONS = 10
"""Fewer say too little of a map's spread."""
BYTES_EACH = 120
"""A fit takes about so many bytes for each cell of each member."""


@dataclass(frozen=True)
class Geometry:
    shape: tuple[int, ...]  # The model gets the map in this shape.
    positions: Tensor  # [cell, axis]
    spacing: Tensor | None  # [axis], on a grid
    realisations: Tensor | None  # [count, cell], in physical units


def geometry(
    inputs: Inputs, key: str, table: tables.Parameter, own: tuple[int, ...] | None
) -> Geometry:
    """`own` is the shape of a module's parameter."""
    maps = None if table.realisations is None else _realisations(inputs, key, table)
    stated = tuple(table.shape) if table.shape else own if maps is None else tuple(maps.shape[1:])
    spacing = None
    if table.positions is not None:
        positions = torch.from_numpy(_places(inputs, f"{key}.positions", table.positions).values)
        shape: tuple[int, ...] = (len(positions),)
    else:
        with inputs.about(key):
            if not stated or len(stated) > MOST_AXES:
                raise InputError("a map needs a `shape` of one to three axes, or `positions`")
            shape = stated
            needed = FEWEST_REALISATIONS * BYTES_EACH
            fitting = f"; about {limits.total_memory() // needed:,} cells would fit"
            limits.require_memory(
                needed * math.prod(shape), f"a map of {math.prod(shape):,} cells", fitting
            )
        spacing = _for_each_axis(inputs, f"{key}.spacing", table.spacing, len(shape))
        positions = centres(torch.tensor(shape), spacing)
    with inputs.about(key):
        for given, whose in (
            (own, "the model's parameter"),
            (maps is not None and maps.shape[1:], "a realisation"),
        ):
            if given and math.prod(given) != len(positions):
                raise InputError(
                    f"the map has {len(positions):,} cells, but {whose} has the shape {list(given)}"
                )
    return Geometry(own or shape, positions, spacing, None if maps is None else maps.flatten(1))


def _realisations(inputs: Inputs, key: str, table: tables.Parameter) -> Tensor:
    value = table.realisations
    with inputs.about(key := f"{key}.realisations"):
        if isinstance(value, list) and len(shapes := {np.shape(each) for each in value}) > 1:
            raise InputError(
                f"expected maps of one shape, got {' and '.join(map(str, sorted(shapes)[:2]))}"
            )
    values = inputs.labelled(key, value, (None, None), grid=True).values
    with inputs.about(key):
        if len(values) < FEWEST_REALISATIONS:
            raise InputError(f"expected at least {FEWEST_REALISATIONS} maps, got {len(values)}")
        return inputs.checked(np.asarray(values, np.float64))


def _places(inputs: Inputs, key: str, value: object, allow: str = "") -> Labelled:
    """`[row, axis]`. A plain list of numbers lies on a line."""
    found = inputs.labelled(key, value, (None, None), grid=True)
    with inputs.about(key):
        if found.values.ndim > 2 or found.values.shape[1] > MOST_AXES:
            raise InputError(
                f"expected rows of one to three coordinates, got shape {list(found.values.shape)}"
            )
        return replace(found, values=inputs.checked(found.values, allow).numpy())


def _for_each_axis(inputs: Inputs, key: str, value: object, axes: int) -> Tensor:
    values = inputs.array(key, 1.0 if value is None else value, (None,))
    with inputs.about(key):
        if len(values) not in (1, axes):
            raise InputError(
                f"expected one number, or one for each of the {axes} axes, got {len(values)}"
            )
        if (values <= 0).any():
            raise InputError(f"expected a positive number, got {values.min():g}")
    return values.expand(axes).clone()


def field_of(
    inputs: Inputs, name: str, where: Geometry, entries: Tensor, sd: Tensor, maps: Tensor | None
) -> Field:
    """The `[cell]` sds and the `[count, cell]` realisations are in Gaussian coordinates."""
    key, table = f"prior.parameters.{name}", (inputs.recipe.prior.parameters or {})[name]
    if maps is None:
        lengths = _for_each_axis(inputs, f"{key}.length", table.length, where.positions.shape[1])
        smoothness = table.smoothness
    else:
        lengths, smoothness = fitted_correlation(where.positions, maps)
        shown = ", ".join(f"{length:.3g}" for length in lengths.tolist())
        log.info(
            "%s: the realisations have the length %s and the smoothness %g", name, shown, smoothness
        )
    torus = listed = None
    if where.spacing is None:
        listed = Listed.of(where.positions, lengths, smoothness)
    else:
        shape = (where.positions[-1] / where.spacing).ceil().long()
        torus = Torus.of(shape, where.spacing, lengths, smoothness)
    return Field(
        entries,
        Covariance(sd),
        parameter=name,
        positions=where.positions,
        lengths=lengths,
        torus=torus,
        listed=listed,
        realisations=maps,
    )


def observed_positions(inputs: Inputs, prior: PriorMap | None, forms: Forms) -> Tensor | None:
    """`[n_d, 3]`, with NaN where a group has no positions, or fewer axes. None without maps."""
    data, fields = inputs.recipe.data, prior.fields.values() if prior else ()
    axes = sorted({field.positions.shape[1] for field in fields})
    found = torch.full((forms.size, MOST_AXES), math.nan, dtype=torch.float64)
    for name, table in (data.groups or {"": data}).items():
        if table.positions is None:
            continue
        key = f"data.groups.{name}.positions" if name else "data.positions"
        given = _places(inputs, key, table.positions, "nan")
        with inputs.about(key):
            if not axes:
                raise InputError("these are places in a map, but no parameter has a `length`")
            form = forms.groups[name]
            rows, along = _in_order(given, form)
            rows = rows.T if rows.shape[1] == 1 and form.size == 1 else rows
            if rows.shape[1] not in axes:
                raise InputError(
                    f"expected {axes[0]} coordinates for each, as the map has, got {rows.shape[1]}"
                )
            rows = rows.where(rows.isfinite().all(1, keepdim=True), math.nan)
            found[forms.slices()[name], : rows.shape[1]] = _for_each_value(rows, form, along)
    return found if axes else None


def among_maps(prior: PriorMap, observed: Tensor) -> Tensor:
    """`[data + rank, 3]`, with the whitened coordinates. A plain parameter lies nowhere."""
    parts = [observed.nan_to_num(0.0).where(observed[:, :1].isfinite(), math.nan)]
    for block in prior.blocks:
        nowhere = observed.new_full((block.rank, MOST_AXES), math.nan)
        places = block.white_positions
        parts.append(nowhere if places is None else trialwise.padded(places, [MOST_AXES]))
    return torch.cat(parts)


def _in_order(given: Labelled, form: Form) -> tuple[Tensor, list[int]]:
    """The rows in the observations' order, and the axes of the lattice that they may follow."""
    rows, names = torch.from_numpy(given.values), given.axes[0] if given.axes else Axis()
    along = [axis for axis, side in enumerate(form.lattice) if side == len(rows)]
    for index, axis in sorted(enumerate(form.axes), key=lambda each: -overlap(each[1], names)):
        # A table has other labels too, such as times, which no position is expected to match.
        if len(form.axes) == 1 or overlap(axis, names) and axis.firm:
            if (order := labelled.positions(axis, names, "the positions")) is not None:
                rows = rows[order.tolist()]
            return rows, [index + form.complex] if len(rows) == form.shape[index] else along
    return rows, along


def _for_each_value(rows: Tensor, form: Form, along: list[int]) -> Tensor:
    """A table of times by wells needs a position for each well alone."""
    if len(rows) in (1, form.size):
        return rows.expand(form.size, -1)
    if len(along) != 1:
        raise InputError(
            f"expected a row for each of the {form.size} observations, got {len(rows)}"
        )
    shape = [side if axis == along[0] else 1 for axis, side in enumerate(form.lattice)]
    return rows.view(*shape, -1).expand(*form.lattice, -1).flatten(0, -2)
