"""`[model]` and `[parameterization]` -> a `Model`."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchrace import limits, tables, trialwise
from torchrace.datafiles.dates import Dates, as_dates
from torchrace.datafiles.labelled import shown
from torchrace.errors import InputError, log, suggest, users_fault
from torchrace.kernels.schedule import Schedule
from torchrace.models.base import InitialState, Model
from torchrace.models.batched import BatchedFunction, ExternalModel, ModuleModel, called
from torchrace.models.command import CommandModel
from torchrace.models.conventions import Calls
from torchrace.models.custom import CustomDynamics
from torchrace.models.forms import UNKNOWN, Forms
from torchrace.models.layout import Layout
from torchrace.models.lorenz import LorenzModel, NeuralLorenz
from torchrace.models.members import MemberModel
from torchrace.models.modules import FlatModule
from torchrace.models.outcomes import FunctionRunner
from torchrace.models.parameterizations import (
    Constants,
    Grid,
    ModuleForcing,
    Parameterization,
    at_sites,
    forcing_net,
)
from torchrace.models.readout import CaseTimes, Times
from torchrace.models.seeding import seeded
from torchrace.problem.problem import CLOCK, INPUTS, TIMES
from torchrace.recipe.build_program import build_program
from torchrace.recipe.build_unknowns import build_module, choose_unknowns, handed_networks
from torchrace.recipe.inputs import Inputs
from torchrace.tables.model import MOMENTS, Integrated

FAR_START = 10
"""A path that begins so many times the data's span before them probably has the wrong start."""
FINEST_TICK = 1e-3
"""A clock that is rounded by less than this share of a step is as good as exact."""
SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400, "years": 31_557_600}
"""A year has 365.25 days."""


def build_model(inputs: Inputs) -> Model:
    """The model, which does not yet know the prior's names or the number of observations."""
    model, examples = _of_kind(inputs), trialwise.under(inputs.kept, INPUTS)
    if examples and (model.built_in or not model.module):
        with inputs.about("cases.inputs"):
            model.take_inputs(Layout({k: tuple(each.shape[1:]) for k, each in examples.items()}))
    if inputs.recipe.prior.networks and not model.module:
        with inputs.about("prior.networks"):
            if model.layout:
                raise InputError(
                    "a Lorenz system has a network only with parameterization.kind 'module'"
                )
        model.networks = handed_networks(inputs)
    return model


def rebuilt_model(inputs: Inputs, forms: Forms, state: InitialState | None) -> Model:
    """The model of a problem whose set-up is done. It has yet to hear the prior's names."""
    model = build_model(inputs)
    model.outputs = forms.size
    model.expect(forms)
    if model.dynamics and state:
        model.dynamics.initial_state = state
    return model


def named_for(model: Model, layout: Layout) -> Layout:
    """The prior's names, as the model is handed them."""
    return replace(
        layout, networks={name: network.handed for name, network in model.networks.items()}
    )


def _of_kind(inputs: Inputs) -> Model:
    table = inputs.recipe.model
    match table:
        case tables.Lorenz63() | tables.Lorenz96():
            size = table.size if table.kind == "lorenz96" else 3
            unknowns = _parameterization(inputs, table, size)
            schedule = _schedule(table, table.spinup, table.window)
            dtype = getattr(torch, table.precision)
            if isinstance(unknowns, ModuleForcing):
                return NeuralLorenz(size, schedule, unknowns, dtype, table.backend)
            return LorenzModel(table.kind, size, schedule, unknowns, dtype, table.backend)
        case tables.Dynamics():
            return build_dynamics(inputs, "model", table)
        case tables.Torch():
            function = inputs.code("model.function", table.function)
            dtype = table.precision and getattr(torch, table.precision)
            if isinstance(function, nn.Module | type):
                module = build_module(
                    inputs, "model.function", function, table.arguments, partial(called, UNKNOWN)
                )
                return ModuleModel(
                    choose_unknowns(inputs, "model.function", module), dtype, table.workers
                )
            with inputs.about("model.workers"):
                if table.workers > 1:
                    raise InputError('this function takes the whole batch; use kind = "function"')
            model = BatchedFunction(partial(function, **table.arguments))
            model.dtype = dtype or model.dtype
            return model
        case tables.Function():
            function = partial(inputs.code("model.function", table.function), **table.arguments)
            return MemberModel(FunctionRunner(function, table.timeout), table.workers)
        case tables.Command():
            return CommandModel(build_program(inputs, table), table.workers)
    return ExternalModel()


def build_dynamics(inputs: Inputs, key: str, table: tables.Dynamics) -> CustomDynamics:
    shape = tuple(table.size) if isinstance(table.size, list) else (table.size,)
    calls, size = Calls(shape, table.step is not None), math.prod(shape)
    rule = "step" if calls.discrete else "tendency"
    factory = inputs.code(f"{key}.{rule}", getattr(table, rule))
    observables = (
        None if table.observables is None else inputs.code(f"{key}.observables", table.observables)
    )
    if isinstance(observables, type):
        with inputs.about(f"{key}.observables"), users_fault("building them"), seeded(0):
            observables = observables()
    timing = _timing(inputs, key, table)
    dry_run = partial(calls.dry_run, _start(table))
    module = build_module(inputs, f"{key}.{rule}", factory, table.arguments, dry_run, observables)
    if key == "model":
        choose_unknowns(inputs, f"{key}.{rule}", module)
    dtype = getattr(torch, table.precision) if table.precision else _precision(table, module)
    given, state = inputs.recipe.initial_state, torch.ones(size)
    if key == "model" and given.mean is not None:
        state = inputs.keep("state", lambda: field(inputs, "initial_state.mean", given.mean, size))
    state = state.to(torch.promote_types(dtype, torch.float32))
    statistics: Any = table.statistics if isinstance(timing, Schedule) else "mean"
    if statistics not in MOMENTS:
        statistics = inputs.code(f"{key}.statistics", statistics)
    with inputs.about(key), users_fault("a trial step"):
        model = CustomDynamics(
            module, calls, timing, statistics, state, table.compile, table.workers
        )
    with inputs.about(f"{key}.statistics"), users_fault("taking them of a trial path"):
        model.try_statistics(state)
    if key == "model" and given.from_module:
        with inputs.about("initial_state.from_module"), users_fault("reading it"):
            model.start_from(given.from_module)
    return model


def field(inputs: Inputs, key: str, value: Any, size: int) -> Tensor:
    """`[size]`, from one number, a vector, or an array in the state's shape."""
    values = inputs.labelled(key, value, (size,), grid=True).values.ravel()
    return inputs.array(key, values, (size,))


def _start(table: tables.Dynamics) -> float:
    """Dates are counted from the start."""
    return 0.0 if isinstance(table.start, str) else table.start


def _precision(table: tables.Dynamics, module: FlatModule) -> torch.dtype:
    """A path is cheap, and rounding adds up along it. A late start needs digits for its clock."""
    tick = abs(_start(table)) * torch.finfo(module.precision).eps
    exact = table.times is not None or tick > FINEST_TICK * table.dt
    return torch.float64 if exact else module.precision


def _timing(inputs: Inputs, key: str, table: tables.Dynamics) -> Schedule | Times | CaseTimes:
    start = _start(table)
    if table.spinup is not None and table.window is not None:
        return replace(_schedule(table, table.spinup, table.window), start=start)
    times = inputs.keep(f"{key}.times", partial(_times, inputs, key, table))
    first, last = map(float, times[times.isfinite()].aminmax())
    with inputs.about(f"{key}.times"):
        if first < start:
            raise InputError(f"{first:g} lies before the initial state, at start = {start:g}")
        if (last - start) / table.dt > limits.STEPS:
            raise InputError(f"a run would take more than {limits.STEPS:,} steps of dt")
    if not table.start and first > FAR_START * (last - first) > 0:
        log.warning(
            "the path starts at time 0, long before %g; if it should not, set model.start", first
        )
    return (Times if times.ndim == 1 else CaseTimes).of(
        times, table.dt, start, table.step is not None
    )


def _times(inputs: Inputs, key: str, table: tables.Dynamics) -> Tensor:
    """`[time]`, as numbers."""
    times, dated = inputs.times(f"{key}.times", table.times), isinstance(table.start, str)
    with inputs.about(f"{key}.start"):
        if isinstance(times, Tensor):
            if dated:
                raise InputError("expected a number, since `times` are numbers")
            return times
        if table.start and not dated:
            raise InputError(f"expected a date, since `times` are dates, got {table.start:g}")
        start = (start_date if (start_date := as_dates(table.start)) is not None else times).min()
        if times.min() < start:
            raise InputError(f"this lies after the first of the `times`, {shown(times.min())}")
    log.info("The model's time counts %s from %s", table.time_unit, shown(start))
    clock = torch.tensor([start.astype(np.int64), 10**6 * SECONDS[table.time_unit]])
    inputs.kept[f"{key}.clock"] = clock
    return _on_clock(times, clock)


def _on_clock(dates: Dates, clock: Tensor) -> Tensor:
    origin, unit = clock.tolist()
    return torch.from_numpy((dates.astype(np.int64) - origin) / unit)


def later_times(inputs: Inputs, value: Any) -> Tensor:
    """`[time]` numbers. Dates count from the fit's origin, whichever of them comes first."""
    if isinstance(times := inputs.times(TIMES, value), Tensor):
        return times
    if CLOCK not in inputs.kept:  # Earlier releases did not keep it.
        assert isinstance(table := inputs.recipe.model, tables.Dynamics)
        _times(inputs, "model", table)
    with inputs.about(TIMES):
        if CLOCK not in inputs.kept:
            raise InputError("expected numbers, since the fit's times were no dates")
    return _on_clock(times, inputs.kept[CLOCK])


def _schedule(table: Integrated, spinup: float, window: float) -> Schedule:
    return Schedule(
        table.dt, round(spinup / table.dt), round(window / table.dt), table.sample_every
    )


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
    span = table.inputs[0], table.inputs[1]
    module = build_module(inputs, key, factory, table.arguments, partial(at_sites, size, span))
    forcing = ModuleForcing(
        choose_unknowns(inputs, key, module), size, span, table.offset, table.scale
    )
    with inputs.about(key):
        forcing(module.current_values().to(getattr(torch, model.precision)).expand(2, -1))
        if forcing.batcher.first_error:
            raise InputError(f"calling the module failed: {forcing.batcher.first_error}")
    return forcing
