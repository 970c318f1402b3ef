"""What ask and tell costs in memory and on disk: `python benchmarks/ask_tell.py`."""

import tempfile
import time

import numpy as np
import torch

import torchrace

UNKNOWNS, DATA = 10, 40
MIXING = torch.randn(UNKNOWNS, DATA, generator=torch.Generator().manual_seed(0)).double()


def simulate(u: torch.Tensor) -> torch.Tensor:
    return (u @ MIXING / 2).sinh()


def milliseconds_a_round(method: str, noise: float, out: str | bool) -> list[float]:
    campaign = torchrace.Campaign.start(
        prior={"mean": np.zeros(UNKNOWNS), "sd": 0.5},
        data={"observations": simulate(torch.full((UNKNOWNS,), 0.4).double()), "noise_sd": 0.05},
        calibrate={"method": method, "max_iterations": 30},
        report={"figures": False},
        out=out,
    )
    times = []
    while (began := time.perf_counter()) and (batch := campaign.ask()):
        outputs = simulate(batch.tensors["u"])
        campaign.tell(batch, outputs + noise * torch.randn_like(outputs))
        times.append(1000 * (time.perf_counter() - began))
    return times


if __name__ == "__main__":
    torch.manual_seed(0)
    for method, noise in (("auto", 0), ("auto", 0.03), ("etki", 0)):
        held = np.concatenate([milliseconds_a_round(method, noise, False) for _ in range(6)][1:])
        with tempfile.TemporaryDirectory() as folder:
            saved = np.median(milliseconds_a_round(method, noise, folder))
        print(
            f"{method}, noise {noise}: median {np.median(held):.1f} ms, mean {held.mean():.1f}; "
            f"{saved / np.median(held):.0f} times as long on disk"
        )
