"""A module from a recipe, and which of its parameters the prior makes unknown.

Until the set-up has chosen a network's head, all of that network's weights are unknowns. What the
set-up found is in `Inputs.kept`, under the network's place in `[prior.networks]`.
"""

import re
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from torchrace import tables, trialwise
from torchrace.errors import InputError, about, users_fault
from torchrace.models.modules import Action, FlatModule, submodule
from torchrace.problem.problem import INPUTS
from torchrace.recipe import checkpoints
from torchrace.recipe.inputs import Inputs


def build_module(
    inputs: Inputs,
    key: str,
    factory: Any,
    arguments: dict[str, Any],
    dry_run: Action,
    observables: Any = None,
) -> FlatModule:
    made = isinstance(factory, nn.Module)
    with inputs.about(key), users_fault("building the module"):
        if made and arguments:
            raise InputError("this module is built already, so it takes no arguments")
        return FlatModule(
            (lambda: factory) if made else partial(factory, **arguments), dry_run, observables
        )


def choose_unknowns(inputs: Inputs, key: str, module: FlatModule) -> FlatModule:
    """For the model's own module, which the recipe has under `key`."""
    prior, names = inputs.recipe.prior, list(module.layout.shapes)
    if prior.only or (prior.networks and prior.sd is None):
        with inputs.about("prior.only"):
            names = [name for pattern in prior.only or () for name in module.matching(pattern)]
        with inputs.about("prior.parameters"):
            names += [found for name in prior.parameters or () for found in module.matching(name)]
    taken: set[str] = set()
    for index, (name, table) in enumerate((prior.networks or {}).items()):
        with inputs.about(f"prior.networks.{name}"):
            if table.module is not None:
                raise InputError("the model is a module, so name a part of it, and give no module")
            network = submodule(module.template, name)
            inner = set(module.within(network).values())
            fitted = _loaded(inputs, index, table, network)
            for twice in inner & (taken | set(prior.parameters or ())):
                raise InputError(f"its {twice} has another prior too")
        taken |= inner
        names = [n for n in names if n not in inner] + [module.within(network)[n] for n in fitted]
    module.fit(names)
    with inputs.about("cases.inputs"):
        module.take_inputs(trialwise.under(inputs.kept, INPUTS))
    with inputs.about(key):
        if not module.layout.size:
            raise InputError("the module has no trainable parameters, so nothing is unknown")
    return module


def handed_networks(inputs: Inputs) -> dict[str, FlatModule]:
    """For a model that is no module."""
    found = {}
    for index, (name, table) in enumerate((inputs.recipe.prior.networks or {}).items()):
        key = f"prior.networks.{name}"
        with inputs.about(key):
            if table.module is None or table.inputs is None:
                raise InputError("the model is no module, so this needs both `module` and `inputs`")
            if not re.fullmatch(r"\w[\w-]*", name) or name in (
                inputs.recipe.prior.parameters or ()
            ):
                raise InputError(
                    "expected a name of its own, of letters and digits: it names a file"
                )

        def dry_run(holder: Any, key: str = key, table: tables.Network = table) -> None:
            holder.module(holder.like(given_inputs(inputs, key, table)))

        found[name] = module = build_module(
            inputs, f"{key}.module", inputs.code(f"{key}.module", table.module), {}, dry_run
        )
        with inputs.about(key):
            module.fit(_loaded(inputs, index, table, module.template))
    return found


def given_inputs(inputs: Inputs, key: str, table: tables.Network) -> Tensor:
    """`[count, ...]`."""
    values = inputs.labelled(f"{key}.inputs", table.inputs, (None,), grid=True).values
    with inputs.about(f"{key}.inputs"):
        return inputs.checked(values)


def _loaded(inputs: Inputs, index: int, table: tables.Network, network: nn.Module) -> list[str]:
    """Give the network its weights, and name those that are unknown."""
    if state := trialwise.under(inputs.kept, f"{index}.state."):
        network.load_state_dict(state, strict=False)
        return list(trialwise.under(inputs.kept, f"{index}.fitted."))
    if table.weights is not None:
        with about("weights"), users_fault("loading them"):
            saved = _read(inputs, table.weights)
            network.load_state_dict(checkpoints.state_for(saved, network.state_dict()))
    if not (names := [name for name, _ in network.named_parameters()]):
        raise InputError("this network has no parameters")
    return names


def _read(inputs: Inputs, weights: Any) -> Any:
    if not isinstance(weights, str):
        return weights
    if not (path := Path(weights)).is_file():
        raise InputError(f"{path}: no such file")
    inputs.remember(path)
    return checkpoints.read(path)
