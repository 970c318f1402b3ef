"""Priors by name: `[prior.parameters]`, or a file of EnsembleKalmanProcesses.jl."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrace import limits, tables
from torchrace.errors import InputError, about, suggest
from torchrace.models.layout import Layout
from torchrace.noise.covariance import Covariance
from torchrace.problem.blocks import Block, whole
from torchrace.problem.bounds import Bounds, Spacing
from torchrace.problem.prior import PriorMap
from torchrace.recipe import ekp, loading
from torchrace.recipe.build_fields import Geometry, field_of, geometry
from torchrace.recipe.inputs import Inputs

CLEARANCE = 0.3
"""A search starts at least so many of the prior's physical standard deviations from a bound."""


@dataclass
class _Part:
    """One name's prior in Gaussian coordinates; each tensor is `[k]`."""

    shape: tuple[int, ...]
    mean: Tensor
    sd: Tensor
    lower: Tensor
    upper: Tensor
    spacing: Spacing = Spacing.NATURAL
    start: Tensor | None = None
    covariance: Tensor | None = None  # [k, k], unless they are independent
    realisations: Tensor | None = None  # [count, k]

    def fixing(self, fixed: Tensor, values: Tensor) -> "_Part":
        """With these `[k]` entries of a vector held at their physical values."""
        ends = self.lower.masked_fill(fixed, -math.inf), self.upper.masked_fill(fixed, math.inf)
        mean, sd = values.where(fixed, self.mean), self.sd.masked_fill(fixed, 0)
        return _Part(self.shape, mean, sd, *ends, self.spacing, self.start)


class Defaults(NamedTuple):
    """Of a module's parameters by name, each as `[k]`."""

    mean: dict[str, Tensor]
    sd: dict[str, Tensor]


def from_tables(
    inputs: Inputs, named: dict[str, tables.Parameter], layout: Layout | None, rest: Defaults
) -> PriorMap:
    """A name without a table, and a table without a mean or an sd, take those of `rest`."""
    with inputs.about("prior.parameters"):
        _require_same_names([*named, *rest.sd], layout)
    parts, fields = {}, dict[str, Geometry]()
    for name, shape in (layout.shapes if layout else dict.fromkeys(named)).items():
        if name not in named:
            mean, sd = rest.mean[name], rest.sd[name]
            parts[name] = _Part(shape or (), mean, sd, mean - math.inf, mean + math.inf)
            continue
        table, key = named[name], f"prior.parameters.{name}"
        if table.is_field:
            shape = (maps := fields.setdefault(name, geometry(inputs, key, table, shape))).shape
            if maps.realisations is not None:
                parts[name] = _from_realisations(inputs, key, table, maps)
                continue
        for moment, known in rest._asdict().items():
            if table.kind.endswith("normal") and getattr(table, moment) is None:
                with inputs.about(key):
                    if name not in known:
                        raise InputError(f"{moment} is required too; or both lower and upper")
                table = table.model_copy(update={moment: known[name]})
        parts[name] = _from_table(inputs, key, table, shape)
    with inputs.about("prior.parameters"):
        prior = _assembled(parts)
    return _with_fields(inputs, prior, parts, fields) if fields else prior


def _from_realisations(inputs: Inputs, key: str, table: tables.Parameter, where: Geometry) -> _Part:
    assert (maps := where.realisations) is not None
    ends = {"lower": 0.0 if table.kind == "lognormal" else -math.inf, "upper": math.inf}
    lower, upper = (
        _entries(
            inputs,
            f"{key}.{name}",
            default if (given := getattr(table, name)) is None else given,
            where.shape,
            "inf",
        )
        for name, default in ends.items()
    )
    with inputs.about(f"{key}.realisations"):
        maps = Bounds(lower, upper).to_gaussian(maps)
        if not (varies := (maps != maps[0]).any(0)).any():
            raise InputError("they are all the same")
    return _Part(where.shape, maps.mean(0), maps.std(0) * varies, lower, upper, realisations=maps)


def _entries(inputs: Inputs, key: str, value: Any, shape: tuple[int, ...], allow: str) -> Tensor:
    """Flat, from one number, a vector, or an array in the parameter's shape."""
    if len(shape) > 1:
        value = inputs.labelled(key, value, (math.prod(shape),), grid=True).values
        value = value.ravel() if value.shape == shape else value
    return inputs.array(key, value, (math.prod(shape),), allow)


def _with_fields(
    inputs: Inputs, prior: PriorMap, parts: dict[str, _Part], fields: dict[str, Geometry]
) -> PriorMap:
    """Each map becomes a block, after one of all the other parameters."""
    places = prior.layout.split(torch.arange(prior.layout.size))
    blocks: list[Block] = []
    if others := [each.flatten() for name, each in places.items() if name not in fields]:
        blocks.append(Block(entries := torch.cat(others), Covariance(prior.sd[entries])))
    for name, where in fields.items():
        entries, part = places[name].flatten(), parts[name]
        blocks.append(field_of(inputs, name, where, entries, part.sd, part.realisations))
    return replace(prior, blocks=blocks, start=None)


def from_ekp_file(inputs: Inputs, path: Path, layout: Layout | None) -> PriorMap:
    with inputs.about("prior.ekp_file"), about(path):
        entries = ekp.entries(loading.parse_toml(path))
        inputs.remember(path)
        _require_same_names(entries, layout)
        parts = {}
        for name in layout.shapes if layout else entries:
            with about(name):
                parts[name] = _from_entry(entries[name], layout.shapes[name] if layout else None)
        return _assembled(parts)


def _require_same_names(names: Collection[str], layout: Layout | None) -> None:
    for name in set(names) - layout.shapes.keys() if layout else ():
        raise InputError(
            f"the model has no unknown {name!r}; {suggest(name, layout.shapes if layout else ())}"
        )
    for name in layout.shapes.keys() - set(names) if layout else ():
        raise InputError(f"the model's unknown {name!r} has no prior")


def _from_table(
    inputs: Inputs, key: str, table: tables.Parameter, shape: tuple[int, ...] | None
) -> _Part:
    size = table.size if shape is None else math.prod(shape)
    leading = table.given("value", "mean") or ["lower", "upper"]
    listed = [name for name in leading if not isinstance(getattr(table, name), int | float)]
    if size is None:
        size = (
            len(inputs.array(f"{key}.{listed[0]}", getattr(table, listed[0]), (None,), "inf"))
            if listed
            else 1
        )
    if shape is None:
        shape = (size,) if listed or table.size else ()

    def read(name: str, default: float = math.nan, allow: str = "") -> Tensor:
        value = getattr(table, name)
        return _entries(inputs, f"{key}.{name}", default if value is None else value, shape, allow)

    floor = 0.0 if table.kind == "lognormal" else -math.inf
    ends = "" if table.kind.endswith("uniform") else "inf"
    lower, upper = read("lower", floor, ends), read("upper", math.inf, ends)
    if table.kind == "fixed":
        return _Part(shape, read("value"), torch.zeros_like(lower), lower, upper)
    if table.kind.endswith("uniform"):
        with inputs.about(key):
            fixed = (lower == upper) & bool(shape)
            if (lower >= upper)[~fixed].any() or (
                table.kind == "loguniform" and (lower <= 0).any()
            ):
                raise InputError(
                    f"expected {'0 < ' if table.kind == 'loguniform' else ''}lower < upper"
                )
        spacing = Spacing.EVEN if table.kind == "uniform" else Spacing.LOGARITHMIC
        part = _Part(shape, torch.zeros_like(lower), torch.ones_like(lower), lower, upper, spacing)
        return part.fixing(fixed, lower)
    mean, sd = read("mean"), read("sd")
    fixed = (sd == 0) & bool(shape)
    with inputs.about(key):
        if ((mean < lower) | (mean > upper))[fixed].any():
            raise InputError("expected the mean between the bounds")
        free = lower.masked_fill(fixed, -math.inf), upper.masked_fill(fixed, math.inf)
        part = _from_moments(
            shape, mean, sd.masked_fill(fixed, 1), *free, table.kind != "lognormal"
        )
        return part.fixing(fixed, mean)


def _from_moments(
    shape: tuple[int, ...], mean: Tensor, sd: Tensor, lower: Tensor, upper: Tensor, clears: bool
) -> _Part:
    bounds = Bounds(lower, upper)
    centre, spread = bounds.gaussian_moments(mean, Covariance.diagonal(sd).sd)
    # A mean next to its bound has a median far closer still, where no step changes anything.
    start = mean.clamp(lower + CLEARANCE * sd, upper - CLEARANCE * sd) if clears else mean
    white = (bounds.to_gaussian(start) - centre) / spread
    return _Part(shape, centre, spread, lower, upper, start=white * (start != mean))


def _from_entry(entry: ekp.Entry, shape: tuple[int, ...] | None) -> _Part:
    mean, covariance, (lower, upper) = map(torch.from_numpy, entry[:3])
    if shape is None:
        shape = (len(mean),) if len(mean) > 1 else ()
    if math.prod(shape) != len(mean):
        raise InputError(f"expected {math.prod(shape)} values like the model's, got {len(mean)}")
    if entry.physical:
        return _from_moments(shape, mean, covariance.sqrt(), lower, upper, True)
    if covariance.ndim == 1:
        return _Part(shape, mean, covariance.sqrt(), lower, upper)
    return _Part(shape, mean, Covariance.dense(covariance).sd, lower, upper, covariance=covariance)


def _assembled(named: dict[str, _Part]) -> PriorMap:
    parts = list(named.values())
    mean, sd, lower, upper = (
        torch.cat([getattr(p, name) for p in parts]) for name in ("mean", "sd", "lower", "upper")
    )
    if not sd.any():
        raise InputError("every parameter is fixed, so nothing is unknown")
    covariance = Covariance(sd)
    if any(part.covariance is not None for part in parts):
        limits.require_dense(len(sd), "this")
        blocks = (p.sd.square().diag() if p.covariance is None else p.covariance for p in parts)
        covariance = Covariance.dense(torch.block_diag(*blocks))
    spacing = torch.cat([part.spacing * (part.sd > 0).double() for part in parts])
    bounded = lower.isfinite().any() or upper.isfinite().any()
    bounds = Bounds(lower, upper, spacing if spacing.any() else None) if bounded else None
    start = torch.cat([0 * part.mean if part.start is None else part.start for part in parts])[
        sd > 0
    ]
    layout = Layout({name: part.shape for name, part in named.items()})
    return PriorMap(mean, [whole(covariance)], layout, bounds, start if start.any() else None)
