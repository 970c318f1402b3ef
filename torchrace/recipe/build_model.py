"""`[model]` and `[parameterization]` -> a `Model`."""

import copy
import os
from functools import partial
from typing import Any

import torch
from torch import nn

from torchrace import tables
from torchrace.errors import InputError, suggest
from torchrace.kernels.schedule import Schedule
from torchrace.models.base import Model
from torchrace.models.batched import BatchedFunction, ExternalModel, ModuleModel
from torchrace.models.command import CommandModel
from torchrace.models.dynamics import CustomDynamics, LorenzModel
from torchrace.models.members import MemberModel
from torchrace.models.modules import FlatModule
from torchrace.models.outcomes import FunctionRunner
from torchrace.models.parameterizations import (
    Constants,
    Grid,
    ModuleForcing,
    Parameterization,
    forcing_net,
)
from torchrace.recipe.build_program import build_program
from torchrace.recipe.inputs import Inputs
from torchrace.recipe.usercode import users_fault
from torchrace.tables.model import Integrated


def build_model(inputs: Inputs) -> Model:
    """The model, which does not yet know the prior's names or the number of observations."""
    table = inputs.recipe.model
    match table:
        case tables.Lorenz63() | tables.Lorenz96():
            size = table.size if table.kind == "lorenz96" else 3
            parameterization = _parameterization(inputs, table, size)
            dtype = getattr(torch, table.precision)
            return LorenzModel(
                table.kind, size, _schedule(table), parameterization, dtype, table.backend
            )
        case tables.Dynamics():
            return build_dynamics(inputs, "model", table)
        case tables.Torch():
            function = inputs.code("model.function", table.function)
            if isinstance(function, nn.Module | type):
                return ModuleModel(_module(inputs, "model.function", function, table.arguments))
            return BatchedFunction(partial(function, **table.arguments))
        case tables.Function():
            function = partial(inputs.code("model.function", table.function), **table.arguments)
            with inputs.about("model.timeout"):
                if table.timeout and not hasattr(os, "fork"):
                    raise InputError('this system cannot stop a function; use kind = "command"')
            return MemberModel(FunctionRunner(function, table.timeout), table.workers)
        case tables.Command():
            return CommandModel(build_program(inputs, table), table.workers)
    return ExternalModel()


def build_dynamics(inputs: Inputs, key: str, table: tables.Dynamics) -> CustomDynamics:
    factory = inputs.code(f"{key}.tendency", table.tendency)
    module = _module(inputs, f"{key}.tendency", factory, table.arguments, key == "model")
    observables = table.observables and inputs.code(f"{key}.observables", table.observables)
    dtype = getattr(torch, table.precision)
    with inputs.about(key), users_fault("a trial step"):
        settings = table.statistics, observables, dtype
        probe = CustomDynamics(module, table.size, Schedule(table.dt, 0, 1), *settings, False)
        parameters = module.current_values().to(dtype).expand(2, -1)
        outputs = probe.run(parameters, torch.ones(2, table.size)).shape[1]
    model = CustomDynamics(module, table.size, _schedule(table), *settings, table.compile)
    model.outputs = outputs
    return model


def _schedule(table: Integrated) -> Schedule:
    spinup, window = round(table.spinup / table.dt), round(table.window / table.dt)
    return Schedule(table.dt, spinup, window, table.sample_every)


def _module(
    inputs: Inputs, key: str, factory: Any, arguments: dict[str, Any], has_unknowns: bool = True
) -> FlatModule:
    if isinstance(factory, nn.Module):
        factory = partial(copy.deepcopy, factory)
    with inputs.about(key), users_fault("building the module"):
        module = FlatModule(partial(factory, **arguments))
        if has_unknowns and not module.layout.size:
            raise InputError("the module has no trainable parameters, so nothing is unknown")
    return module


def _parameterization(
    inputs: Inputs, model: tables.Lorenz63 | tables.Lorenz96, size: int
) -> Parameterization:
    table = inputs.recipe.parameterization
    if table.kind == "constants":
        values, default = {"forcing": 8.0}, ["forcing"]
        if model.kind == "lorenz63":
            values = {"sigma": model.sigma, "rho": model.rho, "beta": model.beta}
            default = ["rho", "beta"]
        names = table.names or default
        with inputs.about("parameterization.names"):
            for name in set(names) - set(values):
                raise InputError(f"{model.kind} has no constant {name!r}; {suggest(name, values)}")
        return Constants(values, names)
    if model.kind == "lorenz63":
        with inputs.about("parameterization.kind"):
            raise InputError(
                f"lorenz63 has no forcing, so expected 'constants', got {table.kind!r}"
            )
    if table.kind == "grid":
        return Grid(size)
    key = "parameterization.module"
    factory = forcing_net if table.module is None else inputs.code(key, table.module)
    module = _module(inputs, key, factory, table.arguments)
    forcing = ModuleForcing(
        module, size, (table.inputs[0], table.inputs[1]), table.offset, table.scale
    )
    with inputs.about(key), users_fault("calling the module"):
        forcing(module.current_values().to(getattr(torch, model.precision)).expand(2, -1))
    return forcing
