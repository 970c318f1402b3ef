"""Many exponential decays, each with thirty values at times of its own, and ways to fit them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchrace

RANGES = {"size": (0.1, 6.0), "rate": (0.1, 4.0), "level": (-1.0, 1.0)}
START = [2.5, 2.0, 0.0]
TIMES, NOISE_SD = np.linspace(0, 5, 30), 0.05
STEPS = 12  # of the plain fits, which is about what the slowest cases need


class Decay(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        for name, value in zip(RANGES, START, strict=True):
            setattr(self, name, nn.Parameter(torch.tensor(value, dtype=torch.float64)))
        self.register_buffer("times", torch.tensor(TIMES))

    def forward(self) -> Tensor:
        return self.level + self.size * (-self.rate * self.times).exp()


def made_up(count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The `[case, 30]` times and values."""
    rng = np.random.default_rng(seed)
    size, rate, level = rng.uniform(
        [[[1]], [[0.4]], [[-0.5]]], [[[4]], [[2.5]], [[0.5]]], (3, count, 1)
    )
    times = rng.uniform(0.8, 1.2, (count, 1)) * TIMES
    return times, rng.normal(level + size * np.exp(-rate * times), NOISE_SD)


def calibrated(times: np.ndarray, values: np.ndarray, device: str = "cpu") -> Any:
    prior = {name: {"lower": low, "upper": high} for name, (low, high) in RANGES.items()}
    return torchrace.calibrate(
        model=Decay(),
        prior={"parameters": prior},
        data={"observations": values, "noise_sd": NOISE_SD},
        cases={"inputs": {"times": times}},
        device=device,
        out=False,
    )


def plain_step(xp: Any, u: Any, damping: Any, times: Any, values: Any) -> tuple[Any, Any]:
    """One of Levenberg-Marquardt for all cases, in torch or JAX, with the Jacobian written out."""

    def misfit(u: Any) -> Any:
        return u[:, :1] * xp.exp(-u[:, 1:2] * times) + u[:, 2:] - values

    def dot(a: Any, b: Any) -> Any:
        return (a * b).sum(-1)

    fading, before = xp.exp(-u[:, 1:2] * times), misfit(u)
    columns = fading, -u[:, :1] * times * fading, xp.ones_like(fading)
    # The normal equations are solved by Cramer's rule, which a compiler can fuse.
    a, b, c = (
        xp.stack([dot(row, each) * (1 + damping * (row is each)) for each in columns], 1)
        for row in columns
    )
    inverse = xp.linalg.cross(b, c), xp.linalg.cross(c, a), xp.linalg.cross(a, b)
    change = sum(
        dot(each, before)[:, None] * row for each, row in zip(columns, inverse, strict=True)
    )
    tried = u - change / dot(a, inverse[0])[:, None]
    better = dot(misfit(tried), misfit(tried)) < dot(before, before)
    return xp.where(better[:, None], tried, u), xp.where(better, damping / 5, damping * 10)


def plain_fit(step: Any, times: Any, values: Any) -> Any:
    """The `[case, 3]` best fits by `plain_step` with its library given. Nothing is checked."""
    u, damping = 0 * times[:, :3], 0.01 + 0 * times[:, 0]
    u = u + (u.new_tensor(START) if isinstance(u, Tensor) else np.array(START))
    for _ in range(STEPS):
        u, damping = step(u, damping, times, values)
    return u
