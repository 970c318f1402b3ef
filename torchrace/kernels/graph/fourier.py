"""Fourier transforms as butterflies (Cooley and Tukey 1965), a loop for each stage."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from torchrace.kernels.graph.complex import Pair
from torchrace.kernels.graph.nodes import Unsupported, Wires

RADICES = (4, 2, 3, 5, 7, 11, 13)
"""Larger radices are left out, since a butterfly's code grows with the square of its radix."""
LARGEST_TRANSFORM = 2**13
"""With more values than this, a block of members leaves the cache, and torch's own FFT is
faster."""


def _stored(x: Pair) -> Pair:
    graph = x.re.graph
    re, im = graph.contiguous(np.stack([part.ids for part in x.parts]))
    return Pair(Wires(graph, re), Wires(graph, im))


def _turned(x: Pair, turns: Any) -> Pair:
    """x exp(2πi turns), where quarter turns are exact."""
    factor = np.exp(2j * math.pi * turns)
    return x * Pair.constant(x.re.graph, np.where(4 * turns % 1 == 0, factor.round(), factor))


def _butterfly(terms: Sequence[Pair], sign: int) -> list[Pair]:
    count = len(terms)
    if count % 2:
        rows = (
            [_turned(x, sign * j * k / count) for j, x in enumerate(terms)] for k in range(count)
        )
        return [reduce(Pair.__add__, row) for row in rows]
    even, odd = _butterfly(terms[::2], sign), _butterfly(terms[1::2], sign)
    odd = [_turned(x, sign * k / count) for k, x in enumerate(odd)]
    return [*map(Pair.__add__, even, odd), *map(Pair.__sub__, even, odd)]


def _stage(x: Pair, radix: int, sign: int) -> Pair:
    """`[batch, length, radix × rest]` partial transforms -> `[batch, radix × length, rest]`."""
    split = x.rewired(lambda ids: ids.reshape(*ids.shape[:2], radix, -1))
    length = x.re.ids.shape[1]
    turns = sign * np.arange(length)[:, None] / (length * radix)
    terms = [_turned(Pair(split.re[:, :, j], split.im[:, :, j]), j * turns) for j in range(radix)]
    parts = zip(*(output.parts for output in _butterfly(terms, sign)), strict=True)
    return Pair(*(Wires(x.re.graph, np.concatenate([w.ids for w in piece], 1)) for piece in parts))


def _along(x: Pair, axis: int, sign: int) -> Pair:
    """Σⱼ xⱼ exp(`sign` 2πi j k / n). Its last stage is left for the caller to store."""
    x = x.rewired(lambda ids: np.moveaxis(ids, axis, -1))
    shape = x.re.ids.shape
    x = x.rewired(lambda ids: ids.reshape(-1, 1, shape[-1]))
    while (rest := x.re.ids.shape[-1]) > 1:
        if (radix := next((r for r in RADICES if rest % r == 0), None)) is None:
            raise Unsupported(f"its FFT has the length {shape[-1]}, with a large prime factor")
        whole = all(len(part.graph.pieces(part.ids.ravel())) == 1 for part in x.parts)
        x = _stage(x if whole and rest == shape[-1] else _stored(x), radix, sign)
    return x.rewired(lambda ids: np.moveaxis(ids.reshape(shape), -1, axis))


def _normalised(x: Pair, axes: Sequence[int], normalization: int, last: int) -> Pair:
    """torch's `normalization` is twice the power of the number of points to divide by."""
    points = last * math.prod(x.parts[0].ids.shape[axis] for axis in axes[:-1])
    if points > LARGEST_TRANSFORM:
        raise Unsupported("its FFTs are so large that torch's own are the faster")
    return x * Pair.constant(x.re.graph, points ** (-normalization / 2))


def _c2c(x: Pair, axes: Sequence[int], normalization: int, forward: bool) -> Pair:
    x = _normalised(x, axes, normalization, x.parts[0].ids.shape[axes[-1]])
    for axis in axes:
        x = _stored(_along(x, axis, -1 if forward else 1))
    return x


def _r2c(x: Pair, axes: Sequence[int], normalization: int, onesided: bool) -> Pair:
    size = x.re.ids.shape[axes[-1]]
    kept = np.arange(size // 2 + 1 if onesided else size)
    x = _along(_normalised(x, axes, normalization, size), axes[-1], -1)
    x = _stored(x.rewired(lambda ids: ids.take(kept, axes[-1])))
    return _c2c(x, axes[:-1], 0, True) if axes[:-1] else x


def _c2r(x: Pair, axes: Sequence[int], normalization: int, size: int) -> Wires:
    """The upper half mirrors the lower one, so it doubles that one's share of the real part."""
    x, last, graph = _normalised(x, axes, normalization, size), axes[-1], x.re.graph
    x = _c2c(x, axes[:-1], 0, False) if axes[:-1] else x
    modes, zero = np.arange(size // 2 + 1), int(graph.constant(0.0))
    x = x.rewired(lambda ids: np.moveaxis(ids.take(modes, last), last, -1))
    x = x * Pair.constant(graph, np.where(2 * modes % size == 0, 1.0, 2.0))
    widths = [(0, 0)] * (x.re.ids.ndim - 1) + [(0, size - len(modes))]
    x = _along(x.rewired(lambda ids: np.pad(ids, widths, constant_values=zero)), -1, 1)
    return Wires(graph, graph.contiguous(np.moveaxis(x.re.ids, -1, last)))


TRANSFORMS: dict[str, Callable[..., Pair | Wires]] = {
    "_fft_c2c": _c2c,
    "_fft_r2c": _r2c,
    "_fft_c2r": _c2r,
}
