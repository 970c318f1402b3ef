"""Models that torch evaluates for the whole batch at once, and the one that nobody can run."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrace.errors import InputError
from torchrace.models.base import Model
from torchrace.models.layout import Layout
from torchrace.models.modules import FlatModule


class BatchedFunction(Model):
    """`function(parameters) -> [count, n_d]`, given `[count, n_u]` or a dict of named tensors."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.names: Layout | None = None
        self.random = "generator" in inspect.signature(function).parameters
        self.differentiable = not self.random

    def name_parameters(self, names: Layout) -> None:
        self.names = names

    def run(self, parameters: Tensor, draws: Tensor) -> Tensor:
        options = {}
        if self.random:
            options["generator"] = torch.Generator(parameters.device).manual_seed(int(draws[0]))
        values = parameters.clone()  # the function may change its argument
        outputs = self.function(self.names.split(values) if self.names else values, **options)
        outputs = torch.as_tensor(outputs, device=parameters.device)
        if outputs.shape[:1] != parameters.shape[:1]:
            raise InputError(
                f"expected the batched function to return a row for each of {len(parameters)} "
                f"members, got shape {list(outputs.shape)}"
            )
        return outputs.reshape(len(parameters), -1)


class ModuleModel(Model):
    """A module whose `forward()` takes nothing and returns the `[n_d]` outputs."""

    differentiable, random = True, False
    module: FlatModule

    def __init__(self, module: FlatModule) -> None:
        self.module, self.layout = module, module.layout

    def run(self, parameters: Tensor, draws: Tensor) -> Tensor:
        return self.module(parameters).reshape(len(parameters), -1)


class ExternalModel(Model):
    """The user runs the model between `ask` and `tell`."""

    def run(self, parameters: Tensor, draws: Tensor) -> Tensor:
        raise InputError('model.kind is "external", so only `ask` and `tell` can calibrate it')
