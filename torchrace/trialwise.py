"""Select trials from a state or a record, move it between devices, and save it.

Each is a dataclass, or a user's dict. Its tensors have the trial as their first dimension; its
other fields are counters that all trials share, further such dataclasses, or None.
"""

import dataclasses
import math
import typing
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")
Flat = dict[str, Tensor]
"""Tensors by their dotted names."""


def _parts(value: Any) -> dict[str, Any]:
    if isinstance(value, dict):
        return value
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def _has_parts(value: Any) -> bool:
    return isinstance(value, dict) or dataclasses.is_dataclass(value)


def mapped(value: T, change: Callable[..., Tensor], *others: T) -> T:
    """`value` with each tensor changed, given the same tensor of `others` too."""
    if isinstance(value, Tensor):
        return typing.cast(T, change(value, *others))
    if not _has_parts(value):
        return value
    rest = [_parts(other) for other in others]
    changed = {k: mapped(v, change, *(r[k] for r in rest)) for k, v in _parts(value).items()}
    return typing.cast(T, changed) if isinstance(value, dict) else type(value)(**changed)


def select(value: T, rows: Tensor | list[int]) -> T:
    return mapped(value, lambda tensor: tensor[rows])


def moved(value: T, device: torch.device | str) -> T:
    """An independent copy on `device`."""
    return mapped(value, lambda tensor: tensor.to(device, copy=True))


def joined(parts: Sequence[Flat]) -> Flat:
    """The trials of several saved forms together. What one lacks, or has less of, is zeros."""
    trials = [next(len(value) for value in part.values() if value.ndim) for part in parts]
    whole = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        found = [part[name] for part in parts if name in part]
        if not found[0].ndim:
            whole[name] = torch.stack(found).amax()
            continue
        shape = [max(sizes) for sizes in zip(*(value.shape[1:] for value in found), strict=True)]
        whole[name] = found[0].new_zeros(sum(trials), *shape)
        for part, rows in zip(parts, whole[name].split(trials), strict=True):
            if name in part:
                rows[tuple(map(slice, part[name].shape))] = part[name]
    return whole


def where(chosen: Tensor, value: T, other: T) -> T:
    """The `[trial]` chosen ones from `value`, and the rest from `other`."""
    return mapped(value, lambda a, b: a.where(chosen.view(-1, *[1] * (a.ndim - 1)), b), other)


def either(chosen: Tensor, value: Callable[[], T], other: Callable[[], T]) -> T:
    """The same, without computing a side that no trial takes."""
    if chosen.all():
        return value()
    return where(chosen, value(), other()) if chosen.any() else other()


def first_match(*cases: tuple[Tensor, int], otherwise: Tensor | int) -> Tensor:
    """For each trial, the value of the first `[trial]` condition that holds."""
    for condition, value in reversed(cases):
        otherwise = torch.where(condition, int(value), otherwise)
    return typing.cast(Tensor, otherwise)


def scattered(rows: Tensor, chosen: Tensor) -> Tensor:
    """`[row, n]` values in the places of a mask, with NaN in the others."""
    if len(rows) == chosen.numel():
        return rows.unflatten(0, chosen.shape)
    return rows.new_full((*chosen.shape, rows.shape[1]), math.nan).index_put_((chosen,), rows)


def placed(whole: T, rows: Tensor, part: T) -> T:
    """`whole`, with the trials of `part` in these rows."""
    return mapped(whole, lambda a, b: a.index_copy(0, rows, b), part)


def flatten(value: Any, prefix: str = "") -> Flat:
    flat: Flat = {}
    for name, part in _parts(value).items():
        if _has_parts(part):
            flat |= flatten(part, f"{prefix}{name}.")
        elif isinstance(part, Tensor):
            flat[f"{prefix}{name}"] = part
        elif part is not None:
            dtype = torch.float64 if isinstance(part, float) else None
            flat[f"{prefix}{name}"] = torch.as_tensor(part, dtype=dtype)
    return flat


def under(flat: Mapping[str, T], prefix: str) -> dict[str, T]:
    return {k.removeprefix(prefix): v for k, v in flat.items() if k.startswith(prefix)}


def rebuild(kind: type[T], flat: Flat) -> T:
    """The inverse of `flatten`. A field that was not saved takes its default."""
    if kind is dict:
        return typing.cast(T, dict(flat))
    values: dict[str, Any] = {}
    for name, hint in _field_types(typing.cast(type, kind)).items():
        if name in flat:
            values[name] = flat[name] if hint is Tensor else flat[name].item()
        elif inner := under(flat, f"{name}."):
            values[name] = rebuild(hint, inner)
    return kind(**values)


@cache
def _field_types(kind: Any) -> dict[str, Any]:
    """`X | None` counts as X."""
    hints = typing.get_type_hints(kind)
    return {name: (typing.get_args(hint) or (hint,))[0] for name, hint in hints.items()}
