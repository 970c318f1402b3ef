"""A network or its weights, from files as training loops and their libraries save them."""

import io
import zipfile
from collections.abc import Mapping
from itertools import permutations
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchrace import storage
from torchrace.errors import InputError, first_line, users_fault

CONTAINERS = ("state_dict", "model_state_dict", "model", "net")
"""A checkpoint keeps the weights under one of these keys, beside the optimiser's state."""
WRAPPERS = ("module", "_orig_mod")
"""`DataParallel` and `torch.compile` put these before the names, or within them."""


class _Skipped:
    """It takes the place of whatever else a checkpoint holds, such as a loss or options."""

    def __init__(self, *_: Any, **__: Any) -> None: ...

    def __setstate__(self, _: Any) -> None: ...


def read(path: Path) -> Any:
    """Nothing in the file is ever run."""
    if path.suffix == ".npz":
        if (arrays := storage.read_arrays(path)) is None:
            raise InputError(f"{path} is damaged, or no .npz file")
        return arrays
    if path.suffix == ".safetensors":
        return _safetensors(path)
    try:
        zipped = zipfile.is_zipfile(path)
        others = torch.serialization.get_unsafe_globals_in_checkpoint(path) if zipped else []
        with torch.serialization.safe_globals([(_Skipped, name) for name in others]):
            saved = torch.load(path, "cpu", weights_only=True)
    except Exception:
        saved = None
    if not isinstance(saved, Mapping):
        raise InputError(
            f"{path} holds no state_dict; write it by torch.save(net.state_dict(), ...)"
        )
    return saved


def saved_module(content: bytes, name: str) -> nn.Module:
    """A whole module, which is code like any other that a recipe names."""
    exported = name.endswith(".pt2")
    with users_fault(f"loading {name} as {'an exported program' if exported else 'TorchScript'}"):
        file = io.BytesIO(content)
        module: nn.Module = _exported(file) if exported else torch.jit.load(file, "cpu")
    return module


def _exported(file: io.BytesIO) -> nn.Module:
    return torch.export.load(file).module()


def _safetensors(path: Path) -> Any:
    try:
        from safetensors.torch import load_file
    except ImportError:
        raise InputError("this needs the `safetensors` extra: pip install safetensors") from None
    try:
        return load_file(path)
    except Exception as failure:  # The library's own error has no narrower base class.
        raise InputError(f"{path} is no safetensors file: {first_line(failure)}") from None


def state_for(saved: Any, wanted: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The weights under the `wanted` names if one prefix has them all, and else as they are."""
    while key := next((k for k in CONTAINERS if isinstance(saved.get(k), Mapping)), None):
        saved = saved[key]
    plain, names = (
        {_unwrapped(name): value for name, value in saved.items()},
        list(map(_unwrapped, wanted)),
    )
    # safetensors keeps tied weights under one of their names alone.
    for (name, one), (alias, other) in permutations(zip(names, wanted.values(), strict=True), 2):
        if one.data_ptr() == other.data_ptr() and one.shape == other.shape:
            for stored in [key for key in plain if f".{key}".endswith(f".{name}")]:
                plain.setdefault(stored.removesuffix(name) + alias, plain[stored])
    prefixes = {
        name.removesuffix(names[0]) for name in plain if f".{name}".endswith(f".{names[0]}")
    }
    fitting = sorted(prefix for prefix in prefixes if all(prefix + name in plain for name in names))
    if len(fitting) > 1:
        raise InputError(f"it has several such networks, under {fitting}; save the one you mean")
    # With further weights under that prefix it is a larger network, which torch will refuse.
    if fitting and sum(name.startswith(fitting[0]) for name in plain) == len(names):
        saved = {
            name: plain[fitting[0] + stored] for name, stored in zip(wanted, names, strict=True)
        }
    return {name: torch.as_tensor(value) for name, value in saved.items()}


def _unwrapped(name: str) -> str:
    return ".".join(part for part in name.split(".") if part not in WRAPPERS)
