"""The shape that a caller expects, which also settles how an ambiguous file is read."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrace.errors import InputError

Shape = tuple[int | None, ...]
"""None stands for any length."""
Array = NDArray[np.float64]


def fitted(array: NDArray[Any], shape: Shape) -> Array | None:
    """`array` in the given shape, if it has it. A row and a column are both vectors."""
    if sum(length != 1 for length in array.shape) <= 1:
        if len(shape) == 1:
            array = array.reshape(-1)
        elif array.ndim != 2:
            array = array.reshape((-1, 1) if shape[1] in (1, None) else (1, -1))
    matches = array.ndim == len(shape) and all(
        wanted in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
    )
    return np.array(array, np.float64, order="C") if matches and array.size else None


def conform(array: NDArray[Any], shape: Shape) -> Array:
    if array.dtype.kind not in "fiu":
        raise InputError(f"expected real numbers, got values of type {array.dtype}")
    if (result := fitted(array, shape)) is None:
        raise mismatch(array.shape, shape)
    return result


def mismatch(found: Shape, shape: Shape, hint: str = "") -> InputError:
    if len(shape) == 1 and sum(length != 1 for length in found) <= 1:
        found = (int(np.prod(found)),)  # type: ignore[arg-type]
    return InputError(f"expected {_describe(shape)}, got {_describe(found)}{hint}")


def _describe(shape: Shape) -> str:
    if len(shape) <= 1:
        count = shape[0] if shape else 1
        return "one row or column" if count is None else f"{count} value{'s' if count != 1 else ''}"
    if shape[0] is None:
        return f"rows of {shape[1] or 'some'} values"
    return f"a {' x '.join(map(str, shape))} matrix"
