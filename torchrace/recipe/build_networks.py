"""`[prior.networks]`: from a problem whose unknowns are all the weights, to one of a few modes."""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchrace import seeds, tables
from torchrace.errors import InputError, counted, log, users_fault
from torchrace.models.base import Model
from torchrace.models.layout import Layout
from torchrace.models.modules import submodule
from torchrace.models.recording import recorded
from torchrace.noise.covariance import Covariance
from torchrace.problem.bounds import Bounds
from torchrace.problem.fitted import Fitted
from torchrace.problem.networks.prior import Designed, designed, placed
from torchrace.problem.networks.typical import Calls, Typical, evenly, thinned
from torchrace.problem.prior import PriorMap
from torchrace.problem.problem import Problem
from torchrace.recipe.build_model import named_for, rebuilt_model
from torchrace.recipe.build_prior import Progress
from torchrace.recipe.build_unknowns import given_inputs
from torchrace.recipe.inputs import Inputs

KEPT_VALUES = 2**20
"""At most so many values of a network's typical inputs go into the run folder."""
GIVEN_ROWS = 4096


def check_networks(inputs: Inputs) -> None:
    for name, table in (inputs.recipe.prior.networks or {}).items():
        _output_sd(inputs, f"prior.networks.{name}", table)
        if table.inputs is not None:
            given_inputs(inputs, f"prior.networks.{name}", table)


def with_networks(inputs: Inputs, whole: Problem, progress: Progress) -> Problem:
    prior, named = whole.prior, inputs.recipe.prior.networks or {}
    centre = prior.to_physical(prior.origin)
    starting, designs = Fitted(whole.model, prior).networks(centre, named), {}
    progress("Recording the networks' inputs", 0)
    calls = _recorded(
        inputs, whole, centre, [k for k, table in named.items() if table.inputs is None]
    )
    for index, (name, table) in enumerate(named.items()):
        key = f"prior.networks.{name}"
        progress("Finding the networks' directions", index / len(named))
        sd = _output_sd(inputs, key, table)
        given = None if name in calls else given_inputs(inputs, key, table)
        with inputs.about(key), users_fault("calling the network"):
            typical = (
                Typical.of(starting[name], calls[name])
                if given is None
                else _given(starting[name], given)
            )
            designs[name] = design = designed(
                typical, sd, table.length, table.directions, whole.model.random
            )
        inputs.kept |= {f"{index}.{k}": value for k, value in _kept(typical, design).items()}
        log.info(
            "%s: %s hold %.3g %% of the prior's variance%s",
            *(name, counted(len(design.root), "direction"), 100 * design.share),
            "; its hidden layers were retrained to span them" * design.retrained,
        )
    runs = int(bool(calls) and not whole.model.forcing)
    inputs.kept["runs"] = torch.tensor(runs)
    if whole.true_profile is not None:
        inputs.kept["true_profile"] = whole.true_profile
    model = rebuilt_model(inputs, whole.forms, whole.initial_state)
    prior = _joined(prior, model, designs)
    model.name_parameters(named_for(model, prior.layout))
    return replace(whole, model=model, prior=prior, truth=None, positions=None, set_up_runs=runs)


def _output_sd(inputs: Inputs, key: str, table: tables.Network) -> Tensor:
    sd = inputs.array(f"{key}.output_sd", table.output_sd, (None,))
    with inputs.about(f"{key}.output_sd"):
        return Covariance.diagonal(sd).sd


def _recorded(inputs: Inputs, whole: Problem, centre: Tensor, names: list[str]) -> dict[str, Calls]:
    if not names or not (model := whole.model).module:
        return {}
    draws = model.draw(1, seeds.generator("recording"), centre.device)
    with inputs.about("prior.networks"), users_fault("the run that records the inputs"):
        plain, row, spinup = model.plain_run(centre[None].to(model.dtype), draws)
        outputs, recorders = recorded(plain, row, names)
        if not outputs.isfinite().any():
            raise InputError(
                f"the model fails with them as they are, so give `inputs`. {model.remedy}".strip()
            )
    calls = {}
    for name, recorder in recorders.items():
        with inputs.about(f"prior.networks.{name}"):
            calls[name] = recorder.stacked(spinup)
    return calls


def _given(network: nn.Module, values: Tensor) -> Typical:
    """As one batch; else as a column; else one by one."""
    values, errors = values[evenly(len(values), GIVEN_ROWS)], []
    for calls in (*[values[None, :, None]] * (values.ndim == 1), values[None], values):
        try:
            return Typical.of(network, (calls,))
        except (RuntimeError, ValueError, IndexError) as error:
            errors.append(error)
    raise errors[0]


def _kept(typical: Typical, design: Designed) -> dict[str, Tensor]:
    each = sum(argument[0].numel() for argument in typical.calls)
    calls = thinned(typical.calls, max(1, KEPT_VALUES // each))
    state = typical.network.state_dict().items()
    return (
        {f"state.{name}": value for name, value in state if isinstance(value, Tensor)}
        | {f"fitted.{name}": torch.zeros(0) for name in design.names}
        | {f"inputs.{index}": argument for index, argument in enumerate(calls)}
        | {"dimension": torch.tensor(design.dimension)}
    )


def _joined(whole: PriorMap, model: Model, designs: dict[str, Designed]) -> PriorMap:
    """The other parameters keep their priors, and their whitened coordinates come first."""
    sizes = {name: (own.layout.size,) for name, own in model.networks.items()}
    layout = model.layout or Layout(whole.layout.shapes | sizes)
    places, old = (each.split(torch.arange(each.size)) for each in (layout, whole.layout))
    entries = {name: _entries(model, name, design, places) for name, design in designs.items()}
    weights = torch.cat(list(entries.values()))
    others = [name for name, part in places.items() if not torch.isin(part, weights).any()]
    here, there = (
        torch.cat([each[k].flatten() for k in others] + [weights[:0]]) for each in (places, old)
    )

    def moved(values: Tensor, fill: float) -> Tensor:
        return values.new_full((layout.size,), fill).index_copy(0, here, values[there])

    mean, free = moved(whole.mean, 0), moved(whole.covariance.sd, 0).nonzero()[:, 0]
    root = torch.zeros(len(free), layout.size, dtype=torch.float64)
    root[torch.arange(len(free)), free] = moved(whole.covariance.sd, 0)[free]
    networks = {}
    for name, design in designs.items():
        networks[name] = placed(design, entries[name], len(root))
        if model.module:
            mean[entries[name]] = model.module.current_values()[entries[name]]
        else:
            mean[places[name]] = model.networks[name].current_values()
        rows = root.new_zeros(len(design.root), layout.size)
        root = torch.cat([root, rows.index_copy(1, entries[name], design.root)])
    bounds, start = whole.bounds, whole.start
    if bounds:
        spacing = None if bounds.spacing is None else moved(bounds.spacing, 0)
        bounds = Bounds(moved(bounds.lower, -math.inf), moved(bounds.upper, math.inf), spacing)
    if start is not None:
        everywhere = torch.zeros_like(whole.mean).masked_scatter(whole.covariance.sd > 0, start)
        start = torch.cat([moved(everywhere, 0)[free], start.new_zeros(len(root) - len(free))])
    return PriorMap(mean, Covariance.of_root(root), layout, bounds, start, networks)


def _entries(model: Model, name: str, design: Designed, places: dict[str, Tensor]) -> Tensor:
    """Where a network's fitted weights lie among the unknowns, in the design's order."""
    module = model.module or model.networks[name]
    if model.module is None:
        places = module.layout.split(places[name])
    names = module.within(submodule(module.template, name) if model.module else module.template)
    return torch.cat([places[names[own]].flatten() for own in design.names])
