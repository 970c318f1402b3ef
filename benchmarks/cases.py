"""Small problems of our own, for the benchmarks and the tests."""

from typing import Any

import numpy as np
import torch

import torchrace

QUIET = {"figures": False, "tensorboard": False}


def calibrate(*recipe: Any, **options: Any) -> Any:
    return torchrace.calibrate(*recipe, out=False, **options)


def flat(named: dict[str, Any]) -> np.ndarray:
    return np.hstack([np.ravel(value) for value in named.values()])


def moments(result: Any) -> np.ndarray:
    """The posterior's `[2, n_u]` means and sds."""
    return np.stack([flat(result.posterior.mean), flat(result.posterior.sd)])


def saturation(seed: int, noise: Any) -> tuple[dict[str, Any], np.ndarray]:
    """A mildly non-linear model with a truth drawn from its prior; and that truth."""
    rng, times = np.random.default_rng(seed), torch.linspace(0, 6, 14, dtype=torch.float64)
    mean, sd = np.array([2.0, 0.8, 0.0]), np.array([0.4, 0.15, 0.5])

    def model(u: torch.Tensor) -> torch.Tensor:
        return u[:, :1] * (1 - (-u[:, 1:2] * times).exp()) + u[:, 2:]

    truth = mean + sd * rng.normal(size=3)
    observations = model(torch.from_numpy(truth)[None])[0].numpy() + 0.05 * rng.normal(size=14)
    return {
        "model": {"kind": "torch", "function": model},
        "prior": {"mean": mean, "sd": sd},
        "data": {"observations": observations, "noise_sd": noise},
    }, truth


def banana(noise: float = 0.1) -> tuple[dict[str, Any], np.ndarray]:
    """One observation of b + a²; and the posterior's means and sds by quadrature."""
    a, b = np.meshgrid(np.linspace(-5, 5, 1201), np.linspace(-6, 6, 4001))
    density = np.exp(-((a - 0.2) ** 2 + b**2 + ((b + a**2 - 0.5) / noise) ** 2) / 2)
    mean = np.array([np.average(x, weights=density) for x in (a, b)])
    sd = [
        np.average((x - m) ** 2, weights=density) ** 0.5 for x, m in zip((a, b), mean, strict=True)
    ]
    return {
        "model": {"kind": "torch", "function": lambda u: u[:, 1:] + u[:, :1] ** 2},
        "prior": {"mean": [0.2, 0.0], "sd": 1},
        "data": {"observations": [0.5], "noise_sd": noise},
    }, np.stack([mean, sd])


def runoff(seed: int) -> dict[str, Any]:
    """A soil bucket that spills and two reservoirs: five parameters, two of them near a bound."""
    rng = np.random.default_rng(seed)
    rain = rng.exponential(9, 400) * (rng.random(400) < 0.35)
    demand = 2.5 + 1.5 * np.sin(np.arange(400) / 58)

    def flow(p: dict[str, float]) -> np.ndarray:
        soil, quick, slow, flows = 40.0, 0.0, 20.0, []
        for wet, dry in zip(rain, demand, strict=True):
            spill = wet * min(1, soil / p["capacity"]) ** p["shape"]
            soil += wet - spill
            spill += max(0, soil - p["capacity"])
            soil = min(soil, p["capacity"])
            soil -= min(soil, dry * min(1, 2 * soil / p["capacity"]))
            quick, slow = quick + p["split"] * spill, slow + (1 - p["split"]) * spill
            flows.append(p["fast"] * quick + p["slow"] * slow)
            quick, slow = quick * (1 - p["fast"]), slow * (1 - p["slow"])
        return np.array(flows)

    ranges = {"capacity": (20, 500), "shape": (0.1, 4), "split": (0, 1), "fast": (0.1, 0.99)}
    ranges["slow"] = (0.001, 0.1)
    places = [*rng.uniform(0.15, 0.85, 2), 0.96, rng.uniform(0.15, 0.85), 0.05]
    truth = {k: a + (b - a) * x for (k, (a, b)), x in zip(ranges.items(), places, strict=True)}
    prior = {
        name: {"mean": (a + b) / 2, "sd": (b - a) / 4, "lower": a, "upper": b}
        for name, (a, b) in ranges.items()
    }
    return {
        "model": {"kind": "function", "function": flow},
        "prior": {"parameters": prior},
        "data": {"observations": flow(truth) + 0.2 * rng.normal(size=400), "noise_sd": 0.2},
    }
