"""Sets of cases that informed no default: `python benchmarks/many_cases.py [NAME...]`.

Each line has the share of 95 % intervals that hold the truth, and of the cases that are trusted.
Where a set has parameters in common, it is drawn many times, and those intervals are scored too.
"""

import logging
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchrace

Random = np.random.Generator
Made = tuple[dict[str, Any], dict[str, Any]]
"""The arguments of `calibrate`, and the true parameters by name."""


def _tables(function: Any, prior: dict[str, Any], data: Any, inputs: Any, **cases: Any) -> Any:
    def batched(p: dict[str, Tensor], **given: Tensor) -> Any:
        return function(**{name: values[:, None] for name, values in p.items()}, **given)

    model = {"kind": "torch", "function": batched}
    cases = {"inputs": inputs} | cases
    return {"model": model, "prior": {"parameters": prior}, "data": data, "cases": cases}


def _exact(function: Any, truth: dict[str, Any], **inputs: Any) -> Any:
    values = {name: torch.tensor(value).reshape(-1, 1) for name, value in truth.items()}
    return function(**values, **{k: torch.tensor(v) for k, v in inputs.items()}).numpy()


def spots(rng: Random) -> Made:
    """A microscope's spots of a few hundred photons each, on 7 by 7 pixels."""
    down, across = torch.cartesian_prod(*[torch.arange(-3.0, 4).double()] * 2).T

    def photons(x: Tensor, y: Tensor, peak: Tensor, glow: Tensor) -> Tensor:
        return peak * torch.exp(-((across - x) ** 2 + (down - y) ** 2) / 3) + glow

    truth = {name: rng.normal(0, 0.5, 5000) for name in "xy"}
    truth |= {"peak": rng.uniform(10, 60, 5000), "glow": rng.uniform(1, 5, 5000)}
    prior = {name: {"mean": 0, "sd": 0.7} for name in "xy"}
    prior |= {"peak": {"mean": 35, "sd": 25, "lower": 0}, "glow": {"mean": 3, "sd": 2, "lower": 0}}
    data = {"observations": rng.poisson(_exact(photons, truth)), "distribution": "poisson"}
    return _tables(photons, prior, data, {}), truth


def doses(rng: Random) -> Made:
    """Dose responses, some of which never reach their plateau, with a noise that is not known."""

    def response(top: Tensor, half: Tensor, hill: Tensor, dose: Tensor) -> Tensor:
        return top * torch.sigmoid(hill * (dose - half))

    truth = {"top": rng.normal(1, 0.2, 3000), "half": rng.normal(0, 1.2, 3000)}
    truth["hill"], dose = rng.lognormal(0.3, 0.3, 3000), np.tile(np.linspace(-3, 3, 12), (3000, 1))
    prior = {"top": {"mean": 1, "sd": 0.2}, "half": {"mean": 0, "sd": 1.2}}
    prior["hill"] = {"mean": 1.4, "sd": 0.45, "lower": 0}
    seen = _exact(response, truth, dose=dose) + rng.normal(0, 0.06, dose.shape)
    data = {"observations": seen, "noise_sd": "estimate"}
    return _tables(response, prior, data, {"dose": dose}), truth


class Gut(nn.Module):
    """A dose passes from the gut to the blood, and is cleared from there."""

    def __init__(self) -> None:
        super().__init__()
        self.uptake, self.loss = (nn.Parameter(torch.tensor(x).double()) for x in (1.5, 0.2))
        self.register_buffer("dose", torch.tensor(1.0).double())

    def start(self) -> Tensor:
        return torch.stack([self.dose, 0 * self.dose])

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([-self.uptake * x[0], self.uptake * x[0] - self.loss * x[1]])


def patients(rng: Random, count: int = 2000, **cases: Any) -> Made:
    """Dynamics, with each patient's own dose and times, and levels below a detection limit."""
    truth = {"uptake": rng.lognormal(0.4, 0.3, count), "loss": rng.lognormal(-1.6, 0.3, count)}
    dose = rng.uniform(5, 10, count)
    times = np.array([0.3, 0.7, 1.5, 3, 6, 10, 16, 24]) * rng.uniform(0.8, 1.2, (count, 8))
    uptake, loss = (truth[name][:, None] for name in ("uptake", "loss"))
    level = dose[:, None] * uptake * (np.exp(-loss * times) - np.exp(-uptake * times))
    level = level / (uptake - loss) * rng.lognormal(0, 0.1, times.shape)
    data = {"observations": np.where(level < 0.1, np.nan, level), "upper": 0.1}
    model = {"kind": "dynamics", "tendency": Gut(), "size": 2, "dt": 0.1, "times": times}
    prior = {"uptake": (1.5, 0.8), "loss": (0.2, 0.1)}
    return {
        "model": model | {"observables": lambda x: x[1]},
        "initial_state": {"from_module": "start"},
        "prior": {
            "parameters": {k: {"mean": m, "sd": s, "lower": 0} for k, (m, s) in prior.items()}
        },
        "data": data | {"noise_sd": 0.1, "distribution": "lognormal"},
        "cases": {"inputs": {"dose": dose}} | cases,
    }, truth


def few_patients(rng: Random) -> Made:
    return patients(rng, 5, pooled=["uptake", "loss"])


def seizures(rng: Random, count: int = 300) -> Made:
    """Four small counts for each subject, whose rate is pooled. The trend is shared."""

    def rate(level: Tensor, trend: Tensor, visit: Tensor) -> Tensor:
        return torch.exp(level + trend * visit)

    truth = {"level": rng.normal(0.7, 0.7, count), "trend": -0.15}
    visit = np.tile(np.arange(4.0), (count, 1))
    data = {
        "observations": rng.poisson(_exact(rate, truth, visit=visit)),
        "distribution": "poisson",
    }
    prior = {"level": {"mean": 0, "sd": 2}, "trend": {"mean": 0, "sd": 1}}
    return _tables(rate, prior, data, {"visit": visit}, pooled=["level"], shared=["trend"]), truth


def trees(rng: Random) -> Made:
    """Five trees grow to heights of their own, at one pace, with one noise that is not known."""

    def girth(top: Tensor, middle: Tensor, pace: Tensor, age: Tensor) -> Tensor:
        return top * torch.sigmoid((age - middle) / pace)

    truth = {"top": rng.normal(190, 30, 5), "middle": 720.0, "pace": 350.0}
    age = np.tile(np.linspace(120, 1600, 7), (5, 1))
    prior = {"top": {"mean": 200, "sd": 80}, "middle": {"mean": 800, "sd": 400}}
    prior["pace"] = {"mean": 400, "sd": 200, "lower": 0}
    seen = _exact(girth, truth, age=age) + rng.normal(0, 8, age.shape)
    data, shared = {"observations": seen, "noise_sd": "estimate"}, ["middle", "pace", "noise_sd"]
    return _tables(girth, prior, data, {"age": age}, pooled=["top"], shared=shared), truth


def enzymes(rng: Random) -> Made:
    """A thousand assays share one constant. Each has its own amount and its own unknown noise."""

    def speed(most: Tensor, half: Tensor, substrate: Tensor) -> Tensor:
        return most * substrate / (half + substrate)

    truth = {"most": rng.uniform(1, 3, 1000), "half": 0.8}
    substrate = np.geomspace(0.1, 6, 12) * rng.uniform(0.7, 1.3, (1000, 1))
    noise = rng.normal(size=substrate.shape) * rng.uniform(0.03, 0.1, (1000, 1))
    data = {
        "observations": _exact(speed, truth, substrate=substrate) + noise,
        "noise_sd": "estimate",
    }
    prior = {"most": {"mean": 2, "sd": 1, "lower": 0}, "half": {"mean": 1, "sd": 1, "lower": 0}}
    return _tables(speed, prior, data, {"substrate": substrate}, shared=["half"]), truth


SETS: dict[Callable[[Random], Made], int] = {spots: 1, doses: 1, patients: 1}
SETS |= {few_patients: 60, seizures: 40, trees: 100, enzymes: 160}
"""Each is drawn so many times."""


def scores(make: Callable[[Random], Made], repeats: int) -> str:
    each, shared, trusted, spreads = [], [], [], []
    for seed in range(repeats):
        arguments, truth = make(np.random.default_rng(seed))
        result = torchrace.calibrate(**arguments, out=False)
        for name, (low, high) in result.posterior.interval().items():
            held = np.mean((low <= truth[name]) & (truth[name] <= high))
            (each if np.ndim(truth[name]) else shared).append(held)
        trusted.append(result.cases.reliable.mean())
        for name, sd in result.population.sd.items() if result.population else ():
            gap = result.population.mean[name] - truth[name].mean()
            spreads.append(np.array([gap, sd]) / truth[name].std(ddof=1))
    line = f"each case's hold {np.mean(each):.1%}, trusted {np.mean(trusted):.1%}"
    line += f", shared ones hold {np.mean(shared):.0%}" if shared else ""
    if spreads:
        line += ", population off by {:.2f} sd, its sd {:.2f} times".format(*np.median(spreads, 0))
    return line


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for maker, count in SETS.items():
        if maker.__name__ in sys.argv or not sys.argv[1:]:
            print(f"{maker.__name__}: {scores(maker, count)}", flush=True)
