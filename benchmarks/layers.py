"""How fast a network at every site of Lorenz '96 runs, as a share of the FMA peak.

Only the weights' multiply-adds count as work.
"""

from functools import partial
from itertools import pairwise

import numpy as np
import peak
import torch
from torch import Tensor, nn

import torchrace
from torchrace.kernels.cpu import machine
from torchrace.study.speed import shortest_time

BATCHES = 1024, 50, 32, 20
SITE_STEPS = 4_000_000  # of a timed call, so that it takes about half a second
FEWEST_STEPS = 800  # so that handing over the weights counts as little as in a calibration
NETWORKS = [  # widths, activation, sites
    ((1, 32, 32, 1), nn.Tanh, 12),
    ((3, 24, 24, 1), nn.SiLU, 12),
    ((1, 40, 40, 1), nn.Tanh, 40),
    ((1, 64, 64, 1), nn.Tanh, 12),
    ((1, 32, 32, 1), nn.ReLU, 12),
]


class Closed(nn.Module):
    """The network sees a site's own value, or that and its neighbours'."""

    def __init__(self, widths: tuple[int, ...], activation: type[nn.Module]) -> None:
        super().__init__()
        layers = [part for pair in pairwise(widths) for part in (nn.Linear(*pair), activation())]
        self.network, self.reach = nn.Sequential(*layers[:-1]), widths[0] // 2

    def forward(self, x: Tensor) -> Tensor:
        seen = torch.stack([x.roll(shift) for shift in range(-self.reach, self.reach + 1)], 1)
        return (x.roll(-1) - x.roll(2)) * x.roll(1) - x + 8 + 4 * self.network(seen / 5)[:, 0]


def closure(module: Closed, sites: int, steps: int) -> torchrace.Problem:
    timing = {"dt": 0.01, "spinup": 0, "window": 0.01 * steps}
    return torchrace.load_problem(
        model={"kind": "dynamics", "tendency": module, "size": sites, **timing},
        initial_state={"mean": 0, "sd": 0.1},
        prior={"sd": 0.1},
        data={"observations": [0.0] * (2 * sites), "noise_sd": 1},
    )


def product_rate() -> float:
    """The floating-point operations a second of a large matrix product, in NumPy or in torch."""
    matrices = np.ones((2048, 2048), np.float32), torch.ones(2048, 2048)
    return 2 * 2048**3 / min(shortest_time(partial(m.__matmul__, m), 2) for m in matrices)


def rates(widths: tuple[int, ...], activation: type[nn.Module], sites: int) -> list[float]:
    module, found = Closed(widths, activation), []
    weights = sum(before * after for before, after in pairwise(widths))
    for batch in BATCHES:
        steps = max(FEWEST_STEPS, SITE_STEPS // (sites * batch))
        problem = closure(module, sites, steps)
        seconds = shortest_time(partial(problem.forward, problem.prior.mean.repeat(batch, 1)), 1)
        found.append(2 * weights * 4 * steps * sites * batch / seconds)
    return found


if __name__ == "__main__":
    torch.manual_seed(0)
    print(f"| Layers | Sites | {' | '.join(map(str, BATCHES))} members |")
    limits = []
    for widths, activation, sites in NETWORKS:
        limits.append(peak.flops_per_second(machine.thread_count()))
        cells = " | ".join(f"{rate / limits[-1]:.0%}" for rate in rates(widths, activation, sites))
        print(f"| {widths}, {activation.__name__} | {sites} | {cells} |", flush=True)
    print(f"A large matrix product reaches {product_rate() / max(limits):.0%} of the peak.")
