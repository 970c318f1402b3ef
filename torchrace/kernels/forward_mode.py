"""Make a fused kernel differentiable in forward mode, also under `torch.func.vmap`."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrace.kernels.schedule import Moments

# A kernel maps [parameters] and [state] to moments. If each has its tangent too, it gives theirs.
Kernel = Callable[[Sequence[Tensor], Sequence[Tensor]], Moments]


class FusedRun(torch.autograd.Function):
    """`apply(kernel, parameters, state)`; with two more tensors, their tangents' image."""

    @staticmethod
    def forward(kernel: Kernel, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(moment.contiguous() for moment in kernel(tensors[0::2], tensors[1::2]))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.kernel = inputs[0]
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        if len(ctx.saved_tensors) > 2:
            raise NotImplementedError("the fused kernels have first derivatives only")
        return FusedRun.apply(ctx.kernel, *ctx.saved_tensors, *tangents[1:])

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *arguments: Any) -> Any:
        """Members are independent, so a mapped dimension is just more of them."""
        kernel, *tensors = arguments
        stacked = [
            tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
            for tensor, dim in zip(tensors, in_dims[1:], strict=True)
        ]
        outputs = FusedRun.apply(kernel, *(tensor.flatten(0, 1) for tensor in stacked))
        return tuple(output.unflatten(0, (info.batch_size, -1)) for output in outputs), (0, 0, 0)
