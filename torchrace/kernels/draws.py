"""torch's usual random functions, made to depend on a member's key and on nothing else.

So they work under `vmap` and in kernels, and give the same however a batch is cut.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchrace.kernels.graph.hashing import random_word
from torchrace.kernels.schedule import WORD_BITS

WORDS = 2**WORD_BITS
KEY_WORDS = 2


def new_keys(count: int, generator: torch.Generator, device: torch.device) -> Tensor:
    """`[count, 2]` words, as float64."""
    return torch.randint(WORDS, (count, KEY_WORDS), generator=generator, device=device).double()


def rekeyed(key: Tensor, counter: Tensor) -> Tensor:
    """The `[2]` key of the evaluation with this `[2]` counter."""
    return random_word(key, key.flip(0) + counter[0], counter[1:])


class RandomCalls(TorchFunctionMode):
    """Other random functions, and calls that bring a generator, pass through."""

    def __init__(self, key: Tensor) -> None:
        super().__init__()
        self.key, self.used = key, 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func not in _COVERED or kwargs.get("generator") is not None or "out" in kwargs:
            return func(*args, **kwargs)
        options = {key: value for key, value in kwargs.items() if key not in _IGNORED}
        return getattr(self, _COVERED[func])(*args, **options)

    def _words(self, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        count, parts = math.prod(shape), []
        key = self.key.to(torch.promote_types(dtype, torch.float32))
        for first in range(self.used, self.used + max(count, 1), WORDS):
            places = torch.arange(first, min(first + WORDS, self.used + count), device=key.device)
            parts.append(
                random_word(key[0], key[1] + places // WORDS, (places % WORDS).to(key.dtype))
            )
        self.used += count
        return torch.cat(parts).reshape(tuple(shape))

    def _uniform(self, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        return (self._words(shape, dtype) / WORDS).to(dtype)

    def _normal(self, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        """By Box and Muller."""
        if dtype.is_complex:
            return torch.complex(*(self._normal(shape, dtype.to_real()) for _ in "ri")) / 2**0.5
        pairs = [(math.prod(shape) + 1) // 2]
        radius = (-2 * ((self._words(pairs, dtype) + 1) / WORDS).log()).abs().sqrt()
        angle = 2 * math.pi / WORDS * self._words(pairs, dtype)
        both = torch.cat([radius * angle.cos(), radius * angle.sin()])
        return both[: math.prod(shape)].reshape(tuple(shape)).to(dtype)

    def rand(self, *sizes: Any, size: Any = None, dtype: torch.dtype | None = None) -> Tensor:
        return self._uniform(_shape(sizes, size), dtype or torch.get_default_dtype())

    def randn(self, *sizes: Any, size: Any = None, dtype: torch.dtype | None = None) -> Tensor:
        return self._normal(_shape(sizes, size), dtype or torch.get_default_dtype())

    def rand_like(self, input: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        return self._uniform(input.shape, dtype or input.dtype)

    def randn_like(self, input: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        return self._normal(input.shape, dtype or input.dtype)

    def normal(self, mean: Any = 0.0, std: Any = 1.0, size: Any = None, dtype: Any = None) -> Any:
        """An sd below zero is an error in torch, and so fails the member here."""
        given = [part for part in (mean, std) if isinstance(part, Tensor)]
        shape = torch.broadcast_shapes(*(part.shape for part in given)) if size is None else size
        std = std.where(std >= 0, math.nan) if isinstance(std, Tensor) else std
        return mean + std * self.randn(shape, dtype=given[0].dtype if given else dtype)

    def normal_(self, input: Tensor, mean: float = 0.0, std: float = 1.0) -> Tensor:
        return input.copy_(mean + std * self.randn_like(input))

    def uniform_(self, input: Tensor, low: float = 0.0, to: float = 1.0, **named: float) -> Tensor:
        low = named.get("from", low)
        return input.copy_(low + (to - low) * self.rand_like(input))

    def bernoulli(self, input: Tensor, p: float | None = None) -> Tensor:
        chance = input if p is None else p
        return (self._uniform(input.shape, torch.float32) < chance).to(input.dtype)

    def dropout(
        self, input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False
    ) -> Tensor:
        if not training or not p:
            return input
        scale = self.bernoulli(input, 1 - p) / (1 - p or 1)
        return input.mul_(scale) if inplace else input * scale


def _shape(sizes: tuple[Any, ...], size: Any) -> Sequence[int]:
    if size is not None:
        return tuple(size)
    return sizes[0] if len(sizes) == 1 and isinstance(sizes[0], tuple | list) else sizes


_IGNORED = ("generator", "device", "layout", "memory_format", "requires_grad", "pin_memory")
_COVERED: dict[Any, str] = {
    **{getattr(torch, name): name for name in ("rand", "randn", "rand_like", "randn_like")},
    **{getattr(Tensor, name): name for name in ("normal_", "uniform_", "bernoulli")},
    torch.normal: "normal",
    torch.bernoulli: "bernoulli",
    torch.nn.functional.dropout: "dropout",
}
