"""Four models with time, noise or fields: each in torch, in JAX, and by an independent solver."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor, nn

import torchrace
from torchrace import Problem

SOLVER = {"rtol": 1e-9, "atol": 1e-12}


def seir(xp: Any, rates: Any, t: Any, state: Any) -> Any:
    """Shares of susceptible, exposed and infectious people; time is in days."""
    (contact, season, onset, recovery), (s, e, i), birth = rates, state, 1 / 18_250
    infected = contact * (1 + season * xp.cos(2 * math.pi * t / 365)) * s * i
    flows = (
        birth * (1 - s) - infected,
        infected - (onset + birth) * e,
        onset * e - (recovery + birth) * i,
    )
    return xp.stack(flows)


class Epidemic(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.rates = nn.Parameter(torch.tensor([3.4, 0.08, 0.125, 0.2]))

    def forward(self, t: Tensor, state: Tensor) -> Tensor:
        return seir(torch, self.rates, t, state)


def rk4(slope: Callable[[Any, Any], Any], t: Any, x: Any, dt: float) -> Any:
    a = slope(t, x)
    b = slope(t + dt / 2, x + dt / 2 * a)
    c = slope(t + dt / 2, x + dt / 2 * b)
    return x + dt / 6 * (a + 2 * (b + c) + slope(t + dt, x + dt * c))


def wilks(xp: Any, closure: Any, state: Any, noise: Any) -> Any:
    """A cubic closure plus red noise, which is held over a step (Wilks 2005)."""
    (b0, b1, b2, b3, memory, sd), (x, red) = closure, state

    def slope(_: Any, x: Any) -> Any:
        advection = (xp.roll(x, -1) - xp.roll(x, 2)) * xp.roll(x, 1)
        return advection - x + 20 - (b0 + x * (b1 + x * (b2 + x * b3))) - red

    return xp.stack([rk4(slope, 0, x, 0.005), memory * red + sd * xp.sqrt(1 - memory**2) * noise])


class StochasticLorenz(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.closure = nn.Parameter(torch.tensor([0.34, 1.3, -0.014, -0.0024, 0.9, 2.0]))

    def forward(self, state: Tensor) -> Tensor:
        return wilks(torch, self.closure, state, torch.randn(40))


WAVES = 2 * np.pi / 60 * np.arange(65)  # of 128 points on a length of 60


def exponential_step(xp: Any, k: Any, viscosities: Any, u: Any, dt: float = 0.02) -> Any:
    """u_t = -u u_x - a u_xx - b u_xxxx, by Heun's method with an integrating factor."""
    decay = xp.exp(dt * (viscosities[0] * k**2 - viscosities[1] * k**4))
    v, first = xp.fft.rfft(u), -0.5j * dt * k * xp.fft.rfft(u * u)
    second = -0.5j * dt * k * xp.fft.rfft(xp.fft.irfft(decay * (v + first)) ** 2)
    return xp.fft.irfft(decay * (v + first / 2) + second / 2)


class Sivashinsky(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.viscosities = nn.Parameter(torch.ones(2))
        self.register_buffer("k", torch.tensor(WAVES, dtype=torch.float32))

    def forward(self, u: Tensor) -> Tensor:
        return exponential_step(torch, self.k, self.viscosities, u)


def allen_cahn(xp: Any, diffusion: Any, u: Any, closure: Any) -> Any:
    around = sum(xp.roll(u, shift, axis) for shift in (-1, 1) for axis in (0, 1))
    return diffusion * (around - 4 * u) + u - u**3 + closure


class Reaction(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        layer = partial(nn.Conv2d, kernel_size=3, padding=1, padding_mode="circular")
        self.diffusion = nn.Parameter(torch.tensor(1.0))
        self.closure = nn.Sequential(layer(1, 8), nn.Tanh(), layer(8, 1))

    def forward(self, u: Tensor) -> Tensor:
        return allen_cahn(torch, self.diffusion, u, self.closure(u[None])[0])


def convolved(xp: Any, weight: Any, bias: Any, fields: Any) -> Any:
    if xp is not np:
        from jax import lax

        padded = xp.pad(fields, ((0, 0), (1, 1), (1, 1)), "wrap")
        return lax.conv(padded[None], weight, (1, 1), "VALID")[0] + bias[:, None, None]
    taps = ((y, x, xp.roll(fields, (1 - y, 1 - x), (1, 2))) for y in range(3) for x in range(3))
    return (
        sum((weight[:, :, y, x, None, None] * tap).sum(1) for y, x, tap in taps)
        + bias[:, None, None]
    )


def reaction(xp: Any, p: Any, t: Any, u: Any) -> Any:
    hidden = xp.tanh(convolved(xp, p[1], p[2], u[None]))
    return allen_cahn(xp, p[0], u, convolved(xp, p[3], p[4], hidden)[0])


@dataclass
class Case:
    make: type[nn.Module]
    start: np.ndarray
    dt: float
    steps: int
    every: int  # steps between observations of a path; none for time averages
    rule: Callable[..., Any]  # of an array library, the parameters, the time, the state, the noise
    discrete: bool = False
    many: int = 1024

    def module(self) -> nn.Module:
        torch.manual_seed(0)
        return self.make()

    def problem(self, **keys: Any) -> Problem:
        model = {"kind": "dynamics", "step" if self.discrete else "tendency": self.module()}
        model |= {"size": list(self.start.shape), "dt": self.dt}
        timing: dict[str, Any] = {"spinup": 0, "window": self.steps * self.dt}
        if self.every:
            timing = {"times": self.dt * np.arange(self.every, self.steps + 1, self.every)}
        timing |= keys
        rows = len(timing["times"]) if self.every else 2
        return torchrace.load_problem(
            model=model | timing,
            initial_state={"mean": self.start, "sd": 0},
            prior={"sd": 1},
            data={"observations": np.zeros(rows * self.start.size), "noise_sd": 1},
        )

    def error(self) -> float:
        """Of the outputs, against SciPy or a closed form, over their size."""
        problem = self.problem()
        p = [own.detach().double().numpy() for own in self.module().parameters()]
        if self.make is StochasticLorenz:  # the red noise starts at zero, and has its sd soon
            outputs = problem.forward(
                problem.prior.mean.repeat(64, 1), torch.Generator().manual_seed(0)
            )
            mean, sd = outputs.view(-1, 2, 2, 40)[:, :, 1].unbind(1)
            return abs(float((sd**2 + mean**2).mean().sqrt()) / p[0][-1] - 1)
        found = problem.forward(problem.prior.mean).numpy().reshape(-1, self.start.size)[:4]
        times = self.dt * self.every * np.arange(1, len(found) + 1)

        def slope(t: float, u: np.ndarray) -> np.ndarray:
            if self.make is Sivashinsky:
                linear = (WAVES**2 - WAVES**4) * np.fft.rfft(u)
                return np.fft.irfft(linear - 0.5j * WAVES * np.fft.rfft(u * u))
            return self.rule(np, p, t, u.reshape(self.start.shape), None).ravel()

        exact = solve_ivp(slope, (0, times[-1]), self.start.ravel(), t_eval=times, **SOLVER).y.T
        return float(np.abs(found - exact).max() / np.abs(exact).max())


_RANDOM, _RING = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 128, endpoint=False)
CASES = {
    "epidemic": Case(
        Epidemic, np.array([0.06, 1e-3, 1e-3]), 0.5, 1456, 14,
        lambda xp, p, t, x, _: seir(xp, p[0], t, x),
    ),
    "stochastic_l96": Case(
        StochasticLorenz, _RANDOM.normal(size=(2, 40)) * [[5], [0]], 0.005, 1000, 0,
        lambda xp, p, t, x, noise: wilks(xp, p[0], x, noise), discrete=True,
    ),
    "sivashinsky": Case(
        Sivashinsky, np.cos(2 * _RING) * (1 + np.sin(_RING)), 0.02, 400, 50,
        lambda xp, p, t, u, _: exponential_step(xp, xp.asarray(WAVES), p[0], u), discrete=True,
    ),
    "reaction_64x64": Case(
        Reaction, 0.3 * _RANDOM.normal(size=(64, 64)), 0.05, 8, 2,
        lambda xp, p, t, u, _: reaction(xp, p, t, u), many=128,
    ),
}  # fmt: skip
