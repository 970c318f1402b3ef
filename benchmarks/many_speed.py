"""The speed of cases: `python benchmarks/many_speed.py [module] [ode] [million]`.

torchrace's time has its checks and its error bars. The others only find the best fit: a loop over
SciPy's `least_squares`, JAX's `vmap` over optimistix, and twelve batched steps in plain torch.
"""

import logging
import resource
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import decays
import numpy as np
import torch
from many_cases import Gut
from scipy import integrate, optimize

import torchrace

CURVES, PATHS, IN_A_LOOP = 100_000, 20_000, 200
TIMES, STEP = np.array([0.3, 0.7, 1.5, 3, 6, 10, 16, 24]), 0.1


def each(job: Callable[[], Any], count: int) -> tuple[Any, float]:
    """The result, and the microseconds for a case in the best of three calls after the first."""
    found, seconds = job(), []
    for _ in range(3):
        start = time.perf_counter()
        job()
        seconds.append(time.perf_counter() - start)
    return found, 1e6 * min(seconds) / count


def by_jax(misfit: Any, start: Any, *arguments: Any) -> Callable[[], Any]:
    """It goes through blocks, which is quicker than all cases at once."""
    import jax
    import optimistix

    jax.config.update("jax_enable_x64", True)
    solver = optimistix.LevenbergMarquardt(rtol=1e-4, atol=1e-4)

    def one(given: Any) -> Any:
        first = jax.numpy.asarray(start)
        return optimistix.least_squares(misfit, solver, first, given, throw=False).value

    solve = jax.jit(lambda given: jax.lax.map(one, given, batch_size=1000))
    return lambda: np.asarray(solve(arguments))


def report(name: str, ours: Any, names: Any, rivals: dict[str, tuple[Any, int]]) -> None:
    result, time_each = each(*ours)
    best, sd = (
        np.column_stack([part[k] for k in names])
        for part in (result.parameters, result.posterior.sd)
    )
    print(f"{name}: torchrace {time_each:.1f} µs a case", flush=True)
    for rival, (job, count) in rivals.items():
        found, theirs = each(job, count)
        agree = (np.abs(found - best[:count]) < sd[:count] / 2).all(1).mean()
        ratio = f"{theirs / time_each:.3g} times as long"
        print(f"  {rival}: {theirs:.1f} µs, {ratio}; {agree:.1%} agree", flush=True)


def module() -> None:
    import jax.numpy as jnp

    (x, y), start = decays.made_up(CURVES), decays.START

    def misfit(u: Any, given: Any, library: Any = jnp) -> Any:
        return u[0] * library.exp(-u[1] * given[0]) + u[2] - given[1]

    def in_torch() -> Any:
        """Blocks stay in the cache."""
        blocks = zip(*(torch.from_numpy(each).split(2000) for each in (x, y)), strict=True)
        step = partial(decays.plain_step, torch)
        return torch.cat([decays.plain_fit(step, *block) for block in blocks]).numpy()

    def loop() -> Any:
        cases = zip(x[:IN_A_LOOP], y, strict=False)
        return np.array([optimize.least_squares(misfit, start, args=(c, np)).x for c in cases])

    rivals = {"SciPy": (loop, IN_A_LOOP), "JAX": (by_jax(misfit, start, x, y), CURVES)}
    rivals["plain torch"] = in_torch, CURVES
    report("module", (lambda: decays.calibrated(x, y), CURVES), decays.RANGES, rivals)


def ode() -> None:
    import diffrax
    import jax.numpy as jnp

    rng, start = np.random.default_rng(0), [1.5, 0.2]
    uptake, loss = rng.lognormal([[[0.4]], [[-1.6]]], 0.3, (2, PATHS, 1))
    dose = rng.uniform(5, 10, PATHS)
    y = dose[:, None] * uptake * (np.exp(-loss * TIMES) - np.exp(-uptake * TIMES)) / (uptake - loss)
    y += rng.normal(0, 0.1, y.shape)
    model = {"kind": "dynamics", "tendency": Gut(), "size": 2, "dt": STEP, "times": TIMES}
    prior = {
        "uptake": {"mean": 1.5, "sd": 1.5, "lower": 0},
        "loss": {"mean": 0.2, "sd": 0.2, "lower": 0},
    }
    tables = {"model": model | {"observables": lambda x: x[1]}, "prior": {"parameters": prior}}
    tables |= {"data": {"observations": y, "noise_sd": 0.1}, "cases": {"inputs": {"dose": dose}}}

    def slope(t: Any, x: Any, u: Any, library: Any = jnp) -> Any:
        return library.array([-u[0] * x[0], u[0] * x[0] - u[1] * x[1]])

    def in_jax(u: Any, given: Any) -> Any:
        options = {
            "saveat": diffrax.SaveAt(ts=TIMES),
            "adjoint": diffrax.ForwardMode(),
            "throw": False,
        }
        options["stepsize_controller"] = diffrax.PIDController(rtol=1e-5, atol=1e-6)
        problem = diffrax.ODETerm(slope), diffrax.Tsit5(), 0, TIMES[-1], STEP
        return (
            diffrax.diffeqsolve(*problem, jnp.array([given[0], 0]), u, **options).ys[:, 1]
            - given[1]
        )

    def in_scipy(u: Any, case: int) -> Any:
        path = integrate.odeint(slope, [dose[case], 0], np.r_[0, TIMES], (u, np), tfirst=True)
        return path[1:, 1] - y[case]

    def loop() -> Any:
        return np.array(
            [optimize.least_squares(in_scipy, start, args=(c,)).x for c in range(IN_A_LOOP)]
        )

    def ours() -> Any:
        return torchrace.calibrate(**tables, initial_state={"from_module": "start"}, out=False)

    rivals = {"SciPy": (loop, IN_A_LOOP), "JAX": (by_jax(in_jax, start, dose, y), PATHS)}
    report("ode", (ours, PATHS), prior, rivals)


def million() -> None:
    """Run this by itself, since the memory is the process's peak, with the data and torch."""
    x, y = np.empty((2, 10**6, 30))
    for seed, first in enumerate(range(0, len(x), 10**4)):
        x[first : first + 10**4], y[first : first + 10**4] = decays.made_up(10**4, seed)
    for count in (1000, 10**5, 10**6):
        start = time.perf_counter()
        decays.calibrated(x[:count], y[:count]).posterior.interval()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{count:,} cases: {time.perf_counter() - start:.1f} s, {peak:.2f} GB", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for part in sys.argv[1:] or ["module", "ode"]:
        {"module": module, "ode": ode, "million": million}[part]()
