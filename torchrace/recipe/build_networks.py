"""`[prior.networks]`: from a problem whose unknowns are all the weights, to one of a few modes.

A network's prior is made for its typical inputs. Where those are recorded from a run, they depend
on the weights, and so the prior can be made again for a better fit.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchrace import seeds, tables, trialwise
from torchrace.errors import InputError, counted, log, users_fault
from torchrace.models.base import Model
from torchrace.models.layout import Layout
from torchrace.models.modules import submodule
from torchrace.models.recording import Recording, recorded
from torchrace.noise.covariance import Covariance
from torchrace.problem.blocks import Block
from torchrace.problem.bounds import Bounds
from torchrace.problem.fitted import Fitted
from torchrace.problem.networks.directions import Request
from torchrace.problem.networks.prior import Designed, designed
from torchrace.problem.networks.typical import Calls, Typical, evenly, strayed
from torchrace.problem.prior import PriorMap
from torchrace.problem.problem import Problem, with_examples
from torchrace.recipe.build_model import named_for, rebuilt_model
from torchrace.recipe.build_prior import Progress
from torchrace.recipe.build_unknowns import given_inputs
from torchrace.recipe.inputs import Inputs

KEPT_VALUES = 2**20
"""At most so many values of a network's typical inputs go into the run folder."""
GIVEN_ROWS = 4096
"""So many of the given inputs are used, which is more than the prior's modes can tell apart."""
STABLE_STARTS, START_WIDTHS = 12, (1.0, 1.5, 2.0)
"""A stable start is looked for among so many networks at a time, at these numbers of prior sds."""


def check_networks(inputs: Inputs) -> None:
    for name, table in _tables(inputs).items():
        _output_sd(inputs, f"prior.networks.{name}", table)
        if table.inputs is not None:
            given_inputs(inputs, f"prior.networks.{name}", table)


def with_networks(inputs: Inputs, whole: Problem, progress: Progress) -> Problem:
    centre = whole.prior.to_physical(whole.prior.origin)
    if whole.true_profile is not None:
        inputs.kept["true_profile"] = whole.true_profile
    progress("Recording the networks' inputs", 0)
    recordings = record_inputs(inputs, whole, centre)
    progress("Finding the networks' directions", 0)
    problem, designs = _designed_for(inputs, whole, recordings)
    runs = whole.set_up_runs + int(bool(recordings) and not whole.model.forcing)
    if any(recording.blew_up for recording in recordings.values()):
        progress("Looking for a stable start", 0)
        with inputs.about("prior.networks"):
            values, tried = _stable_start(problem, designs)
        problem = redesigned(inputs, problem, record_inputs(inputs, problem, values), values)
        runs += tried + 1
    problem.kept["runs"] = torch.tensor(runs)
    return replace(problem, set_up_runs=runs)


def record_inputs(inputs: Inputs, problem: Problem, values: Tensor) -> dict[str, Recording]:
    """From a run of each example at the physical `[n_u]` values, where no inputs were given."""
    names = [name for name, table in _tables(inputs).items() if table.inputs is None]
    if not names or not (model := problem.model).module:
        return {}
    draws = model.draw(1, seeds.generator("recording"), values.device)
    found: dict[str, list[Recording]] = {name: [] for name in names}
    for example in with_examples(problem.kept, values):
        with inputs.about("prior.networks"), users_fault("the run that records the inputs"):
            plain, row, spinup = model.plain_run(example[None].to(model.dtype), draws)
            recorders = recorded(plain, row, names)
        for name, recorder in recorders.items():
            with inputs.about(f"prior.networks.{name}"):
                found[name].append(recorder.recording(spinup))
    return {name: Recording.joined(each) for name, each in found.items()}


def have_strayed(problem: Problem, recordings: dict[str, Recording]) -> bool:
    """Whether a network has met inputs that its prior was not made for."""
    return any(
        strayed(kept_inputs(problem, name), recording.calls)
        for name, recording in recordings.items()
        if not recording.blew_up
    )


def kept_inputs(problem: Problem, name: str) -> Calls:
    index = list(problem.prior.networks).index(name)
    return tuple(trialwise.under(problem.kept, f"{index}.inputs.").values())


def redesigned(
    inputs: Inputs, problem: Problem, recordings: dict[str, Recording], values: Tensor
) -> Problem:
    """With priors for these inputs. Its search starts at the functions of the `[n_u]` values."""
    aims = Fitted(problem.model, problem.prior).networks(values)
    beside = problem.prior.to_white(problem.prior.to_gaussian(values))[problem.prior.coordinates[0]]
    new, designs = _designed_for(inputs, problem, recordings)
    start = torch.cat([beside, *(design.nearest(aims[name]) for name, design in designs.items())])
    start = trialwise.padded(start[None], [new.prior.rank])[0]  # Maps start from their means.
    return replace(new, prior=replace(new.prior, start=start))


def _stable_start(problem: Problem, designs: dict[str, Designed]) -> tuple[Tensor, int]:
    """The physical values of a run that does not fail, and the number of runs that were tried.

    The first candidate switches the networks off, since the physics alone is often stable.
    """
    prior, generator = problem.prior, seeds.generator("stable start")
    off = prior.to_white(prior.origin)
    for design, span in zip(designs.values(), prior.coordinates[1:], strict=False):
        off[span] = design.nearest(None)
    for batch, width in enumerate(START_WIDTHS, 1):
        points = width * seeds.normal((STABLE_STARTS // 2, len(off)), generator, off.device)
        points = torch.cat([width * off[None], points[1:], -points])
        u = prior.from_white(points)
        losses = problem.loss(u, generator).nan_to_num(math.inf, math.inf)
        if losses.isfinite().any():
            log.info("The run blows up with the networks as they are, so it starts from others")
            return prior.to_physical(u[losses.argmin()]), batch * STABLE_STARTS
    raise InputError(
        f"the model blows up with them as they are, and with {len(START_WIDTHS) * STABLE_STARTS} "
        "others from the prior. Start from other weights, raise `output_sd`, or give `inputs`. "
        f"{problem.model.remedy(prior.to_physical(prior.origin))}".strip()
    )


def _tables(inputs: Inputs) -> dict[str, tables.Network]:
    return inputs.recipe.prior.networks or {}


def _designed_for(
    inputs: Inputs, problem: Problem, recordings: dict[str, Recording]
) -> tuple[Problem, dict[str, Designed]]:
    """Each design starts from the user's own weights, whatever an earlier one has made of them."""
    prior, kept, designs = problem.prior, dict(problem.kept), {}
    starting = Fitted(problem.model, prior).networks(prior.to_physical(prior.mean), _tables(inputs))
    for index, (name, table) in enumerate(_tables(inputs).items()):
        key, network, earlier = f"prior.networks.{name}", starting[name], prior.networks.get(name)
        original = trialwise.under(kept, f"{index}.original.") or _tensors(network)
        network.load_state_dict(original, strict=False)
        sd = earlier.sd if earlier else _output_sd(inputs, key, table)
        given = None if earlier or name in recordings else given_inputs(inputs, key, table)
        with inputs.about(key), users_fault("calling the network"):
            if given is not None:
                typical = _given(network, given)
            else:
                calls = recordings[name].calls if name in recordings else kept_inputs(problem, name)
                typical = Typical.of(network, calls)
            noisy = problem.model.random
            request = Request(sd, table.length, table.directions, noisy, problem.n_data)
            designs[name] = design = designed(typical, request)
        kept = {k: value for k, value in kept.items() if not k.startswith(f"{index}.")}
        kept |= trialwise.flatten(_kept(design) | {"original": original}, f"{index}.")
        log.info(
            "%s: %s hold %.3g %% of the prior's variance%s",
            *(name, counted(len(design.route.root), "direction"), 100 * design.route.share),
            "; its hidden layers were retrained to span them" if design.retrained else "",
        )
    inputs.kept = kept
    model = rebuilt_model(inputs, problem.forms, problem.initial_state)
    prior = _joined(prior, model, designs)
    model.name_parameters(named_for(model, prior.layout))
    return replace(
        problem, model=model, prior=prior, truth=None, positions=None, kept=kept
    ), designs


def _output_sd(inputs: Inputs, key: str, table: tables.Network) -> Tensor:
    sd = inputs.array(f"{key}.output_sd", table.output_sd, (None,))
    with inputs.about(f"{key}.output_sd"):
        return Covariance.diagonal(sd).sd


def _given(network: nn.Module, values: Tensor) -> Typical:
    """As one batch; else as a column; else one by one."""
    values, errors = values[evenly(len(values), GIVEN_ROWS)], []
    for calls in *([values[None, :, None]] if values.ndim == 1 else []), values[None], values:
        try:
            return Typical.of(network, (calls,))
        except (RuntimeError, ValueError, IndexError) as error:
            errors.append(error)
    raise errors[0]


def _tensors(network: nn.Module) -> dict[str, Tensor]:
    state = network.state_dict().items()
    return {name: value.to("cpu", copy=True) for name, value in state if isinstance(value, Tensor)}


def _kept(design: Designed) -> dict[str, object]:
    each = sum(argument[0].numel() for argument in design.typical.calls)
    return {
        "state": _tensors(design.typical.network),
        "fitted": {name: torch.zeros(0) for name in (*design.route.names, *design.norms.values())},
        "inputs": dict(enumerate(design.typical.thinned(max(1, KEPT_VALUES // each)).calls)),
        "dimension": design.route.processes[0].points.shape[1],
    }


def _joined(whole: PriorMap, model: Model, designs: dict[str, Designed]) -> PriorMap:
    """The other parameters keep their priors, and their whitened coordinates come first."""
    sizes = {name: (network.layout.size,) for name, network in model.networks.items()}
    layout = model.layout or Layout(whole.layout.shapes | sizes)
    places, old = (each.split(torch.arange(each.size)) for each in (layout, whole.layout))
    within = {name: _places(model, name, places) for name in designs}
    weights = torch.cat(
        [part.flatten() for by_name in within.values() for part in by_name.values()]
    )
    others = [name for name, part in places.items() if not torch.isin(part, weights).any()]
    here, there = (
        torch.cat([each[k].flatten() for k in others] + [weights[:0]]) for each in (places, old)
    )

    def moved(values: Tensor, fill: float) -> Tensor:
        return values.new_full((layout.size,), fill).index_copy(0, here, values[there])

    mean, here, there = moved(whole.mean, 0), here.sort().values, there[here.argsort()]
    renumbered = torch.full((whole.layout.size,), -1).index_copy(0, there, here)
    fields = [replace(each, entries=renumbered[each.entries]) for each in whole.fields.values()]
    plain = ~torch.isin(here, torch.cat([here[:0], *(each.entries for each in fields)]))
    blocks = [Block(here[plain], Covariance(whole.sd[there[plain]]))]
    for name, design in designs.items():
        blocks.append(network := design.placed(name, within[name]))
        if model.module:
            mean[network.entries] = model.module.current_values()[network.entries]
        else:
            mean[places[name]] = model.networks[name].current_values()
    if bounds := whole.bounds:
        spacing = None if bounds.spacing is None else moved(bounds.spacing, 0)
        bounds = Bounds(moved(bounds.lower, -math.inf), moved(bounds.upper, math.inf), spacing)
    prior = PriorMap(mean, [*blocks, *fields], layout, bounds)
    if whole.start is None:
        return prior
    return replace(prior, start=prior.whiten(moved(whole.origin - whole.mean, 0)))


def _places(model: Model, name: str, places: dict[str, Tensor]) -> dict[str, Tensor]:
    """Where a network's fitted parameters lie among the unknowns, by its own names for them."""
    module = model.module or model.networks[name]
    if model.module is None:
        places = module.layout.split(places[name])
    names = module.within(submodule(module.template, name) if model.module else module.template)
    return {inner: places[outer] for inner, outer in names.items() if outer in places}
