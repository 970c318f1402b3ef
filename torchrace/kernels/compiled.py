"""Blocks of RK4 steps fused by `torch.compile`, with a fall-back to eager torch."""

import threading
import types
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrace.errors import log
from torchrace.kernels.reference import Block, Tendency, rk4_block

# State values in one batch of fixed size: about as many as hide the cost of a call.
TILE_VALUES = {"cpu": 2**14, "cuda": 2**20}

_lock = threading.Lock()
_blocks: dict[Tendency, Block] = {}


def compiled_block(
    tendency: Tendency, parameters: Tensor, state: Tensor, dt: float
) -> list[Tensor]:
    """`rk4_block`, compiled once for all batch sizes."""
    if len(state) == 1:  # torch would compile a second time for a batch of one
        doubled = compiled_block(tendency, parameters.repeat(2, 1), state.repeat(2, 1), dt)
        return [pair[:1] for pair in doubled]
    try:
        with _lock, torch.no_grad():  # each mode of autograd would be compiled anew
            if tendency not in _blocks:
                _blocks[tendency] = _compile(tendency, parameters, state)
            return _blocks[tendency](tendency, parameters, state, dt)
    except Exception as error:
        # An error in the tendency itself is raised again here, with the user's own traceback.
        states = rk4_block(tendency, parameters, state, dt)
        _blocks[tendency] = rk4_block
        log.warning("torch.compile failed (%s); integrating with eager torch", first_line(error))
        return states


def _compile(tendency: Tendency, parameters: Tensor, state: Tensor) -> Block:
    log.info("Compiling the dynamics, which may take a minute")
    # On small tensors, threads wait for each other longer than they work.
    options: dict[str, Any] = {"cpp.min_chunk_size": TILE_VALUES["cpu"]}
    block = torch.compile(_copy(rk4_block), fullgraph=True, options=options)
    return partial(_whole if _takes_any_batch(tendency, parameters, state) else _tiled, block)


def _copy(function: Any) -> Any:
    """torch compiles one function only a few times, so each tendency gets its own."""
    return types.FunctionType(function.__code__.replace(), function.__globals__)


def _takes_any_batch(tendency: Tendency, parameters: Tensor, state: Tensor) -> bool:
    """Under `vmap`, some operations, `cat` among them, tie a graph to one batch size."""
    graphs = []

    def count(graph: Any, _: Any) -> Any:
        graphs.append(graph)
        return graph

    traced = torch.compile(_copy(lambda f, p, z: f(p, z)), backend=count, fullgraph=True)
    for size in (17, 19):
        traced(tendency, *_any_batch(parameters[:1].repeat(size, 1), state[:1].repeat(size, 1)))
    return len(graphs) == 1


def _any_batch(*tensors: Tensor) -> tuple[Tensor, ...]:
    for tensor in tensors:
        torch._dynamo.maybe_mark_dynamic(tensor, 0)
        torch._dynamo.mark_static(tensor, 1)  # a state of unknown size compiles to slow code
    return tensors


def _whole(
    block: Block, tendency: Tendency, parameters: Tensor, state: Tensor, dt: float
) -> list[Tensor]:
    _any_batch(parameters, state)
    return block(tendency, parameters, state, dt)


def _tiled(
    block: Block, tendency: Tendency, parameters: Tensor, state: Tensor, dt: float
) -> list[Tensor]:
    """In batches of one fixed size; the last is filled up with copies of the last member."""
    count = len(state)
    size = max(2, TILE_VALUES.get(state.device.type, TILE_VALUES["cpu"]) // state.shape[1])

    def filled(rows: Tensor) -> Tensor:
        return torch.cat([rows, rows[-1:].expand(size - len(rows), -1)])

    pairs = zip(parameters.split(size), state.split(size), strict=True)
    tiles = [block(tendency, filled(p), filled(z), dt) for p, z in pairs]
    return [torch.cat(step)[:count] for step in zip(*tiles, strict=True)]


def first_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0][:160]
