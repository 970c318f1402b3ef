"""The CPU kernel against the one-member baseline, torch, JAX and the processor's FMA peak."""

from functools import partial
from typing import Any

import baseline
import jax
import jax.numpy as jnp
import peak
import torch

from torchrace.kernels.cpu import machine
from torchrace.models.base import OdeModel
from torchrace.study.speed import ode_model, runs_per_second, shortest_time, workload

SECONDS = 3.0
SINGLE, DOUBLE = torch.zeros(1), torch.zeros(1, dtype=torch.float64)


def baseline_rate(model: OdeModel) -> float:
    """Measured on one core, and credited with all of them."""
    (parameters,), (state,) = (part.numpy() for part in workload(model, 1, DOUBLE))
    s = model.schedule
    timing = s.dt, s.spinup_steps, s.window_steps, s.sample_every
    seconds = shortest_time(partial(baseline.forward, state, parameters, *timing), SECONDS)
    return machine.thread_count() / seconds


def jax_rate(model: OdeModel) -> float:
    """A jitted `vmap` of a `scan`, in float32. It is spared Lorenz '63's covariances."""
    s, batch = model.schedule, 4096 if model.size == 3 else 256

    def slope(p: Any, z: Any) -> Any:
        if model.size > 3:
            return (jnp.roll(z, -1) - jnp.roll(z, 2)) * jnp.roll(z, 1) - z + p
        x, y, z = z
        return jnp.stack([p[0] * (y - x), x * (p[1] - z) - y, x * y - p[2] * z])

    def run(p: Any, z: Any) -> Any:
        def step(z: Any, _: None) -> Any:
            k1 = slope(p, z)
            k2 = slope(p, z + s.dt / 2 * k1)
            k3 = slope(p, z + s.dt / 2 * k2)
            return z + s.dt / 6 * (k1 + 2 * (k2 + k3) + slope(p, z + s.dt * k3)), None

        def sample(carry: Any, _: None) -> Any:
            z, _ = jax.lax.scan(step, carry[0], length=s.sample_every)
            return (z, carry[1] + z, carry[2] + z * z), None

        z, _ = jax.lax.scan(step, z, length=s.spinup_steps)
        return jax.lax.scan(sample, (z, z, z * z), length=s.intervals)[0]

    jitted = jax.jit(jax.vmap(run))
    inputs = [jnp.asarray(part.numpy()) for part in workload(model, batch, SINGLE)]
    return batch / shortest_time(lambda: jax.block_until_ready(jitted(*inputs)), SECONDS)


def flops(model: OdeModel) -> int:
    """Of one run, counted in the kernels' source; a fused multiply-add is two."""
    step, sample = (74, 18) if model.size == 3 else (28 * model.size, 4 * model.size)
    return step * model.schedule.steps + sample * model.schedule.intervals


if __name__ == "__main__":
    limit = peak.flops_per_second(machine.thread_count())
    bits = 8 * machine.host().register_bytes
    print(
        f"{machine.thread_count()} threads, {bits}-bit vectors, FMA peak {limit / 1e9:.0f} GFLOP/s"
    )
    for name in ("l63", "l96_const", "l96_grid", "nn_informative"):
        model = ode_model(name)
        unit = baseline_rate(model)
        rates = {
            "float32": runs_per_second(model, "numba", SINGLE, SECONDS),
            "float64": runs_per_second(model, "numba", DOUBLE, SECONDS),
            "jax": jax_rate(model),
            "compiled": runs_per_second(model, "compiled", SINGLE, SECONDS),
            "eager": runs_per_second(model, "eager", SINGLE, SECONDS),
        }
        ratios = ", ".join(f"{backend} {rate / unit:.3g}x" for backend, rate in rates.items())
        share = rates["float32"] * flops(model) / limit
        print(f"{name}: baseline {unit:,.0f} runs/s; {ratios}; {share:.0%} of peak", flush=True)
