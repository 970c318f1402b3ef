"""`[data]` and `[initial_state]`: read what is given, and generate the rest from the truth."""

import math
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from torchrace import limits, seeds, tables
from torchrace.errors import InputError, log, suggest
from torchrace.models.base import InitialState, Model, OdeModel
from torchrace.models.forms import Forms
from torchrace.models.layout import Layout
from torchrace.noise import kinds
from torchrace.noise.covariance import Covariance
from torchrace.noise.errors import Errors
from torchrace.noise.kinds import Noise
from torchrace.problem import attractor, cache, fitting
from torchrace.recipe.build_errors import noise_of_all
from torchrace.recipe.build_model import field
from torchrace.recipe.build_observations import Observed
from torchrace.recipe.build_prior import Progress, dense
from torchrace.recipe.inputs import Inputs
from torchrace.tables.data import NOISE_KEYS

SEEDS_TO_TRY = 200
FLOOR_RUNS = 500
WITNESSES = 4
"""So many runs vouch for a cached set-up. A kernel makes them at the price of one."""


@dataclass
class DataSet:
    """None marks what has yet to be generated."""

    observations: Tensor | None = None  # [n_d]
    noise: Noise | None = None
    state_mean: Tensor | None = None  # [n_z]
    state_factor: Tensor | None = None  # [n_z] or [n_z, n_z]


def given_data(
    inputs: Inputs, model: Model, given: dict[str, Observed], errors: Errors | None
) -> DataSet:
    table, data = inputs.recipe.data, DataSet()
    if given:
        data.observations = torch.cat([group.values for group in given.values()])
        data.noise, model.outputs = errors.noise if errors else None, len(data.observations)
        with inputs.about("data"):
            model.expect(Forms({name: group.form for name, group in given.items()}))
    with inputs.about("data"):
        if table.truth is None and table.model is None:
            if not given:
                raise InputError("expected observations, or a truth to generate them from")
            if errors is None:
                raise InputError(f"expected one of {', '.join(NOISE_KEYS)}")
        if not (table.states_noise or table.groups) and model.outputs:
            limits.require_dense(model.outputs, "generating the noise covariance")
            if table.windows <= model.outputs:
                raise InputError(
                    f"expected more windows than the {model.outputs} outputs, got {table.windows}"
                )
    if model.outputs and not given:
        data.noise = noise_of_all(inputs, model.outputs)
    if model.dynamics:
        data.state_mean, data.state_factor = _given_state(inputs, model.dynamics)
    return data


def _given_state(inputs: Inputs, model: OdeModel) -> tuple[Tensor | None, Tensor | None]:
    """The mean and the factor. Those of a path are never left to be generated."""
    state, key, path = inputs.recipe.initial_state, "initial_state", bool(model.schedule.path)
    zeros = torch.zeros(model.size, dtype=torch.float64)
    mean = zeros if state.from_module else None
    if state.mean is not None:
        mean = field(inputs, f"{key}.mean", state.mean, model.size)
    with inputs.about(key):
        if path and (mean is None or state.given("climatology_share")):
            raise InputError("a path has no attractor to start from; give mean, or from_module")
    if state.factor is not None:
        return mean, dense(inputs, f"{key}.factor", state.factor, model.size)
    if state.sd is not None:
        return mean, field(inputs, f"{key}.sd", state.sd, model.size)
    if mean is not None and (path or state.from_module):
        return mean, (state.relative_sd or 0) * mean.abs()
    if state.relative_sd is None:
        with inputs.about(key):
            limits.require_dense(model.size, "a climatological spread (or give its sd)")
    return mean, None


def _present(observations: Tensor | None) -> Tensor | slice:
    missing = observations is not None and observations.isnan().any()
    return observations.isfinite() if observations is not None and missing else slice(None)


def given_truth(inputs: Inputs, layout: Layout, model: Model) -> tuple[Tensor | None, bool]:
    """The physical `[n_u]` truth, or with True, a `[n_z]` forcing that a module has to fit."""
    truth: Any = inputs.recipe.data.truth
    if truth is None:
        return None, False
    if not isinstance(truth, dict) or "file" in truth:
        return inputs.array("data.truth", truth, (layout.size,)), False
    if "kind" in truth:
        with inputs.about("data.truth"):
            sine = tables.Sine(**truth)
            kind = inputs.recipe.parameterization.kind
            if not model.dynamics or kind == "constants":
                raise InputError("a sine needs parameterization.kind 'grid' or 'module'")
        return sine.mean + sine.amplitude * fitting.sine(
            model.dynamics.size, sine.waves
        ), kind == "module"
    with inputs.about("data.truth"):
        for name in truth.keys() - layout.shapes.keys():
            raise InputError(f"there is no unknown {name!r}; {suggest(name, layout.shapes)}")
        for name in layout.shapes.keys() - truth.keys():
            raise InputError(f"the unknown {name!r} has no value")
    parts = [
        inputs.array(f"data.truth.{name}", truth[name], (math.prod(shape),))
        for name, shape in layout.shapes.items()
    ]
    return torch.cat(parts), False


def complete_dynamics(
    inputs: Inputs, model: OdeModel, key: str, truth: Tensor, given: DataSet, progress: Progress
) -> DataSet:
    """Fill the gaps of `given` from runs of the model under `key` at the physical `[n_u]` truth."""
    if all(getattr(given, field.name) is not None for field in fields(given)):
        return given
    recipe, table = inputs.recipe, inputs.recipe.data
    model_table = recipe.model if key == "model" else table.model
    scale = table.noise_scale or 2.0  # The data and the model both carry sampling noise.

    def instance(seed: int) -> tuple[cache.Tensors, DataSet]:
        climate = attractor.sample_climate(model, truth, table.windows, seed, given.state_mean)
        mean = climate.states[0] if given.state_mean is None else given.state_mean
        if given.state_factor is not None:
            factor = given.state_factor
        elif recipe.initial_state.relative_sd is not None:
            factor = recipe.initial_state.relative_sd * mean.abs()
        else:
            share = recipe.initial_state.climatology_share
            factor = attractor.climatological_factor(climate.states, share)
        model.initial_state = InitialState(mean, factor)
        run = attractor.run_once(model, truth, mean, seed)
        if not factor.any() and not model.draws_itself:  # The noise is the observer's alone.
            run = with_noise(run, given.noise, seed)
        found = {"mean": mean, "factor": factor, "run": run, "windows": climate.statistics}
        return found | {"seed": torch.tensor(seed)}, filled(found)

    def filled(found: cache.Tensors) -> DataSet:
        observations = found["run"] if given.observations is None else given.observations
        noise = given.noise or sampled_noise(found["windows"][:, _present(observations)], scale)
        return DataSet(observations, noise, found["mean"], found["factor"])

    def compute() -> cache.Tensors:
        closest: tuple[float, cache.Tensors] = (math.inf, {})
        for seed in range(table.seed, table.seed + SEEDS_TO_TRY):
            progress("Generating the data", (seed - table.seed) / SEEDS_TO_TRY)
            found, data = instance(seed)
            if table.floor is None:
                return found
            gap = abs(_mean_floor(model, truth, data, seed) - table.floor)
            if gap <= table.floor_tolerance:
                return found
            closest = min(closest, (gap, found), key=lambda pair: pair[0])
            if seed - table.seed >= 8 and closest[0] > 0.25 * table.floor:
                break  # The floor belongs to other settings.
        log.warning("data.floor: no seed gives %g, so the closest is used", table.floor)
        return closest[1]

    def witness() -> list[Tensor]:
        if model.module is None:
            return []
        climate = attractor.spun_up(model, truth, WITNESSES, table.seed, given.state_mean)
        mean = climate.states[0] if given.state_mean is None else given.state_mean
        return [*climate, attractor.run_once(model, truth, mean, table.seed)]

    noise = given.noise and kinds.flatten(given.noise, "")
    # Without a module, no code of the user's has a part in the data.
    unknowns = dict(recipe.parameterization) | ({} if model.module else {"module": None})
    dependencies = [
        *(dict(model_table or {}), unknowns, model.module and inputs.code_digests),
        *(truth, noise, inputs.recipe.initial_state.from_module),
        *(given.observations, given.state_mean, given.state_factor),
        *(recipe.initial_state.relative_sd, recipe.initial_state.climatology_share),
        *(table.windows, scale, table.seed, table.floor, table.floor_tolerance),
    ]
    with inputs.about("data"):
        found = cache.cached("data", dependencies, witness, compute)
        if table.floor is not None:
            log.info("Data seed: %d", int(found["seed"]))
        return filled(found)


def _mean_floor(model: OdeModel, truth: Tensor, data: DataSet, seed: int) -> float:
    assert data.noise and data.observations is not None
    draws = model.draw(FLOOR_RUNS, seeds.generator("floor", seed), truth.device)
    outputs = model.run(truth.to(model.dtype).expand(FLOOR_RUNS, -1), draws)
    return float(data.noise.whiten(outputs - data.observations).square().mean(1).sqrt().mean())


def complete_static(inputs: Inputs, model: Model, truth: Tensor, given: DataSet) -> DataSet:
    """The same for a path, or a model without a state. A run at the truth gets the given noise."""
    table = inputs.recipe.data
    count = 1 if table.given(*NOISE_KEYS) else table.windows + 1
    draws = model.draw(count, seeds.generator("data", table.seed), truth.device)
    runs = model.run(truth.to(model.dtype).expand(count, -1), draws).double()
    with inputs.about("data.truth"):
        if not runs.isfinite().all():
            raise InputError(f"the model fails at these values. {model.first_error}")
    model.outputs = runs.shape[1]
    noise = given.noise or noise_of_all(inputs, model.outputs)
    observations = given.observations
    if observations is None:
        observations = with_noise(runs[0], noise, table.seed)
    with inputs.about("data"):
        scale = table.noise_scale or 2.0
        return DataSet(
            observations, noise or sampled_noise(runs[1:, _present(observations)], scale)
        )


def with_noise(run: Tensor, noise: Noise | None, seed: int) -> Tensor:
    if noise is None or len(noise.sd) != len(run):
        return run
    return run + noise.colour(seeds.normal(run.shape, seeds.generator("noise", seed), run.device))


def sampled_noise(windows: Tensor, scale: float) -> Covariance:
    try:
        return Covariance.dense(scale * torch.atleast_2d(windows.T.cov()))
    except InputError as error:
        raise InputError(
            f"the runs at the truth vary too little to estimate the noise ({error}); give noise_sd"
        ) from None
