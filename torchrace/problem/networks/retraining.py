"""Teach a network's hidden layers the functions that its last layer has to be able to add.

A network that is poorly trained, or not at all, has features that span few of them. Its own
function is kept. The last layer is eliminated by variable projection (Golub and Pereyra 1973).
"""

import torch
from torch import Tensor

from torchrace.problem.networks.heads import Layer
from torchrace.problem.networks.process import RIDGE, Process, regressed

SPANNED = 0.9
"""The features are good enough once they span this share of the leading modes on average."""
WORTHWHILE = 0.05
"""A smaller gain of that share is no reason to touch the user's weights."""
DRIFT = 0.05
"""The network's own function may move by this share of `output_sd`."""
KEEPING = 30.0
"""Keeping that function has this weight beside spanning a mode, in units of `output_sd`."""
STEPS = 150
"""L-BFGS takes so many steps."""


def retrain(process: Process, count: int, scales: Tensor, sd: Tensor) -> bool:
    """Change the process's network if that helps to span `count` modes, and say whether it did."""
    head, network = process.head, process.inside.network
    if not isinstance(head, Layer):
        return False
    body = [
        p for name, p in network.named_parameters() if p.requires_grad and name not in head.names
    ]
    features, modes = process.features(), process.leading(count)
    if not body or (spanned := _spanned(features, modes)) >= SPANNED:
        return False
    state = {name: value.clone() for name, value in network.state_dict().items()}
    own = [network.get_parameter(name) for name in head.names]
    weights = torch.cat([part.flatten() for part in own]).double()[head.places()]
    function, outputs = features @ weights.T, process.inside.outputs(len(sd))
    kept = KEEPING * (function / scales).nan_to_num(0.0, 0.0, 0.0) / len(scales) ** 0.5
    _descend(process, body, modes, kept)
    features = process.features()
    flat = torch.empty(weights.numel(), dtype=torch.float64)
    flat[head.places()] = regressed(features, function, RIDGE / KEEPING).T
    for part, values in zip(own, flat.split([part.numel() for part in own]), strict=True):
        part.copy_(values.view(part.shape))
    drift = ((process.inside.outputs(len(sd)) - outputs) / sd).square().mean().sqrt()
    if drift < DRIFT and _spanned(features, modes) > spanned + WORTHWHILE:
        return True
    network.load_state_dict(state)
    return False


def _spanned(features: Tensor, modes: Tensor) -> float:
    return float((features @ regressed(features, modes)).square().sum(0).mean())


def _descend(process: Process, body: list[torch.nn.Parameter], modes: Tensor, kept: Tensor) -> None:
    """Minimise |Y - Φ W|² + λ |W|² over the body, with the best W for the targets Y."""
    optimiser = torch.optim.LBFGS(body, max_iter=STEPS, line_search_fn="strong_wolfe")
    start = [part.clone() for part in body]

    def loss() -> Tensor:
        optimiser.zero_grad()
        features = process.features()
        total = features.new_zeros(())
        for targets, ridge in ((modes, RIDGE), (kept, RIDGE / KEEPING)):
            total = (
                total + (targets * (targets - features @ regressed(features, targets, ridge))).sum()
            )
        total.backward()
        return total

    try:
        optimiser.step(loss)
    except RuntimeError:  # Autograd cannot follow it, or a trial step has overflowed.
        for part, values in zip(body, start, strict=True):
            part.copy_(values)
    optimiser.zero_grad()
