"""Posteriors from an emulator: `python benchmarks/emulator.py [curved] [rounds] [large]`."""

import logging
import sys
import time
from collections.abc import Callable

import cases
import numpy as np
from scipy.stats import qmc
from unlike import made_up

import torchrace

Model = Callable[[np.ndarray], np.ndarray]
X = np.linspace(0.2, 2, 10)
CURVED: dict[str, tuple[Model, int, float]] = {
    "product": (lambda u: np.exp(0.4 * u[0]) * (2 + 0.5 * u[1]) * X[:2], 2, 0.02),
    "parabola": (lambda u: (u[1] + 0.7 * u[0] ** 2) * X[-2:], 2, 0.2),
    "saturation": (lambda u: np.exp(u[0] / 2) * X / (3 * np.exp(u[1]) + X), 2, 0.015),
    "two decays": (
        lambda u: np.exp(-np.exp(u[0] / 2) * X) + np.exp(u[2] / 3 - 2 * np.exp(u[1] / 2) * X),
        3,
        0.03,
    ),
    "early growth": (
        lambda u: np.exp(u[0] / 2) / (1 + np.exp(3 + u[1] - (1 + u[2] / 4) * X)),
        3,
        0.01,
    ),
    "shell": (lambda u: ((u[0] + 1) ** 2 + (u[1] + 1) ** 2 + u[2]) * X[:1], 3, 0.05),
}
"""Each has a model, the number of its unknowns, and the noise. Their priors are standard normal."""
TRUTH, REFERENCE_DRAWS = np.array([0.3, -0.2, 0.4]), 4_000_000


def curved(name: str) -> str:
    """The reference weighs draws from the prior by their likelihood."""
    model, unknowns, noise = CURVED[name]
    seen = model(TRUTH[:unknowns])
    u = np.random.default_rng(0).normal(size=(unknowns, REFERENCE_DRAWS))
    weights = np.exp(-np.square((model(u[..., None]) - seen) / noise).sum(1) / 2)
    mean, sd = np.average(u, 1, weights), np.sqrt(np.cov(u, aweights=weights).diagonal())
    result = cases.calibrate(
        model=model,
        prior={"mean": np.zeros(unknowns), "sd": 1},
        data={"observations": seen, "noise_sd": noise},
        uncertainty="emulated",
    )
    means, widths = np.abs((cases.moments(result) - [mean, sd]) / sd).max(1)
    figures = f"{result.total_runs} runs, means off by {means:.2f} sd, widths by {widths:.0%}"
    return f"{name}: {figures}, reliable {result.posterior.reliable}"


def rounds(seed: int, more: int, unknowns: int = 12, outputs: int = 30) -> list[float]:
    """From a table of 80 runs: the RMS error over the prior's sd, and the share that is held."""
    rng = np.random.default_rng(seed)
    model, truth = made_up(unknowns, outputs, rng), rng.uniform(-0.7, 0.7, unknowns)
    design = 2 * qmc.LatinHypercube(unknowns, seed=seed).random(80) - 1
    table, repeats = model(design), model(np.tile(truth, (100, 1)))
    campaign = torchrace.Campaign.start(
        runs={"parameters": design, "outputs": table},
        prior={"parameters": {"u": {"lower": -1, "upper": 1, "size": unknowns}}},
        # The data are a mean over 25 runs, so that the emulator's error matters beside their noise.
        data={"observations": repeats[:25].mean(0), "noise_sd": repeats.std(0) / 5},
        calibrate={"rounds": more, "batch_size": 30, "seed": seed},
        out=False,
    )
    while batch := campaign.ask():
        campaign.tell(batch, model(batch.values))
    posterior = campaign.result().posterior
    (low, high), gaps = posterior.interval()["u"], posterior.mean["u"] - truth
    return [np.sqrt(3 * np.mean(gaps**2)), np.mean((low < truth) & (truth < high))]


def large(failed: float, runs: int = 5000) -> float:
    """The seconds for a table in which this share of the runs has failed, all at one side."""
    rng = np.random.default_rng(0)
    model, design = made_up(8, 12, rng), rng.uniform(-1, 1, (runs, 8))
    table, repeats = model(design), model(np.zeros((100, 8)))
    table[design[:, 0] > 1 - 2 * failed] = np.nan
    began = time.perf_counter()
    cases.calibrate(
        runs={"parameters": design, "outputs": table},
        prior={"parameters": {"u": {"lower": -1, "upper": 1, "size": 8}}},
        data={"observations": repeats[0], "noise_sd": repeats.std(0)},
    )
    return time.perf_counter() - began


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = sys.argv[1:] or ["curved", "rounds", "large"]
    for name in CURVED if "curved" in parts else ():
        print(curved(name), flush=True)
    for more in (0, 3) if "rounds" in parts else ():
        error, held = np.mean([rounds(seed, more) for seed in range(5)], 0)
        print(f"{more} rounds: an error of {error:.2f} prior sd, {held:.0%} held", flush=True)
    for share in (0, 0.2) if "large" in parts else ():
        print(f"{share:.0%} failed: {large(share):.0f} s", flush=True)
