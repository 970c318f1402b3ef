"""A bucket model with snow on real rivers, beside differential evolution.

    python benchmarks/rivers.py [RIVER...]

It has eleven parameters, of which four are thresholds. The data have no temperature, so a seasonal
cycle with weather is made up for it. Both methods run the model in the same kernel.
"""

import sys
import time
from typing import Any

import numpy as np
import public
import torch
from scipy.optimize import differential_evolution
from scipy.signal import lfilter
from torch import Tensor, nn

import torchrace

WARM, END = 365, 3652
SERIES = "rain", "evaporation", "flow"
RANGES = {
    "freezing": (-3, 3),
    "melting": (-3, 3),
    "melt_rate": (0.5, 8),
    "capacity": (50, 800),
    "shape": (0.5, 6),
    "wilting": (0.3, 1),
    "spill": (0, 80),
    "flood": (0.05, 0.6),
    "quick": (0.01, 0.4),
    "seepage": (0, 6),
    "slow": (0.001, 0.15),
}


class Buckets(nn.Module):
    """A day of a model like HBV. The state is snow, soil, two stores, and the flow."""

    def __init__(self, **series: np.ndarray) -> None:
        super().__init__()
        for name, ends in RANGES.items():
            self.register_parameter(name, nn.Parameter(torch.tensor(np.mean(ends))))
        for name, values in series.items():
            self.register_buffer(name, torch.tensor(values))

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        day, (snow, soil, upper, lower, _) = t.round().long(), x.unbind(-1)
        rain, warmth = self.rain[day], self.temperature[day]
        fallen = torch.where(warmth < self.freezing, rain, 0)
        melted = (self.melt_rate * (warmth - self.melting).relu()).minimum(snow + fallen)
        water = rain - fallen + melted
        passed = water * (soil / self.capacity).clamp(1e-9, 1) ** self.shape
        soil = soil + water - passed
        soil = soil - self.evaporation[day] * (soil / (self.wilting * self.capacity)).clamp(max=1)
        seeped = self.seepage.minimum(upper + passed)
        upper, lower = upper + passed - seeped, lower + seeped
        fast = self.flood * (upper - self.spill).relu() + self.quick * upper
        base = self.slow * lower
        return torch.stack(
            [snow + fallen - melted, soil, upper - fast, lower - base, fast + base], -1
        )


def tables(river: int) -> dict[str, Any]:
    data = np.load(public.PROBLEMS / "many/catchments.npz")
    rain, evaporation, flow = (data[k][river, :END].astype(float) for k in SERIES)
    weather = lfilter([2.0], [1, -0.8], np.random.default_rng(river).normal(size=END))
    temperature = 6 - 9 * np.cos(2 * np.pi * (np.arange(END) - 15) / 365.25) + weather
    step = Buckets(rain=rain, evaporation=evaporation, temperature=temperature)
    model = {"kind": "dynamics", "step": step, "size": 5, "dt": 1, "observables": lambda x: x[4]}
    return {
        "model": model | {"times": np.arange(WARM, END) + 1.0},
        "initial_state": {"mean": [0, 100, 10, 30, 0]},
        "prior": {"parameters": {k: {"lower": a, "upper": b} for k, (a, b) in RANGES.items()}},
        "data": {"observations": flow[WARM:], "noise_sd": "estimate"},
    }


def compare(river: int) -> str:
    problem = torchrace.load_problem(**(given := tables(river)))
    seen = problem.observations.numpy()

    def loss(values: np.ndarray) -> np.ndarray:
        """One less the Nash-Sutcliffe efficiency of `[parameter, member]` values."""
        rows = torch.tensor(values.T).reshape(-1, len(RANGES))
        flows = problem.run_at(rows, problem.model.draw(len(rows), torch.Generator(), rows.device))
        return np.nanmean((flows.numpy() - seen) ** 2, 1) / np.nanvar(seen)

    loss(np.mean(list(RANGES.values()), 1))  # This compiles the kernel.
    began = time.perf_counter()
    options = {"vectorized": True, "updating": "deferred", "polish": False, "seed": 0}
    peer = differential_evolution(loss, list(RANGES.values()), **options)
    between = time.perf_counter()
    result = torchrace.calibrate(**given, out=False)
    seconds = time.perf_counter() - between
    ours = 1 - loss(np.array(list(result.parameters.values())))[0]
    cells = f"{1 - peer.fun:.3f} | {ours:.3f} | {between - began:.1f} | {seconds:.1f}"
    return f"| {river} | {cells} | {result.total_runs:,} | {', '.join(result.flags)} |"


if __name__ == "__main__":
    for number in [int(word) for word in sys.argv[1:]] or range(10):
        print(compare(number), flush=True)
