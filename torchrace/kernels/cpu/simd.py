"""An explicit SIMD number type for Numba: one ensemble member in each lane.

Numba's auto-vectoriser gives up on a fused RK4 sweep, so the kernels compute with `Lanes` values,
which lower straight to LLVM vectors. A `Lanes` value may also carry a tangent. The same kernel
source then compiles to its own tangent-linear model, by the rules of dual numbers below.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.registry import cpu_target
from numba.extending import models, overload, register_model

from torchrace.kernels.store import generator_digest

ALIGNMENT = 256  # LLVM assumes that a vector is aligned to its own size; this is the widest we use
_FUSE = ("contract",)  # allows fused multiply-adds, and unlike fast-math keeps NaN and Inf

# Callers leave out the typing context, an intrinsic's first argument, which mypy cannot know.
intrinsic: Callable[..., Any] = numba.extending.intrinsic

Vector = Any  # a `Lanes` value inside compiled code
Rows = Any  # a pointer to consecutive `Lanes` values
Layout = tuple[tuple[Any, ...], ...]
Parts = list[ir.Value]  # [value] or [value, tangent]


def register_bytes() -> int:
    """The width of the vector registers that Numba compiles for."""
    _, cpu, features = cpu_target.target_context.codegen().magic_tuple()
    if "+avx512f" in features or "avx512" in cpu:
        return 64
    return 32 if "+avx" in features or cpu in ("haswell", "x86-64-v3") else 16


def register_count() -> int:
    triple = cpu_target.target_context.codegen().magic_tuple()[0]
    return 16 if triple.startswith("x86") and register_bytes() < 64 else 32


def layout(scalar: np.dtype[Any], parts: int, width: int) -> Layout:
    """A value whose type tells `rows` the shape of `Lanes`; two parts are value and tangent."""
    return ((scalar.type(0),) * width,) * parts


class Lanes(types.Type):
    def __init__(self, scalar: types.Type, parts: int, width: int) -> None:
        self.scalar, self.parts, self.width = scalar, parts, width
        super().__init__(f"Lanes({scalar}, {parts}, {width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        vector = ir.VectorType(manager.lookup(lanes.scalar).get_value_type(), lanes.width)
        super().__init__(manager, lanes, ir.ArrayType(vector, lanes.parts))


@intrinsic
def rows(_typing: Any, array: Any, block: Any, layout: Any) -> Any:
    """Point at `array[block, 0]`, for an aligned, C-ordered `[block, row, part, lane]` array."""
    pointer = types.CPointer(Lanes(array.dtype, layout.count, layout.dtype.count))

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        view = context.make_array(array)(context, builder, arguments[0])
        first = builder.mul(arguments[1], builder.extract_value(view.shape, 1))
        return builder.gep(builder.bitcast(view.data, context.get_value_type(pointer)), [first])

    return pointer(array, types.intp, layout), generate


def _pack(context: Any, builder: ir.IRBuilder, lanes: Lanes, parts: Parts) -> ir.Value:
    packed = ir.Constant(context.get_value_type(lanes), None)
    for index, part in enumerate(parts):
        packed = builder.insert_value(packed, part, index)
    return packed


def _unpack(context: Any, builder: ir.IRBuilder, lanes: Lanes, kind: Any, value: Any) -> Parts:
    """Split a `Lanes` value, or broadcast a scalar, which is a constant and has no tangent."""
    if isinstance(kind, Lanes):
        return [builder.extract_value(value, index) for index in range(kind.parts)]
    empty = ir.Constant(context.get_value_type(lanes).element, None)
    scalar = context.cast(builder, value, kind, lanes.scalar)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), lanes.width), None)
    return [builder.shuffle_vector(first, empty, everywhere)]


def _add(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    shared = [builder.fadd(x, y, flags=_FUSE) for x, y in zip(a, b, strict=False)]
    return shared + a[len(shared) :] + b[len(shared) :]


def _subtract(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    shared = [builder.fsub(x, y, flags=_FUSE) for x, y in zip(a, b, strict=False)]
    return shared + a[len(shared) :] + [builder.fneg(y) for y in b[len(shared) :]]


def _multiply(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    left = [builder.fmul(x, b[0], flags=_FUSE) for x in a]
    right = [builder.fmul(a[0], y, flags=_FUSE) for y in b[1:]]
    return left[:1] + _add(builder, left[1:], right)


def _define(symbol: Any, rule: Callable[[ir.IRBuilder, Parts, Parts], Parts]) -> None:
    @intrinsic
    def apply(_typing: Any, a: Any, b: Any) -> Any:
        lanes = a if isinstance(a, Lanes) else b

        def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
            left = _unpack(context, builder, lanes, a, arguments[0])
            right = _unpack(context, builder, lanes, b, arguments[1])
            return _pack(context, builder, lanes, rule(builder, left, right))

        return lanes(a, b), generate

    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba wants the lambda's own signature
        if isinstance(a, Lanes) or isinstance(b, Lanes):
            return lambda a, b: apply(a, b)
        return None

    overload(symbol, jit_options={"forceinline": True})(choose)


_define(operator.add, _add)
_define(operator.sub, _subtract)
_define(operator.mul, _multiply)


@intrinsic
def zero(_typing: Any, like: Any) -> Any:
    """Zeros of the type that the pointer `like` points at."""
    return like.dtype(like), lambda context, builder, *_: _pack(context, builder, like.dtype, [])


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper that always melts into its caller, so that its values stay in registers."""
    options: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(error_model="numpy", **options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point that releases the GIL, and cache it wherever Numba can write."""
    # Numba watches only the entry point's own file, but it names the cache after the function.
    function.__qualname__ += f"_{generator_digest()[:16]}"
    try:
        return numba.njit(nogil=True, error_model="numpy", cache=True)(function)
    except RuntimeError:  # neither the package nor the user's cache folder is writable
        return numba.njit(nogil=True, error_model="numpy")(function)


@intrinsic
def offset(_typing: Any, pointer: Any, count: Any) -> Any:
    """The pointer `count` rows further on."""
    return pointer(pointer, types.intp), lambda _, builder, __, args: builder.gep(args[0], args[1:])
