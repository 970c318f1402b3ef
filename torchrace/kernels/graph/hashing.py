"""Random bits as a function of their place, so that every back end draws the same ones."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

from torchrace.kernels.schedule import WORD_BITS

W = TypeVar("W")
GOLDEN = 0x9E3779B1
"""This factor spreads consecutive numbers over all 32 bits."""
MIXER = ((16, 0x7FEB352D), (15, 0x846CA68B))
"""These are the shifts and factors of Wellons' lowbias32."""


def hashed(first: W, second: W, place: W, operation: Callable[[str, W, W | int], W]) -> W:
    """Three words -> one. `operation` is "add", "mul", "xor" or "lshr" on 32 unsigned bits."""
    bits = operation("mul", place, GOLDEN)
    for word in (first, second):
        bits = operation("add", bits, word)
        for shift, factor in MIXER:
            bits = operation("mul", operation("xor", bits, operation("lshr", bits, shift)), factor)
    return operation("lshr", operation("xor", bits, operation("lshr", bits, 16)), 32 - WORD_BITS)


def random_word(first: Tensor, second: Tensor, place: Tensor) -> Tensor:
    """`hashed` in torch, on words that are held as floats. The tracer sees one operation."""
    words = first, second, place
    if not torch.compiler.is_compiling() and has_torch_function(words):
        result: Tensor = handle_torch_function(random_word, words, *words)
        return result
    return hashed(first.long(), second.long(), place.long(), _in_torch).to(first.dtype)


def _in_torch(op: str, left: Tensor, right: Tensor | int) -> Tensor:
    """Modulo 2³² the upper bits of int64 do no harm, until a shift brings them down."""
    if op == "lshr":
        assert isinstance(right, int)
        return (left & 0xFFFFFFFF) // 2**right
    return left + right if op == "add" else left * right if op == "mul" else left ^ right
