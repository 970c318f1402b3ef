"""`[prior]` -> a `Prior`."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchrace import limits, tables
from torchrace.errors import InputError, log
from torchrace.methods.correlations import matern
from torchrace.models.base import Model
from torchrace.models.layout import Layout
from torchrace.models.modules import submodule
from torchrace.models.parameterizations import ModuleForcing
from torchrace.noise import covariance
from torchrace.noise.covariance import Covariance
from torchrace.problem import blocks, cache, descents, fitting
from torchrace.problem.bounds import Bounds
from torchrace.problem.fitted import UNNAMED
from torchrace.problem.prior import PriorMap
from torchrace.recipe import build_named
from torchrace.recipe.inputs import Inputs

Progress = Callable[[str, float], None]
"""It takes a step of the set-up, and the share of it that is done."""
WITNESS_SHIFT = 0.3
"""All weights are shifted by this, so that no layer which starts at zero hides the others."""


def given_prior(inputs: Inputs, model: Model) -> PriorMap | None:
    """The prior, unless it has to be fitted."""
    table = inputs.recipe.prior
    with inputs.about("prior.only"):
        if table.only and not model.module:
            raise InputError("this picks among a module's parameters, and the model is no module")
    if table.networks and table.kind == "gaussian":
        return _beside_networks(inputs, model)
    if table.parameters:
        return build_named.from_tables(
            inputs, table.parameters, model.layout, _defaults(inputs, model)
        )
    if table.ekp_file:
        return build_named.from_ekp_file(inputs, Path(table.ekp_file), model.layout)
    layout = model.layout
    if table.names:
        with inputs.about("prior.names"):
            if layout or len(set(table.names)) < len(table.names):
                raise InputError("the model has its own names" if layout else "a name comes twice")
        layout = Layout(dict.fromkeys(table.names, ()))
    size = layout.size if layout else None
    if table.kind != "gaussian":
        if table.sd is not None:
            _spread(inputs, size)
        return None

    samples = None
    if table.samples is not None:
        samples = inputs.array("prior.samples", table.samples, (None, size))
        size = samples.shape[1]
    if table.mean is not None:
        mean = inputs.array("prior.mean", table.mean, (size,))
    elif samples is not None:
        mean = samples.mean(0)
    elif model.module:
        mean = model.module.current_values()
    else:
        with inputs.about("prior.mean"):
            raise InputError("this is required")
    if samples is None:
        spread = _spread(inputs, len(mean))
    else:
        with inputs.about("prior.samples"):
            spread = estimated(samples, table.shrinkage, "prior")
    return _gaussian(inputs, mean, spread, layout or Layout({UNNAMED: (len(mean),)}))


def _beside_networks(inputs: Inputs, model: Model) -> PriorMap:
    """The networks' weights have a stand-in, until `build_networks` has set them up."""
    table, defaults = inputs.recipe.prior, _defaults(inputs, model)
    named = dict(table.parameters or {})
    for name, module in model.networks.items():
        named[name] = tables.Parameter.model_construct(mean=module.current_values(), sd=1.0)
    if whole := model.module:
        for network in (submodule(whole.template, name) for name in table.networks or ()):
            defaults.sd.update(
                {k: torch.ones_like(defaults.mean[k]) for k in whole.within(network).values()}
            )
    return build_named.from_tables(inputs, named, model.layout, defaults)


def _defaults(inputs: Inputs, model: Model) -> build_named.Defaults:
    table, module = inputs.recipe.prior, model.module
    if module is None:
        with inputs.about("prior"):
            if table.sd is not None:
                raise InputError(
                    "expected only one of parameters and sd, unless the model is a module"
                )
        return build_named.Defaults({}, {})

    def by_name(values: Tensor) -> dict[str, Tensor]:
        return {name: part.flatten() for name, part in module.layout.split(values).items()}

    size, mean = module.layout.size, module.current_values()
    if table.mean is not None:
        mean = inputs.array("prior.mean", table.mean, (size,))
    sd = {} if table.sd is None else by_name(_spread(inputs, size).sd)
    return build_named.Defaults(by_name(mean), sd)


def estimated(samples: Tensor, shrinkage: float | None, subject: str) -> Covariance:
    spread, share = covariance.estimate(samples, shrinkage)
    if share and shrinkage is None:
        message = "%s: %d samples are few for %d variables, so their correlations shrink by %.0f %%"
        log.info(message, subject, *samples.shape, 100 * share)
    return spread


def dense(inputs: Inputs, key: str, value: Any, size: int) -> Tensor:
    """A `[size, size]` matrix."""
    with inputs.about(key):
        limits.require_dense(size, "this")
    return inputs.array(key, value, (size, size))


def _spread(inputs: Inputs, size: int | None) -> Covariance:
    table = inputs.recipe.prior
    if table.covariance is not None and size:
        matrix = dense(inputs, "prior.covariance", table.covariance, size)
        with inputs.about("prior.covariance"):
            return Covariance.semidefinite(matrix)
    sd = inputs.array("prior.sd", 0.1 if table.sd is None else table.sd, (size,))
    with inputs.about("prior.sd"):
        independent = Covariance.diagonal(sd)
    if table.correlation_length is None:
        return independent
    with inputs.about("prior.correlation_length"):
        limits.require_dense(len(sd), "this")
        correlation = matern(fitting.ring_distances(len(sd)) / table.correlation_length, 1 / 2)
        return Covariance.dense(correlation * sd * sd[:, None])


def _gaussian(inputs: Inputs, mean: Tensor, spread: Covariance, layout: Layout) -> PriorMap:
    positive = Bounds(torch.zeros_like(mean), torch.full_like(mean, math.inf))
    return PriorMap(
        mean,
        [blocks.whole(spread)],
        layout,
        positive if inputs.recipe.parameterization.log else None,
    )


def fitted_weights(
    inputs: Inputs,
    forcing: ModuleForcing,
    step: str,
    targets: Tensor,
    seed: int,
    progress: Progress,
    descend: descents.Descent = descents.adam,
) -> Tensor:
    """`[count, n_u]` weights for `[count, n_z]` module outputs, from the cache if it has them."""
    table = inputs.recipe.parameterization

    def compute() -> cache.Tensors:
        def report(share: float) -> None:
            progress(f"Fitting the {step}", share)

        return {"weights": fitting.fit(forcing, targets, descend, table.fit_steps, seed, report)}

    def witness() -> list[Tensor]:
        initial = forcing.module.initial_values(2, seed).float()
        return [initial, forcing.network(initial), forcing.network(initial + WITNESS_SHIFT)]

    sources = inputs.code_digests.get("parameterization.module")
    dependencies = [dict(table), sources, targets, seed, descend.__name__]
    return cache.cached(step, dependencies, witness, compute)["weights"]


def fitted_prior(inputs: Inputs, forcing: ModuleForcing, progress: Progress) -> PriorMap:
    table, layout = inputs.recipe.prior, forcing.layout
    # Seed 0 initialises the true weights' fit, and the prior must not start from the same place.
    seed = table.seed + 1
    if table.kind == "informative":
        target = fitting.perturbed_sine(forcing.size, table.waves, table.seed)
        mean = fitted_weights(inputs, forcing, "prior", target, seed, progress)[0]
        return _gaussian(inputs, mean, _spread(inputs, layout.size), layout)
    length = table.correlation_length or 8.0
    targets = fitting.smooth_functions(
        forcing.size, table.fits, table.function_sd, length, table.seed
    )
    # The weights' spread depends on the optimiser, and this is the paper's.
    weights = fitted_weights(inputs, forcing, "prior", targets, seed, progress, descents.lbfgs)
    mean = weights.mean(0)
    samples = mean + math.sqrt(table.covariance_scale) * (weights - mean)
    with inputs.about("prior"):
        try:
            spread = estimated(samples, 0.0, "prior")
        except InputError:  # There are too few fits for this many weights.
            spread = estimated(samples, None, "prior")
    return _gaussian(inputs, mean, spread, layout)
