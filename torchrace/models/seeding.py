"""Lend every generator that a user's code may draw from to one member, and give it back."""

import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch


@contextmanager
def seeded(seed: int, further: Sequence[Any] = ()) -> Iterator[set[str]]:
    """The global generators and these `own` ones follow the seed within the block.

    Afterwards the set holds "torch" if a global one of torch was used, and "other" for the rest.
    """
    # The GPUs' come last, since they only exist once CUDA has been initialised.
    torchs = [torch.default_generator, *torch.cuda.default_generators]
    generators, used = [torchs[0], np.random, random, *further, *torchs[1:]], set[str]()
    before = list(map(_state, generators))
    for index, generator in enumerate(generators):
        _seed(generator, int(np.random.SeedSequence([seed, index]).generate_state(1)[0]))
    start = list(map(_state, generators))
    try:
        yield used
    finally:
        for index, generator in enumerate(generators):
            if not _same(_state(generator), start[index]):
                used.add("torch" if generator in torchs else "other")
            _restore(generator, before[index])


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return (getattr(generator, "get_state", None) or generator.getstate)()


def _restore(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    else:
        (getattr(generator, "set_state", None) or generator.setstate)(state)


def _seed(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.Generator):
        _restore(generator, type(generator.bit_generator)(seed).state)
    else:
        (getattr(generator, "manual_seed", None) or generator.seed)(seed)


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, dict):
        return all(_same(first[key], second[key]) for key in first)
    # This is the state of NumPy's global generator.
    if isinstance(first, tuple) and isinstance(first[0], str):
        return all(map(_same, first, second))
    return bool(np.all(np.asarray(first == second)))
