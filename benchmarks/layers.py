"""The share of the FMA peak that a network at every site of Lorenz '96 reaches.

Only the weights' multiply-adds count as work. The networks are those of
`../shared/problems/closures.py`, and some of other widths and activations.
"""

from functools import partial

import peak
import public
import torch
from torch import nn

from torchrace.kernels.cpu import machine
from torchrace.study.speed import shortest_time

BATCHES = 1024, 50, 20, 16
SITE_STEPS = 4_000_000  # of a timed call, so that it takes about half a second
FEWEST_STEPS = 800  # so that handing over the weights counts as little as in a calibration
NETWORKS = [  # widths, activation, sites
    ((1, 32, 32, 1), nn.Tanh, 12),
    ((3, 24, 24, 1), nn.SiLU, 12),
    ((1, 40, 40, 1), nn.Tanh, 40),
    ((1, 64, 64, 1), nn.Tanh, 12),
    ((1, 32, 32, 1), nn.ReLU, 12),
]


def shares(widths: tuple[int, ...], activation: type[nn.Module], sites: int) -> list[float]:
    closures, tendencies = map(public.shared_module, ("closures", "tendencies"))
    network = closures.perceptron(*widths, activation=activation)
    module = closures.Hybrid(network, closures.local if widths[0] == 1 else closures.stencil)
    weights, found = sum(p.numel() for p in network.parameters() if p.ndim == 2), []
    limit = peak.flops_per_second(machine.thread_count())
    for batch in BATCHES:
        steps = max(FEWEST_STEPS, SITE_STEPS // (sites * batch))
        problem = tendencies.problem_of(module, sites, 0.01, steps, {"mean": 0, "sd": 0.1})
        seconds = shortest_time(partial(problem.forward, problem.prior.mean.repeat(batch, 1)), 2)
        found.append(2 * weights * 4 * steps * sites * batch / seconds / limit)
    return found


if __name__ == "__main__":
    torch.manual_seed(0)
    print(f"| Layers | Sites | {' | '.join(map(str, BATCHES))} members |")
    for widths, activation, sites in NETWORKS:
        cells = " | ".join(f"{100 * share:.0f}" for share in shares(widths, activation, sites))
        print(f"| {widths}, {activation.__name__} | {sites} | {cells} |", flush=True)
