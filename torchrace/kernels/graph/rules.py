"""What torch's arithmetic operations come to. All others are decomposed into these by torch."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from torchrace.kernels.graph.nodes import Unsupported, Wires

Rule = Callable[..., Wires]
Axes = int | Sequence[int] | None


def _unary(op: str) -> Rule:
    return lambda x: x.apply(op)


def _maximum(a: Wires, b: Wires) -> Wires:
    return (a < b).pick(b, b.equals(b).pick(a, b))


def _minimum(a: Wires, b: Wires) -> Wires:
    return (a > b).pick(b, b.equals(b).pick(a, b))


def _clamp(x: Wires, min: Wires | float | None = None, max: Wires | float | None = None) -> Wires:
    if min is not None:
        x = _maximum(x, min) if isinstance(min, Wires) else (x < min).pick(min, x)
    if max is not None:
        x = _minimum(x, max) if isinstance(max, Wires) else (x > max).pick(max, x)
    return x


def _power(x: Wires, exponent: Wires | float) -> Wires:
    fixed = x.graph.literal(x.lifted(exponent).ids)
    if fixed is None or not (2 * fixed).is_integer() or abs(fixed) > 32:
        return x.apply("pow", exponent)
    if fixed < 0:
        return 1 / _power(x, -fixed)
    if fixed < 1:
        return x.apply("sqrt") if fixed else x.lifted(1.0)
    if fixed % 1:  # At zero the root's derivative is infinite, and this power's is not.
        return x.equals(0).pick(0, _power(x, fixed - 0.5) * x.apply("sqrt"))
    if fixed % 2:
        return x * _power(x, fixed - 1) if fixed > 1 else x
    root = _power(x, fixed / 2)
    return root * root


def _truncate(x: Wires) -> Wires:
    return (x < 0).pick(-(-x).apply("floor"), x.apply("floor"))


def _divide(a: Wires, b: Wires | float, rounding_mode: str | None = None) -> Wires:
    if rounding_mode is None:
        return a / b
    if rounding_mode == "floor":
        return _divmod(a, b)[0]
    return _truncate(_quotient(a, b))


def _quotient(a: Wires, b: Wires | float) -> Wires:
    """Rounded once, unlike a product with the reciprocal."""
    return Wires(a.graph, a.graph.apply("div", a.ids, a.lifted(b).ids))


def _divmod(a: Wires, divisor: Wires | float) -> tuple[Wires, Wires]:
    """Exact, as torch's is. A quotient may round up to a whole number, which the rest shows."""
    b = a.lifted(divisor)
    whole = _quotient(a, b).apply("floor")
    rest = (-whole).apply("fma", b, a)
    over = (b > 0).pick(rest < 0, rest > 0)
    return whole - over, over.pick(rest + b, rest)


def _fmod(a: Wires, b: Wires | float) -> Wires:
    rest = _divmod((a < 0).pick(-a, a), a.lifted(b).apply("abs"))[1]
    return (a < 0).pick(-rest, rest)


def _sorted_place(edges: Wires, x: Wires | float, right: bool = False, **options: Any) -> Wires:
    """By bisection."""
    if edges.ids.ndim > 1 or options.get("sorter") is not None:
        raise Unsupported("it uses this form of `searchsorted`")
    right, count, x = right or options.get("side") == "right", len(edges.ids), edges.lifted(x)
    values = Wires(x.graph, x.ids.ravel())
    place = values.lifted(0.0)[None]
    for bit in reversed(range(count.bit_length())):
        edge = edges.looked_up(place + (2**bit - 1), 0)  # Beyond the last edge this is NaN.
        place = place + (edge.apply("le", values) if right else edge < values) * 2**bit
    return place


def _atan2(y: Wires, x: Wires) -> Wires:
    angle = (y / x).apply("atan") + (x < 0).pick((y < 0).pick(-math.pi, math.pi), 0)
    return (x.equals(0) * y.equals(0)).pick(0, angle)


def _asin(x: Wires) -> Wires:
    return (x / ((1 - x) * (1 + x)).apply("sqrt")).apply("atan")


def _asinh(x: Wires) -> Wires:
    size = (x < 0).pick(-x, x)
    value = (size + size * (size / (1 + (1 + size * size).apply("sqrt")))).apply("log1p")
    return (x < 0).pick(-value, value)


def _sigmoid(x: Wires) -> Wires:
    return x.apply("sigmoid")


def _softplus(x: Wires, beta: float = 1, threshold: float = 20) -> Wires:
    scaled = beta * x
    return (scaled > threshold).pick(x, scaled.apply("exp").apply("log1p") / beta)


def converted(x: Wires, dtype: torch.dtype) -> Wires:
    if dtype in (torch.float32, torch.float64):
        return x
    if dtype not in (torch.bool, torch.int32, torch.int64):
        raise Unsupported(f"it converts to {dtype}")
    return 1 - x.equals(0) if dtype == torch.bool else _truncate(x)


def _reduction(fold: Callable[[Wires], Wires]) -> Rule:
    """The tracer restores the axes that `keepdim` asks for."""

    def rule(x: Wires, dim: Axes = None, keepdim: bool = False, dtype: Any = None) -> Wires:
        ids = np.atleast_1d(x.ids)
        axes = [dim] if isinstance(dim, int) else list(dim or range(ids.ndim))
        last = np.moveaxis(ids, axes, range(-len(axes), 0))
        kept = last.shape[: ids.ndim - len(axes)]
        return fold(Wires(x.graph, last.reshape(*kept, math.prod(last.shape[len(kept) :]))))

    return rule


_mean = _reduction(lambda x: x.total() / x.ids.shape[-1])


def _variance(
    x: Wires, dim: Axes = None, correction: float | None = None, keepdim: bool = False
) -> Wires:
    def fold(x: Wires) -> Wires:
        count = x.ids.shape[-1]
        gaps = x - (x.total() / count)[..., None]
        return (gaps * gaps).total() / (count - (1 if correction is None else correction))

    return _reduction(fold)(x, dim)


def _running(combine: Callable[[Wires, Wires], Wires]) -> Rule:
    def rule(x: Wires, dim: int, dtype: Any = None) -> Wires:
        totals = np.moveaxis(np.atleast_1d(x.ids), dim, 0).copy()
        for index in range(1, len(totals)):
            before, latest = (Wires(x.graph, np.asarray(totals[i])) for i in (index - 1, index))
            totals[index] = combine(before, latest).ids
        return Wires(x.graph, np.moveaxis(totals, 0, dim))

    return rule


def _matmul(a: Wires, b: Wires) -> Wires:
    left, right = a.ids, b.ids[:, None] if b.ids.ndim == 1 else b.ids
    left, right = (ids.reshape((1,) * (3 - ids.ndim) + ids.shape) for ids in (left, right))
    product = a.graph.product(left, right.swapaxes(1, 2))
    return Wires(a.graph, product.reshape(a.ids.shape[:-1] + b.ids.shape[max(1, b.ids.ndim - 1) :]))


def _add_matmul(bias: Wires, a: Wires, b: Wires, beta: float = 1, alpha: float = 1) -> Wires:
    return alpha * _matmul(a, b) + (beta * bias if beta else 0)


def _convolution(
    x: Wires,
    weight: Wires,
    bias: Wires | None,
    stride: list[int],
    padding: list[int],
    dilation: list[int],
    transposed: bool,
    output_padding: list[int],
    groups: int,
) -> Wires:
    """A product of each output's window with the filters."""
    if transposed:
        raise Unsupported("it uses a transposed convolution")
    graph, space = x.graph, x.ids.ndim - 2
    stride, padding, dilation = (list(v) * (space // len(v)) for v in (stride, padding, dilation))
    widths = [(0, 0), (0, 0), *((side, side) for side in padding)]
    padded = graph.contiguous(np.pad(x.ids, widths, constant_values=int(graph.constant(0.0))))
    spans = [(size - 1) * gap + 1 for size, gap in zip(weight.ids.shape[2:], dilation, strict=True)]
    windows: Any = np.lib.stride_tricks.sliding_window_view(
        padded, spans, tuple(range(2, 2 + space))
    )
    windows = windows[(..., *(slice(None, None, step) for step in (*stride, *dilation)))]
    batch, places = len(padded), windows.shape[2 : 2 + space]
    # [group, batch and place, channel and tap]
    windows = windows.reshape(batch, groups, -1, math.prod(places), math.prod(weight.ids.shape[2:]))
    windows = windows.transpose(1, 0, 3, 2, 4).reshape(groups, batch * math.prod(places), -1)
    sums = graph.product(weight.ids.reshape(groups, -1, windows.shape[-1]), windows)
    result = Wires(graph, sums.reshape(-1, batch, *places).swapaxes(0, 1))
    return result if bias is None else result + bias[(..., *[None] * space)]


def _padded(x: Wires, pad: list[int], value: float = 0) -> Wires:
    """Padded as distances from the filler's number, which torch then pads with zeros."""
    filler = int(x.graph.constant(value))
    padded = torch.nn.functional.pad(torch.from_numpy(x.ids - filler), pad)
    return Wires(x.graph, padded.numpy() + filler)


def _true(x: Wires) -> Wires:
    return x.equals(0).pick(0, 1)


_PRIMITIVE = "neg abs sqrt floor exp expm1 log log1p sin cos tanh atan erf"
RULES: dict[str, Rule] = {op: _unary(op) for op in _PRIMITIVE.split()} | {
    "add": lambda a, b, alpha=1: a + alpha * b,
    "sub": lambda a, b, alpha=1: a - alpha * b,
    "rsub": lambda a, b, alpha=1: b - alpha * a,
    "mul": lambda a, b: a * b,
    "div": _divide,
    "floor_divide": lambda a, b: _divide(a, b, "floor"),
    "remainder": lambda a, b: _divmod(a, b)[1],
    "fmod": _fmod,
    "searchsorted": _sorted_place,
    "bucketize": lambda x, edges, **options: _sorted_place(edges, x, **options),
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "pow": _power,
    "ceil": lambda x: -(-x).apply("floor"),
    "trunc": _truncate,
    "round": lambda x, decimals=0: (x * 10.0**decimals).apply("round") / 10.0**decimals,
    **dict.fromkeys(("sign", "sgn"), lambda x: (x > 0) - (x < 0)),
    "exp2": lambda x: (x * math.log(2)).apply("exp"),
    "log2": lambda x: x.apply("log") / math.log(2),
    "log10": lambda x: x.apply("log") / math.log(10),
    "tan": lambda x: x.apply("sin") / x.apply("cos"),
    "sinh": lambda x: (x.apply("expm1") - (-x).apply("expm1")) / 2,
    "cosh": lambda x: (x.apply("exp") + (-x).apply("exp")) / 2,
    "asin": _asin,
    "acos": lambda x: 2 * ((1 - x) / (1 + x)).apply("sqrt").apply("atan"),
    "atan2": _atan2,
    "asinh": _asinh,
    "atanh": lambda x: (x.apply("log1p") - (-x).apply("log1p")) / 2,
    "hypot": lambda a, b: (a * a + b * b).apply("sqrt"),
    "sigmoid": _sigmoid,
    "silu": _unary("silu"),
    "softplus": _softplus,
    "relu": lambda x: x.apply("le", 0).pick(0, x),
    "maximum": _maximum,
    "minimum": _minimum,
    **dict.fromkeys(("clamp", "clamp_min"), _clamp),
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "where": lambda condition, a, b: condition.pick(a, b),
    "masked_fill": lambda x, mask, value: mask.pick(value, x),
    "lt": lambda a, b: a < b,
    "gt": lambda a, b: a > b,
    "le": lambda a, b: a.apply("le", b),
    "ge": lambda a, b: a.call("le", b, a),
    "eq": lambda a, b: a.equals(b),
    "ne": lambda a, b: a.equals(b).pick(0, 1),
    "isnan": lambda x: x.equals(x).pick(0, 1),
    "logical_not": lambda x: x.equals(0),
    "logical_and": lambda a, b: a.pick(_true(b), 0),
    "logical_or": lambda a, b: a.pick(1, _true(b)),
    "sum": _reduction(Wires.total),
    "mean": _mean,
    "var": _variance,
    "prod": _reduction(lambda x: x.folded(Wires.__mul__)),
    "amax": _reduction(lambda x: x.folded(_maximum)),
    "amin": _reduction(lambda x: x.folded(_minimum)),
    "cumsum": _running(Wires.__add__),
    "cumprod": _running(Wires.__mul__),
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), _matmul),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _add_matmul),
    "convolution": _convolution,
    "constant_pad_nd": _padded,
}
# These mean the above for truth values alone.
LOGICAL = {f"bitwise_{name}": RULES[f"logical_{name}"] for name in ("not", "and", "or")}
LOGICAL |= {"add": RULES["logical_or"], "any": RULES["amax"], "all": RULES["amin"]}
