"""Select trials from a state or a record, move it between devices, and save it.

Each is a dataclass, or a user's dict. Its tensors have the trial as their first dimension; its
other fields are settings that all trials share, further such dataclasses, or None.
"""

import dataclasses
import math
import typing
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")
Flat = dict[str, Tensor]
"""Tensors by their dotted names."""


@cache
def _field_names(kind: type) -> tuple[str, ...] | None:
    """None unless it is a dataclass."""
    if not dataclasses.is_dataclass(kind):
        return None
    return tuple(field.name for field in dataclasses.fields(kind))


def _parts(value: Any) -> dict[str, Any] | None:
    """None unless it is a dict or a dataclass."""
    if isinstance(value, dict):
        return value
    names = _field_names(value.__class__)
    return None if names is None else {name: getattr(value, name) for name in names}


def _made_of(like: T, parts: dict[str, Any]) -> T:
    return typing.cast(T, parts) if isinstance(like, dict) else type(like)(**parts)


def mapped(value: T, change: Callable[..., Tensor], *others: T) -> T:
    """`value` with each tensor changed, given the same tensor of `others` too."""
    if isinstance(value, Tensor):
        return typing.cast(T, change(value, *others))
    if (parts := _parts(value)) is None:
        return (
            typing.cast(T, [mapped(v, change) for v in value]) if isinstance(value, list) else value
        )
    rest = [_parts(other) or {} for other in others]
    changed = {k: mapped(v, change, *[r[k] for r in rest]) for k, v in parts.items()}
    return _made_of(value, changed)


def select(value: T, rows: Tensor | list[int] | slice | int) -> T:
    """A single number gives that trial without the trial dimension."""
    # In a saved form, a tensor without dimensions is a setting that all trials share.
    if isinstance(rows, Tensor) and rows.ndim == 1 and rows.dtype == torch.int64 and len(rows) > 1:
        # This copies whole rows at a time, where indexing goes value by value.
        return mapped(value, lambda t: t.index_select(0, rows.to(t.device)) if t.ndim else t)
    return mapped(value, lambda tensor: tensor[rows] if tensor.ndim else tensor)


def only(value: T, chosen: Tensor) -> T:
    """The `[trial]` chosen ones, without a copy if that is all of them."""
    return value if chosen.all() else select(value, chosen.nonzero()[:, 0])


def alone(value: T) -> T:
    """A value without the trial dimension, as a batch of one."""
    return mapped(value, lambda tensor: tensor[None])


def moved(value: T, device: torch.device | str) -> T:
    """An independent copy on `device`."""
    return mapped(value, lambda tensor: tensor.to(device, copy=True))


def transferred(value: T, device: torch.device) -> T:
    """The same from the CPU to a GPU or back, in one transfer, since the host waits for each."""
    pairs: list[tuple[Tensor, Tensor]] = []

    def blank(tensor: Tensor) -> Tensor:
        if tensor.device.type == device.type:
            return tensor.clone()
        pairs.append((tensor, torch.empty_like(tensor, device=device)))
        return pairs[-1][1]

    result = mapped(value, blank)
    # With the widest types first, each tensor begins at a multiple of its own width.
    pairs.sort(key=lambda pair: -pair[0].element_size())
    sizes = [tensor.nbytes for tensor, _ in pairs]

    def unpacked(parcel: Tensor) -> list[Tensor]:
        parts = zip(parcel.split(sizes), pairs, strict=True)
        return [part.view(like.dtype).view(like.shape) for part, (like, _) in parts]

    parcel = pairs[0][0].new_empty(sum(sizes), dtype=torch.uint8)
    for place, (tensor, _) in zip(unpacked(parcel), pairs, strict=True):
        place.copy_(tensor)
    for arrived, (_, copy) in zip(unpacked(parcel.to(device)), pairs, strict=True):
        copy.copy_(arrived)
    return result


def where(chosen: Tensor, value: T, other: T) -> T:
    """The `[trial]` chosen ones from `value`, and the rest from `other`."""
    if chosen.numel() == 1 and not chosen.is_cuda:  # Asking is then cheaper than choosing.
        return value if chosen else other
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
    blank = rows.new_full((*chosen.shape, rows.shape[1]), math.nan)
    return blank.masked_scatter_(chosen[..., None], rows) if len(rows) else blank


def placed(whole: T | None, rows: Tensor, part: T, trials: int) -> T:
    """`whole`, which has so many `trials`, with those of `part` in these rows.

    Trials may differ in the fields that they have, and in their sizes. What one lacks is zeros.
    """
    if len(rows) == trials:  # Rows are in order.
        return part
    if isinstance(part, Tensor) or isinstance(whole, Tensor):
        return typing.cast(T, _placed_tensor(whole, rows, part, trials))
    old, new = _parts(whole), _parts(part)
    if old is None and new is None:
        return part
    old, new = old or {}, new or {}
    parts = {name: placed(old.get(name), rows, new.get(name), trials) for name in old | new}
    return typing.cast(T, _made_of(whole if part is None else part, parts))


def _placed_tensor(whole: Any, rows: Tensor, part: Any, trials: int) -> Tensor:
    if part is None:
        return typing.cast(Tensor, whole.index_fill(0, rows, 0) if whole.ndim else whole)
    if not part.ndim:
        return typing.cast(Tensor, part)
    if whole is None:
        whole = part.new_zeros(trials, *part.shape[1:])
    shape = list(map(max, whole.shape[1:], part.shape[1:]))
    return padded(whole, shape).index_copy(0, rows, padded(part, shape).to(whole.dtype))


def padded(values: Tensor, shape: list[int], fill: float = 0) -> Tensor:
    """With the dimensions after the trial's filled up to these sizes."""
    lacking = [wanted - size for wanted, size in zip(shape, values.shape[1:], strict=False)]
    if not any(lacking):
        return values
    lacking += [0] * (values.ndim - 1 - len(shape))
    return torch.nn.functional.pad(values, [n for m in lacking[::-1] for n in (0, m)], value=fill)


def changed(value: T, chosen: Tensor, change: Callable[[T, Tensor | slice], T]) -> T:
    """`value`, with `change` applied to the `[trial]` chosen ones alone. It gets their rows too."""
    if chosen.all():
        return change(value, slice(None))
    rows = chosen.nonzero()[:, 0]
    return (
        placed(value, rows, change(select(value, rows), rows), len(chosen)) if len(rows) else value
    )


def flatten(value: Any, prefix: str = "") -> Flat:
    flat: Flat = {}
    for name, part in (_parts(value) or {}).items():
        if isinstance(part, Tensor):
            flat[f"{prefix}{name}"] = part
        elif _parts(part) is not None:
            flat |= flatten(part, f"{prefix}{name}.")
        elif part is not None and not isinstance(part, str):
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
