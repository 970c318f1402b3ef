"""The elementary functions from plain arithmetic, without a branch, so that they fill all lanes.

`docs/performance.md` states their accuracy, and the tests hold them to it.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeVar

import numpy as np

from torchrace.kernels.graph.arithmetic import Arithmetic

V = TypeVar("V", bound=Arithmetic)

# A minimax fit of tanh(x) / x in x², up to where tanh rounds to one in float32.
_TANH_LIMIT = 8.4
_TANH_ABOVE = (1.0, 0.1289534706, 0.002918162287, 1.106881765e-05)
_TANH_BELOW = (1.0, 0.4622856507, 0.0236818557, 0.0002339942902, 2.343743523e-07)
_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(12)]
# A Chebyshev fit of sin(x) / x in x², up to x = 1.6; enough for float32.
_SINE_FIT = (1.0, -0.1666665658, 0.008333017525, -0.0001980659526, 2.59960462e-06)
# What the nearest float64 lacks of each constant.
_BEYOND_DOUBLE = {math.pi: 1.2246467991473532e-16, math.log(2): 2.3190468138462996e-17}


def _polynomial(x: V, coefficients: Sequence[float]) -> V:
    """The constant term comes first."""
    total = (x if coefficients[-1] == 1 else x * coefficients[-1]) + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


@cache
def _chebyshev(function: Callable[[Any], Any], degree: int, low: float, high: float) -> list[float]:
    series = np.polynomial.Chebyshev.interpolate(function, degree, (low, high))
    return [float(coefficient.real) for coefficient in series.coef]


def _interpolated(x: V, function: Callable[[Any], Any], degree: int, low: float, high: float) -> V:
    """By Clenshaw's recurrence."""
    *lower, top = _chebyshev(function, degree, low, high)
    twice = x * (4 / (high - low)) - 2 * (high + low) / (high - low)
    current, previous = twice * top + lower[-1], x.call("copy", top)
    for coefficient in reversed(lower[1:-1]):
        current, previous = twice * current + (coefficient - previous), current
    return 0.5 * twice * current + (lower[0] - previous)


def _reduced(x: V, count: V, period: float, double: bool) -> V:
    """`x - count * period`, with the period in two parts so that no digit is lost."""
    head = period if double else float(np.float32(period))
    tail = period - head + _BEYOND_DOUBLE[period]
    return count.apply("fma", -tail, count.apply("fma", -head, x))


def _exp_parts(x: V, double: bool) -> tuple[V, V]:
    """n and q, for exp(x) = 2ⁿ (1 + q)."""
    count = (x * (1 / math.log(2))).apply("round")
    rest = _reduced(x, count, math.log(2), double)
    series = [1 / math.factorial(k) for k in range(2, 14 if double else 8)]
    return count, rest * rest * _polynomial(rest, series) + rest


def exp(x: V, double: bool) -> V:
    count, rest = _exp_parts(x.clamped(-760, 720) if double else x.clamped(-110, 95), double)
    # As two factors, the power of two overflows and underflows where it should.
    half = (count * 0.5).apply("floor")
    return (rest + 1) * half.apply("power_of_two") * (count - half).apply("power_of_two")


def expm1(x: V, double: bool) -> V:
    count, rest = _exp_parts(x.clamped(-40, 40), double)
    scale = count.apply("power_of_two")
    return (x > 40).pick(x.apply("exp"), scale * rest + (scale - 1))


def log(x: V, double: bool) -> V:
    tiny = x < 1e-30  # A subnormal number has to be scaled up to have an exponent.
    scaled = tiny.pick(x * 2.0**64, x)
    fraction, exponent = scaled.apply("fraction"), scaled.apply("exponent") - tiny.pick(64, 0)
    ratio = (fraction - 1) / (fraction + 1)
    series = [2 / (2 * k + 1) for k in range(11 if double else 5)]
    value = exponent * math.log(2) + ratio * _polynomial(ratio * ratio, series)
    return (x > 0).pick((x < math.inf).pick(value, x), x.equals(0).pick(-math.inf, math.nan))


def log1p(x: V, double: bool) -> V:
    whole = x + 1  # The quotient below undoes the rounding of this sum.
    return whole.equals(1).pick(x, whole.apply("log") * (x > 1e15).pick(1, x / (whole - 1)))


def _sine(x: V, count: V, turns: V, double: bool) -> V:
    rest = _reduced(x, count, math.pi, double).clamped(-1.6, 1.6)
    value = rest * _polynomial(rest * rest, _SINE_SERIES if double else _SINE_FIT)
    return (turns * 0.5).apply("floor").equals(turns * 0.5).pick(value, -value)


def sin(x: V, double: bool) -> V:
    count = (x * (1 / math.pi)).apply("round")
    return _sine(x, count, count, double)


def cos(x: V, double: bool) -> V:
    count = (x * (1 / math.pi) + 0.5).apply("round")
    return _sine(x, count - 0.5, count, double)


def tanh(x: V, double: bool) -> V:
    if double:
        fall = (-2 * x.apply("abs")).apply("expm1")
        return (x < 0).pick(fall, -fall) / (fall + 2)
    return _rational_tanh(x.clamped(-_TANH_LIMIT, _TANH_LIMIT))


def silu(x: V, double: bool) -> V:
    """x σ(x) = h + h tanh(h) for h = x / 2, which takes fewer steps than a sigmoid in float32."""
    if double:
        return x * x.apply("sigmoid")
    half = (x * 0.5 < -_TANH_LIMIT).pick(-_TANH_LIMIT, x * 0.5)
    return half.apply("fma", _rational_tanh((half > _TANH_LIMIT).pick(_TANH_LIMIT, half)), half)


def _rational_tanh(x: V) -> V:
    square = x * x
    # A leading coefficient of one spares a product.
    above, below = ([c / _TANH_ABOVE[-1] for c in side] for side in (_TANH_ABOVE, _TANH_BELOW))
    return x * _polynomial(square, above) / _polynomial(square, below)


def sigmoid(x: V, double: bool) -> V:
    """With exp(x) = 2⁻ⁿ (even + odd) / (even - odd), after Padé, one division does for both."""
    limit = 709.7 if double else 88.7  # At this limit 2ⁿ is infinite, and the result is zero.
    x = x.clamped(-limit, limit / 2)
    count = (x * (-1 / math.log(2))).apply("round")
    rest = _reduced(x, -count, math.log(2), double)
    degree = 6 if double else 3
    pade = [math.comb(degree, k) / math.perm(2 * degree, k) for k in range(degree + 1)]
    even, odd_over_rest = (_polynomial(rest * rest, pade[first::2]) for first in (0, 1))
    above, below = (side.apply("fma", odd_over_rest, even) for side in (rest, -rest))
    return above / (count.apply("power_of_two") * below + above)


def _atan_over_root(square: Any) -> Any:
    return np.arctan(np.sqrt(square)) / np.sqrt(square)


def atan(x: V, double: bool) -> V:
    far = x.apply("abs") > 1
    near = far.pick(-1 / x, x)
    value = near * _interpolated(near * near, _atan_over_root, 20 if double else 9, 0, 1)
    return value + far.pick((x < 0).pick(-math.pi / 2, math.pi / 2), 0)


def _erf_over_root(square: Any) -> Any:
    return np.vectorize(math.erf)(np.sqrt(square)) / np.sqrt(square)


def _scaled_tail(inverse: Any) -> Any:
    return np.vectorize(math.erfc)(1 / inverse) * np.exp(inverse**-2)


def erf(x: V, double: bool) -> V:
    size = x.apply("abs").clamped(0, 6)
    near = x * _interpolated(size * size, _erf_over_root, 12 if double else 6, 0, 1)
    scaled = _interpolated(1 / size, _scaled_tail, 22 if double else 8, 1 / 6, 1)
    far = 1 - (-size * size).apply("exp") * scaled
    return (size < 1).pick(near, (x < 0).pick(-far, far))


def pow(x: V, power: V, double: bool) -> V:
    size = (power * x.apply("abs").apply("log")).apply("exp")
    whole, even = (part.apply("floor").equals(part) for part in (power, power * 0.5))
    signed = (x < 0).pick(even.pick(size, whole.pick(-size, math.nan)), size)
    return power.equals(0).pick(1, signed)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    function.__name__: function
    for function in (exp, expm1, log, log1p, sin, cos, tanh, sigmoid, silu, atan, erf, pow)
}
