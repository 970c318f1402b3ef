"""How the unknowns become the coefficients of a Lorenz system."""

import torch
from torch import Tensor, nn

from torchrace.errors import InputError
from torchrace.models.layout import Layout
from torchrace.models.modules import FlatModule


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


class ModuleForcing:
    """The forcing is `offset + scale * module(s)`, for `[n_z, 1]` evenly spaced inputs `s`."""

    def __init__(
        self, module: FlatModule, size: int, span: tuple[float, float], offset: float, scale: float
    ) -> None:
        self.module, self.size, self.span = module, size, span
        self.offset, self.scale = offset, scale
        self.layout = module.layout

    def network(self, parameters: Tensor) -> Tensor:
        """`[count, n_u]` -> the module's `[count, n_z]` outputs."""
        inputs = torch.linspace(
            *self.span, self.size, dtype=parameters.dtype, device=parameters.device
        )
        outputs = self.module(parameters, inputs[:, None])
        if outputs.shape[1:] not in ((self.size,), (self.size, 1)):
            raise InputError(
                f"expected the module to map [{self.size}, 1] inputs to [{self.size}, 1] or "
                f"[{self.size}] outputs, got {list(outputs.shape[1:])}"
            )
        return outputs.flatten(1)

    def __call__(self, parameters: Tensor) -> Tensor:
        return self.offset + self.scale * self.network(parameters)


def forcing_net(hidden: int = 20) -> nn.Module:
    """The paper's network."""
    return nn.Sequential(nn.Linear(1, hidden), nn.Tanh(), nn.Linear(hidden, 1))


Parameterization = Constants | Grid | ModuleForcing
