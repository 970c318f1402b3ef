"""Output priors beside priors on the weights: `networks.py [CASE...] [WAY...] [--seeds 10]`.

Three cases and the score come from `../shared/problems/closures.py`. The others are ours.
"""

import argparse
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import public
import torch
from torch import Tensor, nn

import torchrace

closures = public.shared_module("closures")
OUTPUT_SD, BUDGET = 0.5, 500
ON_WEIGHTS = {"prior": {"sd": 0.02}, "uncertainty": "none"}
WAYS: dict[str, dict[str, Any]] = {
    "auto": {},
    "rounds": {"batch_size": 50},
    "etki": ON_WEIGHTS | {"method": {"name": "etki", "ensemble_size": 49}},
    "teki": ON_WEIGHTS | {"method": {"name": "teki", "ensemble_size": 49}},
}


class Across(nn.Module):
    """A network of all sites at once, in the place of one that takes a row for each."""

    def __init__(self, inner: nn.Module, *shape: int) -> None:
        super().__init__()
        self.inner, self.shape = inner, shape

    def forward(self, rows: Tensor) -> Tensor:
        return self.inner(rows.view(-1, *self.shape)).reshape(-1, 1)


@dataclass
class Own(closures.Case):
    make: Callable[[], nn.Module] = nn.Identity
    name: str = "network"
    steps: int = 1500

    def instance(self, seed: int) -> tuple[Any, ...]:
        torch.manual_seed(seed)
        inputs = self.features(2.5 + 4.5 * torch.randn(400 * self.model["size"]))
        network = closures.trained(self.make(), inputs, self.biased, self.steps)
        runs = self.runs(closures.Known(self.truth), 1000, seed)
        data = {"observations": runs[0], "noise_covariance": 2 * np.cov(runs[1:].T)}
        return network, inputs, data, closures.rmse(runs[1:], data)


def by_site(function: Callable[[Tensor, Tensor], Tensor], size: int) -> Callable[[Tensor], Tensor]:
    angles = 2 * torch.pi * torch.arange(size) / size
    return lambda s: function(s.view(-1, size), angles).reshape(-1, 1)


def convolutions() -> nn.Module:
    layer = partial(nn.Conv1d, kernel_size=3, padding=1, padding_mode="circular")
    return Across(
        nn.Sequential(layer(1, 12), nn.ReLU(), layer(12, 12), nn.ReLU(), layer(12, 1)), 1, 12
    )


CASES = closures.CASES | {
    "column": Own(
        (), closures.local,
        by_site(lambda s, a: 0.5 + 0.4 * (2 * a).sin() + 0.2 * (5 * a).cos() - 0.5 * s.tanh(), 24),
        by_site(lambda s, at: 0.2 + 0.2 * at.sin() - 0.2 * s, 24),
        {"size": 24, "window": 50, "sample_every": 4},
        make=lambda: Across(closures.perceptron(24, 64, 24, activation=nn.ReLU), 24),
        name="network.inner",
    ),
    "convolutions": Own(
        (), closures.local,
        by_site(lambda s, _: 0.6 - 0.6 * s.tanh() + 0.25 * s.roll(1, 1).abs(), 12),
        lambda s: 0.2 - 0.2 * s, closures.SHARED, make=convolutions, name="network.inner",
    ),
    "untrained": Own(
        (), closures.local, lambda s: 0.3 - 0.4 * s + 0.3 * (2 * s).cos(), torch.zeros_like,
        closures.SHARED, make=lambda: closures.perceptron(1, 16, 1), steps=0,
    ),
}  # fmt: skip


class Score(NamedTuple):
    ratio: float  # of the RMSE, over the true physics' own
    runs: int  # with the error bars
    rounds: int
    held: float  # the share of the typical inputs at which the 95 % band holds the truth
    width: float  # of that band, over the prior's
    reliable: bool


def score(name: str, way: str, seed: int, instance: Any = None) -> Score:
    case = CASES[name]
    network, inputs, data, floor = instance or case.instance(seed)
    prior = {"networks": {getattr(case, "name", "network"): {"output_sd": OUTPUT_SD}}}
    options = {"prior": prior, "budget": BUDGET, "seed": seed} | WAYS[way]
    result = torchrace.calibrate(**case.tables(network), data=data, out=False, **options)
    ratio = closures.rmse(case.runs(result.module.network, 64, 1000 + seed), data) / floor
    held, width, posterior = np.nan, np.nan, result.posterior
    if posterior:
        draws = posterior.predict(lambda hybrid: hybrid.network(inputs))
        low, high = draws.quantile(torch.tensor([0.025, 0.975]), 0)
        held = ((low < case.truth(inputs)) & (case.truth(inputs) < high)).float().mean()
        width = (high - low).mean() / (2 * 1.96 * OUTPUT_SD)
    return Score(
        ratio,
        result.total_runs,
        result.rounds,
        float(held),
        float(width),
        bool(posterior and posterior.reliable),
    )


def row(name: str, way: str, scores: list[Score]) -> str:
    ratio, runs, rounds, held, width, reliable = np.array(scores).T
    cells = [
        f"{(ratio <= closures.SOLVED).sum()} of {len(scores)}",
        f"{np.median(ratio):.2f} ({ratio.max():.2f})",
        f"{np.median(runs):.0f} ({runs.max():.0f})",
        f"{np.median(rounds):.0f} ({rounds.max():.0f})",
        f"{held.mean():.0%}",
        f"{width.mean():.2f}",
        f"{reliable.sum():.0f}",
    ]
    return f"| `{name}` | {way} | {' | '.join(cells)} |"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=300)  # Lower ones informed the defaults.
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    print("| Case | Way | Solved | RMSE | Runs | Rounds | Band holds | Its width | Reliable |")
    for name in [name for name in CASES if name in given.names] or CASES:
        instances = {seed: CASES[name].instance(seed) for seed in seeds}
        for way in [way for way in WAYS if way in given.names] or WAYS:
            scores = [score(name, way, *pair) for pair in instances.items()]
            print(row(name, way, scores), flush=True)
