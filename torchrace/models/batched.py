"""Models that torch evaluates for the whole batch at once, and the one that nobody can run."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrace.datafiles import Labelled
from torchrace.errors import InputError, described, log
from torchrace.kernels.dispatch import transformed
from torchrace.models.at_once import bisected
from torchrace.models.base import Model
from torchrace.models.batching import Batcher, RunsModule
from torchrace.models.forms import UNKNOWN, Form, Forms
from torchrace.models.layout import NO_INPUTS, Layout
from torchrace.models.modules import FlatModule, Holder
from torchrace.models.outcomes import require_keywords
from torchrace.models.plain import PlainCall, Row, keys_of


class BatchedFunction(Model):
    """`function(parameters) -> [count, n_d]`, given `[count, n_u]` or a dict of named tensors."""

    takes_batches = True

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.names: Layout | None = None
        self.inputs = NO_INPUTS
        self.random = "generator" in inspect.signature(function).parameters
        self.differentiable = not self.random
        self._runs_on: dict[torch.device, torch.device] = {}  # It goes by the parameters' device.

    def name_parameters(self, names: Layout) -> None:
        self.names = names

    def take_inputs(self, names: Layout) -> None:
        require_keywords(self.function, names)
        self.inputs = names

    def _called(self, parameters: Tensor, draws: Tensor) -> Any:
        # The function may change its arguments.
        values, options = self.inputs.taken_off(parameters.clone())
        if self.random:
            options["generator"] = torch.Generator(parameters.device).manual_seed(int(draws[0]))
        return self.function(self.names.given(values) if self.names else values, **options)

    def returned(self, values: Tensor) -> Any:
        def first(part: Any) -> Labelled:
            return Labelled((rows := Labelled.of(part)).values[0, ...], rows.axes[1:])

        found = self._called(values[None].to(self.dtype), torch.zeros(1))
        if isinstance(found, Mapping):
            return {name: first(part) for name, part in found.items()}
        return first(found)

    def run(self, parameters: Tensor, draws: Tensor) -> Tensor:
        def part(rows: slice) -> Tensor:
            outputs = self._outputs(parameters[rows], draws[rows])
            if outputs.is_floating_point():
                self.epsilon = torch.finfo(outputs.dtype).eps
            return outputs if outputs.is_floating_point() else outputs.double()

        if transformed(parameters):
            if self.names and self.names.networks:
                raise NotImplementedError("the function gets whole networks")
            return part(slice(None))
        self.first_error = ""
        return bisected(part, len(parameters), self._failed).to(parameters.device)

    def _outputs(self, parameters: Tensor, draws: Tensor) -> Tensor:
        """Constants of its own may tie a function to the CPU. Its first success shows that."""
        device = parameters.device

        def on(place: torch.device) -> Tensor:
            outputs = _flat(self._called(parameters.to(place), draws), parameters, self.forms)
            self._runs_on[device] = place
            return outputs

        try:
            return on(self._runs_on.get(device, device))
        except (InputError, torch.OutOfMemoryError):
            raise
        except Exception as error:
            if device in self._runs_on or not parameters.is_cuda:
                raise
            outputs = on(torch.device("cpu"))
            log.warning("the function fails on %s, so it runs on cpu: %s", device, described(error))
            return outputs

    def _failed(self, error: BaseException) -> int:
        self.first_error = self.first_error or described(error)
        return self.outputs or 1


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


def _forward(holder: Holder) -> Any:
    outputs = holder.module()
    if isinstance(outputs, tuple | list) and all(isinstance(part, Tensor) for part in outputs):
        return torch.cat([part.flatten() for part in outputs])
    return outputs


def called(forms: Forms, holder: Holder, inputs: Tensor | None = None) -> Tensor:
    """One member's `[n_d]` outputs, however its `forward()` gives them."""
    outputs = _forward(holder)
    grouped = isinstance(outputs, Mapping) and "" not in forms.groups
    if not all(isinstance(part, Tensor) for part in (outputs.values() if grouped else [outputs])):
        return torch.from_numpy(forms.flat(outputs))
    if grouped:
        batch = {name: part[None] for name, part in outputs.items()}
        flat = _flat(batch, next(iter(batch.values())), forms)[0]
    else:
        flat = _flat(outputs[None], outputs[None], forms)[0]
    return flat if flat.is_floating_point() else flat.double()


class ModuleModel(RunsModule):
    """A module whose `forward()` takes nothing and returns the `[n_d]` outputs."""

    differentiable = True

    def __init__(self, module: FlatModule, dtype: torch.dtype | None, workers: int) -> None:
        self.module, self.layout, self.dtype = module, module.layout, dtype or module.precision
        self.batcher = Batcher(PlainCall(module, partial(called, UNKNOWN)), "the module", workers)

    @property
    def random(self) -> bool:  # type: ignore[override]
        return self.batcher.random

    def expect(self, forms: Forms) -> None:
        self.forms, self.batcher.width = forms, forms.size
        self.batcher.plain.action = partial(called, forms)

    def returned(self, values: Tensor) -> Any:
        found = []

        def note(holder: Holder, inputs: Tensor) -> Tensor:
            found.append(_forward(holder))
            return inputs

        replace(self.batcher.plain, action=note).placed(Row.of(values.to(self.dtype)))
        return found[-1]

    def run(self, parameters: Tensor, draws: Tensor) -> Tensor:
        return self.batcher(Row(parameters, parameters[:, :0], keys_of(draws[:, 0])))


class ExternalModel(Model):
    """The user runs the model between `ask` and `tell`."""

    runnable = False

    def take_inputs(self, names: Layout) -> None:
        """Each batch hands them to the user."""

    def run(self, parameters: Tensor, draws: Tensor) -> Tensor:
        raise InputError('model.kind is "external", so only `ask` and `tell` can calibrate it')
