"""Problems that are not in this repository: NIST's, Moré and Wild's, and two of posteriordb's.

They are read from `../shared/problems`, whose `fits.py` also defines how a fit is scored.
"""

import csv
import importlib.util
import json
import sys
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

SHARED = Path(__file__).parents[2] / "shared"
PROBLEMS = SHARED / "problems"


@cache
def shared_module(name: str) -> Any:
    spec = importlib.util.spec_from_file_location(f"shared_{name}", PROBLEMS / f"{name}.py")
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def nist() -> list[Any]:
    files, read = sorted(PROBLEMS.glob("nist/*.dat")), shared_module("fits").nist
    return [read(path.stem, path.read_text(), start) for path in files for start in (1, 2)]


def _posteriordb(data: str, model: str, count: int) -> tuple[dict[str, Any], np.ndarray]:
    """The data, and the `[2, count]` means and sds of Stan's first parameters."""
    folder = PROBLEMS / "posteriordb"
    with (folder / f"{data}-{model}.summary.csv").open() as file:
        summary = [[float(row["mean"]), float(row["sd"])] for row in csv.DictReader(file)]
    return json.loads((folder / f"{data}.data.json").read_text()), np.array(summary[:count]).T


def sblrc() -> tuple[dict[str, Any], np.ndarray]:
    """The arguments of `calibrate`, and Stan's answer."""
    data, stan = _posteriordb("sblrc", "blr", 5)
    design = torch.tensor(data["X"], dtype=torch.float64)
    return {
        "model": {"kind": "torch", "function": lambda beta: beta @ design.T},
        "prior": {"mean": np.zeros(5), "sd": 10},
        "data": {"observations": data["y"], "noise_sd": "estimate"},
    }, stan


def _log_pelts(named: dict[str, Tensor]) -> Tensor:
    """`[member, 21 years × 2 species]`, by RK4 on the logarithms."""
    birth, predation, death, growth = named["theta"].numpy().T
    state, step = np.log(named["start"].numpy().T), 0.125

    def slope(z: np.ndarray) -> np.ndarray:
        return np.stack([birth - predation * np.exp(z[1]), growth * np.exp(z[0]) - death])

    years = [state]
    with np.errstate(all="ignore"):
        for count in range(1, 161):
            a = slope(state)
            b = slope(state + step / 2 * a)
            c = slope(state + step / 2 * b)
            state = state + step / 6 * (a + 2 * (b + c) + slope(state + step * c))
            years += [state] * (count % 8 == 0)
    return torch.from_numpy(np.concatenate(years).T)


def lynx_hare() -> tuple[dict[str, Any], np.ndarray]:
    data, stan = _posteriordb("hudson_lynx_hare", "lotka_volterra", 6)
    theta = {"mean": [1, 0.05, 1, 0.05], "sd": [0.5, 0.05, 0.5, 0.05], "lower": 0}
    start = {"mean": 10 * np.e**0.5, "sd": 10 * (np.e**2 - np.e) ** 0.5, "size": 2}
    pelts = np.log([data["y_init"], *data["y"]]).ravel()
    return {
        "model": {"kind": "torch", "function": _log_pelts},
        "prior": {"parameters": {"theta": theta, "start": start | {"distribution": "lognormal"}}},
        "data": {"observations": pelts, "noise_sd": "estimate"},
    }, stan


class _Pelts(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.theta, self.start = (torch.nn.Parameter(torch.ones(size)) for size in (4, 2))

    def forward(self, t: Tensor, animals: Tensor) -> Tensor:
        (birth, predation, death, growth), (hares, lynxes) = self.theta, animals
        return animals * torch.stack([birth - predation * lynxes, growth * hares - death])


def lynx_hare_path() -> tuple[dict[str, Any], np.ndarray]:
    """The same as a tendency with `times`."""
    tables, stan = lynx_hare()
    model = {"kind": "dynamics", "tendency": _Pelts(), "observables": torch.log, "size": 2}
    model |= {"dt": 0.125, "times": list(range(21))}
    return tables | {"model": model, "initial_state": {"from_module": "start"}}, stan
