"""An `nn.Module` as a function of one flat vector: its trainable parameters."""

import copy
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from torchrace.errors import InputError
from torchrace.models.layout import Layout

# `functional_call` swaps a module's parameters in place, so two threads must not overlap.
_lock = threading.RLock()


@contextmanager
def _initialisation_seed(seed: int) -> Iterator[None]:
    """Layers initialise themselves from the global generator; borrow it and put it back."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def is_module(code: object) -> bool:
    """Whether it is a module, or a class of them."""
    return issubclass(code if isinstance(code, type) else type(code), nn.Module)


class FlatModule:
    def __init__(self, factory: Callable[[], nn.Module]) -> None:
        self.factory = factory
        with _initialisation_seed(0):
            self.template = factory()
        if not isinstance(self.template, nn.Module):
            raise InputError(f"expected an nn.Module, got {type(self.template).__name__}")
        trainable = [(n, p) for n, p in self.template.named_parameters() if p.requires_grad]
        self.layout = Layout({name: tuple(parameter.shape) for name, parameter in trainable})
        self._copies: dict[tuple[torch.device, torch.dtype], nn.Module] = {}

    def initial_values(self, count: int, seed: int) -> Tensor:
        """`[count, n_u]` parameters, each row from the module's own initialisation."""
        with _initialisation_seed(seed):
            return torch.stack([self._flatten(self.factory()) for _ in range(count)])

    def current_values(self) -> Tensor:
        return self._flatten(self.template)

    def fingerprint(self) -> list[Tensor]:
        """Every parameter and buffer; a module may have read them from a file."""
        tensors = [*self.template.parameters(), *self.template.buffers()]
        return [tensor.detach().cpu().double() for tensor in tensors]

    def _flatten(self, module: nn.Module) -> Tensor:
        parameters = dict(module.named_parameters())
        parts = [parameters[name].detach().cpu().double().flatten() for name in self.layout.shapes]
        return torch.cat(parts) if parts else torch.zeros(0, dtype=torch.float64)

    def placed_like(self, values: Tensor) -> nn.Module:
        """A copy whose frozen parameters and buffers have the device and dtype of `values`."""
        key = values.device, values.dtype
        if key not in self._copies:
            self._copies[key] = copy.deepcopy(self.template).to(*key).eval().requires_grad_(False)
        return self._copies[key]

    def __call__(self, values: Tensor, *shared: Tensor) -> Tensor:
        """Evaluate `[count, n_u]` parameter vectors on the same inputs -> `[count, ...]`."""
        with _lock:
            module = self.placed_like(values)
            return torch.vmap(lambda named: torch.func.functional_call(module, named, shared))(
                self.layout.split(values)
            )

    def named(self, values: Tensor) -> dict[str, Tensor]:
        """`[..., n_u]` -> by name, each placed like the module's own."""
        own = self.template.get_parameter
        return {name: part.to(own(name)) for name, part in self.layout.split(values).items()}

    def fitted(self, values: Tensor) -> nn.Module:
        """A copy with `[n_u]` values as its trainable parameters."""
        module = copy.deepcopy(self.template)
        with torch.no_grad():
            for name, value in self.layout.split(values).items():
                module.get_parameter(name).copy_(value)
        return module
