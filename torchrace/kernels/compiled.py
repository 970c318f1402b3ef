"""Blocks of RK4 steps fused by `torch.compile`, with a fall-back to eager torch."""

import threading
from functools import cache

import torch
from torch import Tensor

from torchrace.errors import log
from torchrace.kernels.reference import Block, Tendency, rk4_block

_lock = threading.Lock()
_broken: set[Tendency] = set()


@cache
def _compiled() -> Block:
    return torch.compile(rk4_block, fullgraph=True)


def compiled_block(
    tendency: Tendency, parameters: Tensor, state: Tensor, dt: float
) -> list[Tensor]:
    """`rk4_block`, compiled once for all batch sizes."""
    if tendency in _broken:
        return rk4_block(tendency, parameters, state, dt)
    if len(state) == 1:  # torch would compile a second time for a batch of one
        doubled = compiled_block(tendency, parameters.repeat(2, 1), state.repeat(2, 1), dt)
        return [pair[:1] for pair in doubled]
    try:
        with _lock:
            for tensor in (parameters, state):
                torch._dynamo.maybe_mark_dynamic(tensor, 0)
            return _compiled()(tendency, parameters, state, dt)
    except Exception as error:
        # An error in the tendency itself is raised again here, with the user's own traceback.
        states = rk4_block(tendency, parameters, state, dt)
        _broken.add(tendency)
        log.warning("torch.compile failed (%s); integrating with eager torch", first_line(error))
        return states


def first_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0][:160]
