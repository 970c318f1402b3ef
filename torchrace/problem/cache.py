"""Keep the results of set-up steps, under a hash of everything that they depend on."""

import hashlib
import json
from collections.abc import Callable
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrace import storage

Tensors = dict[str, Tensor]
_SET_UP_CODE = "seeds", "kernels/**/*", "models/*", "noise/*", "problem/*", "recipe/build*"


@cache
def _code_version() -> list[str]:
    """Chaos amplifies rounding, so the libraries and the instruction set count as well."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for pattern in _SET_UP_CODE:
        for path in sorted(package.glob(f"{pattern}.py")):
            digest.update(path.read_bytes())
    capability = torch.backends.cpu.get_cpu_capability()
    return [digest.hexdigest(), torch.__version__, metadata.version("llvmlite"), capability]


def _digest(value: Any) -> str:
    if not isinstance(value, Tensor | np.ndarray):
        raise TypeError("a live Python object has no source to hash")
    array = np.asarray(value)
    return f"{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


def cached(
    step: str,
    dependencies: Any,
    witness: Callable[[], list[Tensor]],
    compute: Callable[[], Tensors],
) -> Tensors:
    """`compute()`, or its earlier result. A damaged entry is computed again.

    A user's code may read anything, so an entry counts only if the model gives the same `witness`
    as it did then, to the last bit.
    """
    try:
        key = json.dumps([_code_version(), dependencies], sort_keys=True, default=_digest)
    except TypeError:
        return compute()
    key += "".join(map(_digest, witness()))
    name = f"{step}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.npz"
    arrays = storage.cached(name, lambda: {k: tensor.numpy() for k, tensor in compute().items()})
    return {name: torch.from_numpy(array) for name, array in arrays.items()}
