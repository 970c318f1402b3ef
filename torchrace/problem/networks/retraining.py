"""Teach a network's hidden layers the functions that its last layer has to be able to add.

A network that is poorly trained, or not at all, has features that span few of them. Its own
function is kept. The last layer is eliminated by variable projection (Golub and Pereyra 1973).
"""

from contextlib import suppress
from itertools import islice
from operator import lt

import torch
from torch import Tensor

from torchrace.models.modules import real
from torchrace.problem import descents
from torchrace.problem.networks.heads import Layer
from torchrace.problem.networks.process import RIDGE, OutputProcess, regressed

SPANNED = 0.9
"""The features are good enough once they span this share of the leading modes on average."""
WORTHWHILE = 0.05
"""A smaller gain of that share is no reason to touch the user's weights."""
DRIFT = (0.05, 0.5)
"""The network's own function may move by these shares of `output_sd`: at the typical inputs, and
far from them."""
KEEPING = 30.0
"""Keeping that function has this weight beside spanning a mode, in units of `output_sd`."""
KEEPING_RIDGE = RIDGE / KEEPING
RETRAINING_STEPS, GOOD_ENOUGH = 250, 0.005
"""L-BFGS takes so many steps, unless no more than this share of the modes is left before."""


def retrain(process: OutputProcess, count: int, scales: Tensor, sd: Tensor) -> bool:
    """Change the process's network if that helps to span `count` modes, and say whether it did."""
    head, network = process.head, process.inside.network
    if not isinstance(head, Layer):
        return False
    body = [
        name for name, p in network.named_parameters() if p.requires_grad and name not in head.names
    ]
    features, modes = process.features(), process.leading(count)
    if not body or (spanned := _spanned(features, modes)) >= SPANNED:
        return False
    state = {name: value.clone() for name, value in network.state_dict().items()}
    places, both = head.places(), (process.inside, process.outside)
    # The function is kept at far inputs too, so there their weights do not fade.
    function = features @ process.inside.weights(head.names)[places].T / process.fading[:, None]
    before = [typical.outputs(len(sd)) for typical in both]
    kept = KEEPING * (function / scales).nan_to_num(0.0, 0.0, 0.0) / len(scales) ** 0.5
    _descend(process, body, modes, kept)
    features, weights = process.features(), torch.empty(places.numel(), dtype=torch.float64)
    weights[places] = regressed(features / process.fading[:, None], function, KEEPING_RIDGE).T
    process.inside.load(head.names, weights)
    drifts = (
        ((typical.outputs(len(sd)) - outputs) / sd).square().nanmean().sqrt()
        for typical, outputs in zip(both, before, strict=True)
    )
    if all(map(lt, drifts, DRIFT)) and _spanned(features, modes) > spanned + WORTHWHILE:
        return True
    network.load_state_dict(state)
    return False


def _spanned(features: Tensor, modes: Tensor) -> float:
    return float((features @ regressed(features, modes)).square().sum(0).mean())


def _unexplained(features: Tensor, targets: Tensor, ridge: float) -> Tensor:
    """|Y - Φ W|² + λ |W|² at the best W. Its gradient needs no derivative of that W."""
    with torch.no_grad():
        weights = regressed(features, targets, ridge)
        fitted = features @ weights
        penalty = (fitted * (targets - fitted)).sum()
    return (targets - features @ weights).square().sum() + penalty


def _descend(process: OutputProcess, body: list[str], modes: Tensor, kept: Tensor) -> None:
    """Minimise what the features leave of the modes and of the network's own function."""
    typical = process.inside
    parts = [typical.network.get_parameter(name) for name in body]

    def objective(points: Tensor) -> tuple[Tensor, Tensor]:
        typical.load(body, points[0])
        with torch.enable_grad():
            features = process.features()
            loss = _unexplained(features, modes, RIDGE)
            loss += _unexplained(features / process.fading[:, None], kept, KEEPING_RIDGE)
            gradients = torch.autograd.grad(loss, parts, materialize_grads=True)
        return loss.detach()[None], torch.cat(
            [real(gradient).flatten() for gradient in gradients]
        ).double()[None]

    best = typical.weights(body)
    with suppress(RuntimeError):  # Autograd cannot follow it, or a trial step has overflowed.
        for points, loss in islice(descents.lbfgs(objective, best[None]), RETRAINING_STEPS):
            best = points[0]
            if loss < GOOD_ENOUGH * modes.shape[1]:
                break
    typical.load(body, best)
