"""How the unknowns become the coefficients of a Lorenz system."""

from functools import partial

import torch
from torch import Tensor, nn

from torchrace.errors import InputError
from torchrace.kernels.draws import KEY_WORDS
from torchrace.models.batching import Batcher
from torchrace.models.layout import Layout
from torchrace.models.modules import FlatModule, Holder
from torchrace.models.plain import PlainCall, Row


class Constants:
    """Some named constants are unknown, and the rest keep their values."""

    def __init__(self, values: dict[str, float], unknown: list[str]) -> None:
        self.values = values
        self.layout = Layout(dict.fromkeys(unknown, ()))

    def __call__(self, parameters: Tensor) -> Tensor:
        """`[count, n_u]` -> `[count, constants]`."""
        unknown = self.layout.split(parameters)
        columns = [
            unknown[name] if name in unknown else torch.full_like(parameters[:, 0], value)
            for name, value in self.values.items()
        ]
        return torch.stack(columns, 1)


class Grid:
    """The forcing at every site is an unknown."""

    def __init__(self, size: int) -> None:
        self.layout = Layout({"forcing": (size,)})

    def __call__(self, parameters: Tensor) -> Tensor:
        return parameters


def at_sites(size: int, span: tuple[float, float], holder: Holder, _: object = None) -> Tensor:
    """One member's `[n_z]` outputs."""
    inputs = torch.linspace(*span, size, dtype=holder.like.dtype, device=holder.like.device)
    outputs: Tensor = holder.module(inputs[:, None])
    if outputs.shape not in ((size,), (size, 1)):
        raise InputError(
            f"expected the module to map [{size}, 1] inputs to [{size}, 1] or [{size}] outputs, "
            f"got {list(outputs.shape)}"
        )
    return outputs.flatten()


class ModuleForcing:
    """The forcing is `offset + scale * module(s)`, for `[n_z, 1]` evenly spaced inputs `s`."""

    def __init__(
        self, module: FlatModule, size: int, span: tuple[float, float], offset: float, scale: float
    ) -> None:
        self.module, self.size, self.layout = module, size, module.layout
        self.offset, self.scale = offset, scale
        self.batcher = Batcher(PlainCall(module, partial(at_sites, size, span)), "the forcing")

    def network(self, parameters: Tensor, keys: Tensor | None = None) -> Tensor:
        """`[count, n_u]` -> the module's `[count, n_z]` outputs."""
        keys = parameters.new_zeros(len(parameters), KEY_WORDS) if keys is None else keys
        return self.batcher(Row(parameters, parameters[:, :0], keys)).to(parameters.dtype)

    def __call__(self, parameters: Tensor, keys: Tensor | None = None) -> Tensor:
        return self.offset + self.scale * self.network(parameters, keys)


def forcing_net(hidden: int = 20) -> nn.Module:
    """The paper's network."""
    return nn.Sequential(nn.Linear(1, hidden), nn.Tanh(), nn.Linear(hidden, 1))


Parameterization = Constants | Grid | ModuleForcing
