"""Blocks of steps fused by `torch.compile`, with a fall-back to eager torch."""

import threading
import types
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchrace import torch_internals
from torchrace.errors import first_line, log
from torchrace.kernels.reference import Block, Stepper, plain_block

# State values in one batch of fixed size: about as many as hide the cost of a call.
TILE_VALUES = {"cpu": 2**14, "cuda": 2**20}

_lock = threading.Lock()
_blocks: WeakKeyDictionary[Stepper, dict[tuple[torch.device, torch.dtype], Block]] = (
    WeakKeyDictionary()
)


def compiled_block(
    step: Stepper, parameters: Tensor, state: Tensor, clocks: Tensor
) -> list[Tensor]:
    """`plain_block`, compiled once for all batch sizes."""
    if len(state) == 1:  # torch would compile a second time for a batch of one.
        doubled = compiled_block(step, parameters.repeat(2, 1), state.repeat(2, 1), clocks)
        return [pair[:1] for pair in doubled]
    blocks, place = _blocks.setdefault(step, {}), (state.device, state.dtype)
    try:
        with _lock, torch.no_grad():  # Each mode of autograd would be compiled anew.
            if place not in blocks:
                blocks[place] = _compile(step, parameters, state, clocks)
            return blocks[place](step, parameters, state, clocks.clone())
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        # This raises the tendency's own errors.
        states = plain_block(step, parameters, state, clocks)
        blocks[place] = plain_block
        log.warning("torch.compile failed (%s); integrating with eager torch", first_line(error))
        return states


def _compile(step: Stepper, parameters: Tensor, state: Tensor, clocks: Tensor) -> Block:
    from torch.fx.experimental.proxy_tensor import make_fx  # This import takes seconds.

    log.info("Compiling the dynamics, which may take a minute")
    # On small tensors, threads wait for each other longer than they work.
    options: dict[str, Any] = {"cpp.min_chunk_size": TILE_VALUES["cpu"]}
    block = torch.compile(_copy(plain_block), fullgraph=True, options=options)
    clock = clocks[0, 0, :3].clone()
    if step.member:
        # torch.compile refuses much of Python, and none of a graph of torch's own operations.
        # With fake values, one that leaves torch is an error, and cannot be frozen into it.
        rule = step.member
        tracer = make_fx(
            lambda p, z, c: rule(p, z, c), tracing_mode="fake", _allow_non_fake_inputs=True
        )
        graph = tracer(parameters[0].clone(), state[0].clone(), clock)
        # vmap asks a module for its repr, which torch 2.8 cannot compile. A function has a name.
        step = Stepper(torch.vmap(lambda p, z, c: graph(p, z, c), (0, 0, None)), step.discrete)
    run = _whole if _takes_any_batch(step, parameters, state, clock) else _tiled
    return lambda _, *inputs: run(block, step, *inputs)


def _copy(function: Any) -> Any:
    """torch compiles one function only a few times, so each tendency gets its own."""
    return types.FunctionType(function.__code__.replace(), function.__globals__)


def _takes_any_batch(step: Stepper, parameters: Tensor, state: Tensor, clock: Tensor) -> bool:
    """Under `vmap`, some operations, `cat` among them, tie a graph to one batch size."""
    graphs = []

    def count(graph: Any, _: Any) -> Any:
        graphs.append(graph)
        return graph

    traced = torch.compile(_copy(lambda f, p, z, c: f(p, z, c)), backend=count, fullgraph=True)
    for size in (17, 19):
        batch = _any_batch(parameters[:1].repeat(size, 1), state[:1].repeat(size, 1))
        traced(step.rule, *batch, clock)
    return len(graphs) == 1


def _any_batch(*tensors: Tensor) -> tuple[Tensor, ...]:
    for tensor in tensors:
        torch_internals.for_any_batch(tensor)
    return tensors


def _whole(
    block: Block, step: Stepper, parameters: Tensor, state: Tensor, clocks: Tensor
) -> list[Tensor]:
    _any_batch(parameters, state)
    return block(step, parameters, state, clocks)


def _tiled(
    block: Block, step: Stepper, parameters: Tensor, state: Tensor, clocks: Tensor
) -> list[Tensor]:
    """In batches of one fixed size; the last is filled up with copies of the last member."""
    count = len(state)
    values = TILE_VALUES.get(state.device.type, TILE_VALUES["cpu"])
    size = max(2, values // max(state.shape[1], parameters.shape[1]))

    def filled(rows: Tensor) -> Tensor:
        return torch.cat([rows, rows[-1:].expand(size - len(rows), -1)])

    pairs = zip(parameters.split(size), state.split(size), strict=True)
    tiles = [block(step, filled(p), filled(z), clocks) for p, z in pairs]
    return [torch.cat(states)[:count] for states in zip(*tiles, strict=True)]
