"""Do the intervals of a parameter beside a network hold? `beside.py [--fits 100] [INPUTS...]`.

Each truth is the network plus a draw from the manual's prior, made here without torchrace.
"""

import argparse
import logging
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import torchrace

OUTPUT_SD, NOISE_SD, TYPICAL = 0.3, 0.01, 200


class Kind(NamedTuple):
    hidden: int
    activation: type[nn.Module]
    observations: int


KINDS = {"128 ReLU, 18 data": Kind(128, nn.ReLU, 18), "32 tanh, 60 data": Kind(32, nn.Tanh, 60)}


class Beside(nn.Module):
    def __init__(self, inputs: int, kind: Kind) -> None:
        super().__init__()
        hidden = nn.Linear(inputs, kind.hidden), kind.activation()
        self.net = nn.Sequential(*hidden, nn.Linear(kind.hidden, 1))
        self.points, self.pattern = torch.randn(TYPICAL, inputs), torch.randn(kind.observations)
        self.gain = nn.Parameter(torch.tensor(0.0))

    def forward(self) -> Tensor:
        return self.net(self.points)[: len(self.pattern), 0] + self.gain * self.pattern


def matern_draw(points: Tensor, count: int) -> Tensor:
    """At the first `count` of the `[point, input]` typical inputs."""
    inputs = points.shape[1]
    scaled = (points / points.std(0))[:count].double() / min(0.65 * inputs, 1.8 * inputs**0.5)
    r = math.sqrt(3) * torch.cdist(scaled, scaled)
    values, vectors = torch.linalg.eigh((1 + r) * (-r).exp())
    return OUTPUT_SD * vectors @ (values.clamp_min(0).sqrt() * torch.randn(count).double())


class Outcome(NamedTuple):
    held: bool
    trusted: bool
    runs: int
    error: float  # in the posterior's sds


def fit(inputs: int, kind: Kind, seed: int) -> Outcome:
    torch.manual_seed(seed)
    model, gain = Beside(inputs, kind), 2 * float(torch.randn(()))
    observations = model().detach() + gain * model.pattern
    observations = observations + matern_draw(model.points, kind.observations)
    result = torchrace.calibrate(
        model=model,
        prior={"parameters": {"gain": {"sd": 2}}, "networks": {"net": {"output_sd": OUTPUT_SD}}},
        data={
            "observations": observations + NOISE_SD * torch.randn(kind.observations),
            "noise_sd": NOISE_SD,
        },
        seed=seed,
        out=False,
    )
    (low, high), sd = result.posterior.interval(0.95)["gain"], result.posterior.sd["gain"]
    trusted = result.posterior.reliable and not result.warnings
    error = (result.parameters["gain"] - gain) / sd
    return Outcome(low < gain < high, trusted, result.total_runs, error)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parser = argparse.ArgumentParser()
    parser.add_argument("inputs", nargs="*", type=int, default=[1, 2, 5, 10])
    parser.add_argument("--fits", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=1000)
    given = parser.parse_args()
    print("| Inputs | Network | Hold | Trusted | Runs | RMS error, in sd |")
    for inputs in given.inputs:
        for name, kind in KINDS.items():
            seeds = range(given.first_seed, given.first_seed + given.fits)
            held, trusted, runs, error = np.array([fit(inputs, kind, seed) for seed in seeds]).T
            figures = f"{held.mean():.0%} | {trusted.mean():.0%} | {np.median(runs):.0f}"
            print(f"| {inputs} | {name} | {figures} | {np.mean(error**2) ** 0.5:.2f} |", flush=True)
