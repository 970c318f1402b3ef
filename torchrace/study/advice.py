"""What to write in place of a prior on the weights of a large network."""

import torch
from torch import Tensor, nn

from torchrace import seeds
from torchrace.models.copies import Copier
from torchrace.models.modules import WHOLE
from torchrace.models.seeding import seeded
from torchrace.problem.networks.heads import LAYERS
from torchrace.problem.problem import Problem
from torchrace.tables import Recipe

LARGE = 200
"""One Jacobian of so many weights uses up a budget of a few hundred runs."""
LIKELY_ERROR = 0.5
"""A network's outputs are taken to be off by this share of their size."""
SAMPLES = 256


def prior_advice(problem: Problem, recipe: Recipe) -> str:
    model = problem.model
    if recipe.prior.networks or model.module is None or problem.n_free < LARGE:
        return ""
    fitted = {
        id(parameter)
        for name, parameter in model.module.template.named_parameters()
        if name in model.module.layout.shapes
    }

    def weights(module: nn.Module) -> int:
        layers = (layer for layer in module.modules() if isinstance(layer, LAYERS))
        return sum(
            parameter.numel()
            for layer in layers
            for parameter in layer.parameters()
            if id(parameter) in fitted
        )

    parts = (
        [(WHOLE, model.module.template)]
        if model.forcing
        else model.module.template.named_children()
    )
    name, network = max(parts, key=lambda pair: weights(pair[1]), default=("", nn.Module()))
    if weights(network) < LARGE:
        return ""
    return (
        f"The prior is on {weights(network):,} weights of {name}, which would take many thousands "
        "of runs. State it on that network's outputs: in place of the prior's sd, write "
        f"[prior.networks.{name}] with output_sd = {LIKELY_ERROR * _output_size(network):.2g}, or "
        "however far they may be off."
    )


def _output_size(network: nn.Module) -> float:
    """For inputs of unit size; one if that cannot be had, or the outputs are still zero."""
    first = next(layer for layer in network.modules() if isinstance(layer, LAYERS))
    space = [max(8, side) for side in first.weight.shape[2:]]
    inputs = seeds.normal(
        (SAMPLES, first.weight.shape[1], *space), seeds.generator("advice"), torch.device("cpu")
    )
    try:
        with torch.no_grad(), seeded(0):
            outputs: Tensor = Copier(network)()(inputs.to(first.weight))
        return float(outputs.square().mean().sqrt().nan_to_num()) or 1.0
    except Exception:  # The network takes some other input.
        return 1.0
