"""Run a module for a whole batch by `torch.vmap`, and find the members that raise an error."""

import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchrace import torch_internals
from torchrace.errors import InputError
from torchrace.kernels.checking import outside_transforms
from torchrace.kernels.draws import RandomCalls
from torchrace.models.indexing import IndicesRehearsed
from torchrace.models.modules import Holder, lock
from torchrace.models.plain import PlainCall, Row

Failed = Callable[[BaseException], int]
"""It hears a member's error, and gives the likely number of outputs."""
_MAKING = {"zeros", "ones", "empty", "full", "eye", "tensor", "clone"}


class _FreshForEach(TorchFunctionMode):
    """Under `vmap`, every member gets its own of a new tensor, and so may write into it."""

    def __init__(self, key: Tensor) -> None:
        super().__init__()
        self.key = key

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **kwargs or {}), getattr(func, "__name__", "")
        fresh = name.removesuffix("_like").removeprefix("new_") in _MAKING
        return self.per_member(result) if fresh and (result.ndim or name != "tensor") else result

    def per_member(self, tensor: Tensor) -> Tensor:
        if not tensor.is_floating_point() and not tensor.is_complex():
            return tensor
        return self.key.new_empty(tensor.shape, dtype=tensor.dtype, device=tensor.device).copy_(
            tensor
        )


@dataclass(frozen=True)
class AtOnce:
    plain: PlainCall
    keyed: bool  # It draws random numbers.
    written: frozenset[str]  # It changes these parts of its own module.
    in_place: bool  # It writes into new tensors.
    guard: IndicesRehearsed | None  # It may have indices that differ between members.

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_holder"}

    def _fresh(self) -> Holder:
        return outside_transforms(lambda: self.plain.module.blank(self.plain.placement))

    @cached_property
    def _holder(self) -> Holder:
        return self._fresh()

    def __call__(self, rows: Row) -> Tensor:
        holder = self._fresh() if self.written else self._holder

        def member(values: Tensor, inputs: Tensor, key: Tensor) -> Tensor:
            with ExitStack() as modes:
                key = key.to(holder.like.device)
                if self.guard and key.is_cuda:
                    modes.enter_context(self.guard)
                if self.in_place:
                    self._separate(holder, modes.enter_context(_FreshForEach(key)))
                if self.keyed:
                    modes.enter_context(RandomCalls(key))
                inputs = holder.like(inputs).clone()
                outputs: Tensor = self.plain.module.call(holder, values, self.plain.action, inputs)
            return outputs

        with lock, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")  # It is still faster.
            # The values are copied, since a module may clamp its parameters in place.
            outputs: Tensor = torch.vmap(member)(rows.values.clone(), *rows[1:])
        return outputs

    def part(self, rows: Row, members: slice) -> Tensor:
        return self(rows.at(members))

    def _separate(self, holder: Holder, mode: _FreshForEach) -> None:
        for prefix, module in holder.named_modules() if self.written else ():
            for table in (torch_internals.buffers(module), vars(module)):
                for name, value in list(table.items()):
                    if isinstance(value, Tensor) and f"{prefix}.{name}" in self.written:
                        table[name] = mode.per_member(value)


def bisected(
    run: Callable[[slice], Tensor], count: int, failed: Failed, first_runs: bool = False
) -> Tensor:
    """`run` on all rows. After an error, on halves, until the rows that raise it are alone.

    Those get NaN. If the first row is known to run, its error is the batching's, and is raised.
    """

    def parts(start: int, stop: int) -> list[Tensor | int]:
        try:
            return [run(slice(start, stop))]
        except (InputError, torch.OutOfMemoryError):
            raise
        except (Exception, SystemExit) as error:
            if first_runs and (start, stop) == (0, 1):
                raise
            if stop - start <= 1:
                return [failed(error)]
        middle = 1 if first_runs and not start else (start + stop) // 2
        return parts(start, middle) + parts(middle, stop)

    found = parts(0, count)
    like = next((part for part in found if isinstance(part, Tensor)), None)
    if like is not None and len(found) == 1:
        return like
    lost = torch.empty(1, int(found[0])) if like is None else like[:1]
    return torch.cat(
        [p if isinstance(p, Tensor) else torch.full_like(lost, math.nan) for p in found]
    )
