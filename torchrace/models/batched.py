"""Models that torch evaluates for the whole batch at once, and the one that nobody can run."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrace.datafiles import Labelled
from torchrace.errors import InputError
from torchrace.models.base import Model
from torchrace.models.forms import Form, Forms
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
        try:
            outputs = self.function(self.names.split(values) if self.names else values, **options)
        except SystemExit as stop:
            self.first_error = f"the function called sys.exit({stop.code!r})"
            return parameters.new_full((len(parameters), self.outputs or 1), torch.nan)
        return _flat(outputs, parameters, self.forms)


def _flat(outputs: Any, parameters: Tensor, forms: Forms) -> Tensor:
    """`[count, ...]` outputs, or such by group -> `[count, n_d]`, still differentiable."""
    if not isinstance(outputs, Mapping):
        return _flat_group(outputs, parameters, forms.groups.get("", Form((forms.size,))))
    for name in forms.groups.keys() - outputs.keys():
        raise InputError(f"the outputs lack the group {name!r}; they have {list(outputs)}")
    return torch.cat(
        [_flat_group(outputs[k], parameters, form) for k, form in forms.groups.items()], 1
    )


def _flat_group(outputs: Any, parameters: Tensor, form: Form) -> Tensor:
    if not isinstance(outputs, Tensor):
        table = Labelled.of(outputs)
        outputs = table.values
        if table.labelled and len(outputs) == len(parameters):
            outputs = np.stack(
                [form.flat(Labelled(row, table.axes[1:]), "the outputs") for row in outputs]
            )
    values = torch.as_tensor(outputs, device=parameters.device)
    if values.shape[:1] != parameters.shape[:1]:
        raise InputError(
            f"expected the batched function to return a row for each of {len(parameters)} "
            f"members, got shape {list(values.shape)}"
        )
    form.require_like(tuple(values.shape[1:]), values.is_complex(), "the outputs")
    if values.is_complex():
        values = torch.stack([values.real, values.imag], 1)
    return values.reshape(len(parameters), -1)


class ModuleModel(Model):
    """A module whose `forward()` takes nothing and returns the `[n_d]` outputs."""

    differentiable, random = True, False
    module: FlatModule

    def __init__(self, module: FlatModule) -> None:
        self.module, self.layout = module, module.layout

    def run(self, parameters: Tensor, draws: Tensor) -> Tensor:
        return _flat(self.module(parameters), parameters, self.forms)


class ExternalModel(Model):
    """The user runs the model between `ask` and `tell`."""

    def run(self, parameters: Tensor, draws: Tensor) -> Tensor:
        raise InputError('model.kind is "external", so only `ask` and `tell` can calibrate it')
