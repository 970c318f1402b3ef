"""Users' tendencies on generated kernels, over eager torch and beside JAX: `dynamics.py [NAME...]`.

Five come from `../shared/problems/tendencies.py`. The others were not used in the design.
"""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import equations
import public
import torch
from measure import in_new_process
from torch import Tensor, nn

from torchrace.study.speed import shortest_time

STEPS, SECONDS = 1000, 0.5


class Kuramoto(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.rates = nn.Parameter(torch.linspace(-1, 1, 16))

    def forward(self, phases: Tensor) -> Tensor:
        return self.rates + (phases - phases[:, None]).sin().mean(1)


class Brusselator(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.constants = nn.Parameter(torch.tensor([1.0, 3.0, 0.5]))

    def forward(self, state: Tensor) -> Tensor:
        fields, (a, b, diffusion) = state.view(2, 48), self.constants
        slope = torch.zeros_like(fields)
        slope[:, 1:-1] = diffusion * fields.diff(n=2)
        reaction = fields[0] ** 2 * fields[1] - b * fields[0]
        return (slope + torch.stack([a + reaction - fields[0], -reaction])).flatten()


class ConvolvedClosure(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        layer = partial(nn.Conv1d, kernel_size=3, padding=1, padding_mode="circular")
        self.network = nn.Sequential(layer(1, 8), nn.ReLU(), layer(8, 1))

    def forward(self, x: Tensor) -> Tensor:
        return (x.roll(-1) - x.roll(2)) * x.roll(1) - x + 8 - self.network(x[None])[0]


OWN = {
    "kuramoto": (Kuramoto, 16, 0.01),
    "brusselator": (Brusselator, 96, 0.01),
    "conv_closure": (ConvolvedClosure, 40, 0.01),
}


def jax_slope(name: str) -> Callable[..., Any]:
    """The same tendency, of a list of one member's parameters and its state."""
    import jax.numpy as jnp

    def advection(x: Any) -> Any:
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x

    def lorenz63(p: Any, z: Any) -> Any:
        (sigma, rho, beta), (x, y, z) = p[0], z
        return jnp.stack([sigma * (y - x), x * (rho - z) - y, x * y - beta * z])

    def closure(p: Any, x: Any) -> Any:
        hidden = x[:, None] / 5
        for weight, bias in zip(p[:-2:2], p[1:-2:2], strict=True):
            hidden = jnp.tanh(hidden @ weight.T + bias)
        return advection(x) + 10 - (hidden @ p[-2].T + p[-1])[:, 0]

    def two_scale(p: Any, z: Any) -> Any:
        x, y = z[:8], z[8:]
        fast = 100 * jnp.roll(y, -1) * (jnp.roll(y, 1) - jnp.roll(y, -2)) - 10 * y + x.repeat(8)
        return jnp.concatenate([advection(x) + p[0] - y.reshape(8, 8).sum(1), fast])

    def brusselator(p: Any, z: Any) -> Any:
        (a, b, diffusion), fields = p[0], z.reshape(2, 48)
        reaction = fields[0] ** 2 * fields[1] - b * fields[0]
        spread = jnp.pad(diffusion * jnp.diff(fields, 2), ((0, 0), (1, 1)))
        return (spread + jnp.stack([a + reaction - fields[0], -reaction])).ravel()

    def convolved(weight: Any, bias: Any, x: Any) -> Any:
        taps = jnp.stack([jnp.roll(x, shift, -1) for shift in (1, 0, -1)], 1)
        return jnp.einsum("oik,ikn->on", weight, taps) + bias[:, None]

    def conv_closure(p: Any, x: Any) -> Any:
        return advection(x) + 8 - convolved(*p[2:], jnp.maximum(convolved(*p[:2], x[None]), 0))[0]

    others = {
        "lorenz96": lambda p, x: advection(x) + p[0],
        "deep_closure": closure,
        "kuramoto": lambda p, z: p[0] + jnp.sin(z - z[:, None]).mean(1),
    }
    return (locals() | others)[name]


def jax_seconds(name: str, module: nn.Module, states: Tensor, dt: float, steps: int) -> float:
    """For each step of a jitted `vmap` of a `scan`, without the moments."""
    import jax

    slope = jax_slope(name)

    def run(p: Any, z: Any) -> Any:
        def step(z: Any, _: None) -> Any:
            a = slope(p, z)
            b = slope(p, z + dt / 2 * a)
            c = slope(p, z + dt / 2 * b)
            return z + dt / 6 * (a + 2 * (b + c) + slope(p, z + dt * c)), None

        return jax.lax.scan(step, z, length=steps)[0]

    weights = [p.detach().expand(len(states), *p.shape).numpy() for p in module.parameters()]
    jitted, inputs = jax.jit(jax.vmap(run)), jax.device_put((weights, states.numpy()))
    return shortest_time(lambda: jax.block_until_ready(jitted(*inputs)), SECONDS) / steps


def first_result(name: str, cache: str) -> float:
    """Seconds in a new process that has imported torch."""
    os.environ["TORCHRACE_CACHE"] = cache
    shared = public.shared_module("tendencies")
    make, size, dt = (shared.CASES | OWN)[name]
    began = time.perf_counter()
    problem = shared.problem_of(make(), size, dt, STEPS, {"mean": 0, "sd": 0.1})
    problem.forward(problem.prior.mean.repeat(32, 1))
    return time.perf_counter() - began


def measure(name: str) -> str:
    shared = public.shared_module("tendencies")
    make, size, dt = (shared.CASES | OWN)[name]
    torch.manual_seed(0)
    module, steps, cells = make(), STEPS // (10 if name == "deep_closure" else 1), []
    problem = shared.problem_of(module, size, dt, steps, {"mean": 0, "sd": 0.1})
    for batch in (1024, 32):
        members, states = problem.prior.mean.repeat(batch, 1), 0.1 * torch.randn(batch, size)
        eager = (
            shortest_time(partial(shared.eager, module, members.float(), states, dt, 5), SECONDS)
            / 5
        )
        ours = shortest_time(partial(problem.forward, members), SECONDS) / steps
        by_jax = jax_seconds(name, module, states, dt, steps // 10)
        cells.append(f"{eager / ours:,.0f} ({by_jax / ours:.1f})")
    with tempfile.TemporaryDirectory() as cache:
        cells += [f"{in_new_process(first_result, name, cache)[0]:.1f} s" for _ in range(2)]
    return f"| `{name}` | {' | '.join(cells)} |"


def jax_run(case: equations.Case, batch: int) -> Callable[[], Any]:
    """A jitted `vmap` of a `scan` that keeps the path, or the two sums."""
    import jax
    import jax.numpy as jnp

    def run(p: Any, key: Any) -> Any:
        def step(x: Any, index: Any) -> Any:
            if not case.discrete:
                return equations.rk4(
                    lambda t, x: case.rule(jnp, p, t, x, None), index * case.dt, x, case.dt
                )
            noise = None if case.every else jax.random.normal(jax.random.fold_in(key, index), (40,))
            return case.rule(jnp, p, None, x, noise)

        def leg(x: Any, indices: Any) -> Any:
            return (jax.lax.scan(lambda x, index: (step(x, index), None), x, indices)[0],) * 2

        def summed(carry: Any, index: Any) -> Any:
            return (x := step(carry[0], index), carry[1] + x, carry[2] + x * x), None

        start, indices = jnp.asarray(case.start), jnp.arange(case.steps)
        if case.every:
            return jax.lax.scan(leg, start, indices.reshape(-1, case.every))[1]
        return jax.lax.scan(summed, (start, start, start**2), indices)[0]

    weights = [p.detach().expand(batch, *p.shape).numpy() for p in case.module().parameters()]
    jitted, inputs = (
        jax.jit(jax.vmap(run)),
        jax.device_put((weights, jax.random.split(jax.random.key(0), batch))),
    )
    return lambda: jax.block_until_ready(jitted(*inputs))


def eager_step(case: equations.Case, batch: int) -> Callable[[], Any]:
    module, states = (
        case.module(),
        torch.tensor(case.start).float().expand(batch, *case.start.shape),
    )
    values = {k: p.detach().expand(batch, *p.shape).clone() for k, p in module.named_parameters()}

    def rule(own: Any, t: Tensor, x: Tensor) -> Tensor:
        return torch.func.functional_call(
            module, own, (t, x) if case.make is equations.Epidemic else (x,)
        )

    slope, now = (
        partial(torch.vmap(rule, (0, None, 0), randomness="different"), values),
        torch.zeros(()),
    )
    return (
        partial(slope, now, states)
        if case.discrete
        else partial(equations.rk4, slope, now, states, case.dt)
    )


def measure_equation(name: str) -> str:
    case, cells = equations.CASES[name], []
    problem = case.problem()
    for batch in (case.many, 32):
        runs = partial(problem.forward, problem.prior.mean.repeat(batch, 1)), jax_run(case, batch)
        ours, by_jax, eager = (
            shortest_time(run, SECONDS) for run in (*runs, eager_step(case, batch))
        )
        cells.append(f"{eager * case.steps / ours:,.0f} ({by_jax / ours:.1f})")
    return f"| `{name}` | {' | '.join(cells)} | {case.error():.0e} |"


if __name__ == "__main__":
    print("Over eager (JAX) at 1,024 and 32; cold, warm")
    for name in [*public.shared_module("tendencies").CASES, *OWN]:
        if name in sys.argv or not sys.argv[1:]:
            print(measure(name), flush=True)
    print("Ours over eager torch and over JAX, at many members and at 32; the error")
    for name in equations.CASES:
        if name in sys.argv or not sys.argv[1:]:
            print(measure_equation(name), flush=True)
