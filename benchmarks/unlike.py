"""The emulator on made-up ensembles whose outputs each follow a few of many parameters.

    python benchmarks/unlike.py [SEED...]

Its rival is a plain Gaussian process for each output, with a Matérn 5/2 kernel, a length for each
parameter and a nugget, whose marginal likelihood L-BFGS maximises. R² is the mean over the outputs.
"""

import sys
import time
from collections.abc import Callable

import numpy as np
import torch
from scipy.stats import qmc

import torchrace

SHAPES = [(45, 210, 21), (45, 300, 36), (20, 120, 12)]
"""The seeds take turns at these numbers of parameters, runs and outputs."""
CURVES = [lambda x: x, np.square, lambda x: np.tanh(3 * x), np.exp, lambda x: np.sin(2 * x)]


def made_up(inputs: int, outputs: int, rng: np.random.Generator) -> Callable[..., np.ndarray]:
    """Each output has three to six strong inputs, a trace of all the others, and weather."""
    popular = rng.dirichlet(np.full(inputs, 0.7))
    traces = 0.04 * rng.normal(size=(inputs, outputs))
    weather, units = rng.uniform(0.05, 0.5, outputs), 10 ** rng.uniform(-3, 3, outputs)
    strong = [rng.choice(inputs, rng.integers(3, 7), False, popular) for _ in range(outputs)]
    curves, sizes = rng.integers(5, size=(outputs, 6)), rng.normal(size=(outputs, 7))

    def model(x: np.ndarray) -> np.ndarray:
        y = x @ traces + weather * rng.normal(size=(len(x), outputs))
        for j, used in enumerate(strong):
            y[:, j] += sum(sizes[j, k] * CURVES[curves[j, k]](x[:, i]) for k, i in enumerate(used))
            y[:, j] += sizes[j, 6] * x[:, used[0]] * x[:, used[1]]
        y[:, ::3] = np.exp(0.5 * y[:, ::3])
        return y * units

    return model


def plain_process(x: torch.Tensor, y: torch.Tensor, new: torch.Tensor) -> torch.Tensor:
    logs = torch.tensor([1.5] * x.shape[1] + [0, -2], dtype=x.dtype, requires_grad=True)
    standard = ((y - y.mean()) / y.std())[:, None]

    def kernel(a: torch.Tensor) -> torch.Tensor:
        lengths = logs[:-2].clamp(-3, 7).exp()
        d = 5**0.5 * torch.cdist(a / lengths, x / lengths).clamp_min(1e-6)
        return logs[-2].clamp(-5, 7).exp() * (1 + d + d * d / 3) * (-d).exp()

    def root() -> torch.Tensor:
        return torch.linalg.cholesky(kernel(x) + logs[-1].clamp(-9, 2).exp() * torch.eye(len(x)))

    def loss() -> torch.Tensor:
        optimiser.zero_grad()
        solved = torch.linalg.solve_triangular(factor := root(), standard, upper=False)
        (value := solved.square().sum() / 2 + factor.diagonal().log().sum()).backward()
        return value.detach()

    optimiser = torch.optim.LBFGS([logs], max_iter=50, line_search_fn="strong_wolfe")
    optimiser.step(loss)
    return (
        y.mean() + y.std() * (kernel(new) @ torch.cholesky_solve(standard, root()))[:, 0].detach()
    )


def compare(seed: int, rival: bool = True) -> str:
    (inputs, runs, outputs), rng = SHAPES[seed % len(SHAPES)], np.random.default_rng(seed)
    x = 2 * qmc.LatinHypercube(inputs, seed=seed).random(runs) - 1
    new, model = rng.uniform(-1, 1, (2000, inputs)), made_up(inputs, outputs, rng)
    y, real, start = model(x), model(new), time.perf_counter()
    emulator = torchrace.emulate({"parameters": x, "outputs": y})
    seconds, (low, high) = time.perf_counter() - start, map(np.asarray, emulator.interval(new))
    found = [emulator(new).numpy()]
    if rival:
        x, new = torch.tensor(x), torch.tensor(new)
        found.append(np.column_stack([plain_process(x, each, new) for each in torch.tensor(y.T)]))
    skills = " | ".join(
        f"{np.mean(1 - ((f - real) ** 2).mean(0) / real.var(0)):.3f}" for f in found
    )
    held, stated = np.mean((low < real) & (real < high)), float(emulator.skill.mean())
    sizes = f"{inputs} × {runs} × {outputs}"
    return f"| {seed} | {sizes} | {skills} | {stated:.3f} | {100 * held:.0f} % | {seconds:.0f} s |"


if __name__ == "__main__":
    print("| Seed | Parameters × runs × outputs | R² | Plain process | Stated | Held | Time |")
    for number in map(int, sys.argv[1:] or range(20, 24)):
        print(compare(number), flush=True)
