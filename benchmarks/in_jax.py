"""The Lorenz systems, and a closure of `layers.py`, as a user of JAX would write them."""

from typing import Any

import jax
import jax.numpy as jnp
import torch

from torchrace.models.base import OdeModel
from torchrace.study.speed import shortest_time, workload


def jax_rate(model: OdeModel, batch: int, seconds: float) -> float:
    """A jitted `vmap` of a `scan`, in float32. It is spared Lorenz '63's covariances."""
    s = model.schedule

    def network(p: Any, x: Any) -> Any:
        """By default a GPU would round the factors to ten bits."""
        parts = list(model.layout.split(p).values())
        for index, (weight, bias) in enumerate(zip(parts[::2], parts[1::2], strict=True)):
            x = (
                jnp.matmul(jnp.tanh(x) if index else x[:, None], weight.T, precision="highest")
                + bias
            )
        return x[:, 0]

    def slope(p: Any, z: Any) -> Any:
        if model.size > 3:
            forcing = p if model.built_in else 8 + 4 * network(p, z / 5)
            return (jnp.roll(z, -1) - jnp.roll(z, 2)) * jnp.roll(z, 1) - z + forcing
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
    inputs = [jnp.asarray(part.numpy()) for part in workload(model, batch, torch.zeros(0))]
    return batch / shortest_time(lambda: jax.block_until_ready(jitted(*inputs)), seconds)
