"""The plain torch integrator: the definition that the fused kernels are tested against.

It runs on any device, is differentiable in both modes, and serves what no kernel can.
"""

from collections.abc import Callable, Iterator
from itertools import islice

import torch
from torch import Tensor

from torchrace.kernels.schedule import Moments, Schedule

Tendency = Callable[[Tensor, Tensor], Tensor]  # parameters [batch, p], state [batch, n] -> slope
Block = Callable[[Tendency, Tensor, Tensor, float], list[Tensor]]

BLOCK_STEPS = 2  # more would mostly lengthen the compilation
SAMPLES_PER_SUM = 8


def lorenz63(parameters: Tensor, state: Tensor) -> Tensor:
    """Parameters are sigma, rho and beta."""
    sigma, rho, beta = parameters.unbind(-1)
    x, y, z = state.unbind(-1)
    return torch.stack([sigma * (y - x), x * (rho - z) - y, x * y - beta * z], -1)


def lorenz96(forcing: Tensor, state: Tensor) -> Tensor:
    # Unlike `roll`, slices of a padded ring compile to vector loads.
    ring = torch.cat([state[..., -2:], state, state[..., :1]], -1)
    return (ring[..., 3:] - ring[..., :-3]) * ring[..., 1:-2] - state + forcing


def rk4_step(tendency: Tendency, parameters: Tensor, state: Tensor, dt: float) -> Tensor:
    k1 = tendency(parameters, state)
    k2 = tendency(parameters, torch.add(state, k1, alpha=dt / 2))
    k3 = tendency(parameters, torch.add(state, k2, alpha=dt / 2))
    k4 = tendency(parameters, torch.add(state, k3, alpha=dt))
    return torch.add(state, torch.add(k1 + k4, k2 + k3, alpha=2), alpha=dt / 6)


def rk4_block(tendency: Tendency, parameters: Tensor, state: Tensor, dt: float) -> list[Tensor]:
    """The next `BLOCK_STEPS` states: the unit that `torch.compile` fuses."""
    states = []
    for _ in range(BLOCK_STEPS):
        state = rk4_step(tendency, parameters, state, dt)
        states.append(state)
    return states


def integrate(
    tendency: Tendency,
    parameters: Tensor,
    state: Tensor,
    schedule: Schedule,
    *,
    covariances: bool = False,
    observe: Callable[[Tensor], Tensor] | None = None,
    block: Block = rk4_block,
) -> Moments:
    """Moments of the state, or of `observe(state)`, `[batch, n] -> [batch, m]`, over the window."""

    def trajectory(state: Tensor) -> Iterator[Tensor]:
        yield state
        while True:
            states = block(tendency, parameters, state, schedule.dt)
            yield from states
            state = states[-1]

    def measure(state: Tensor) -> Tensor:
        return (observe(state) if observe else state).double()

    samples = islice(
        trajectory(state), schedule.spinup_steps, schedule.steps + 1, schedule.sample_every
    )
    state = next(samples)
    # Sums about the first sample keep a variance that is tiny beside the mean.
    origin = measure(state)
    total = torch.zeros_like(origin)
    squares = products(total, total, covariances)
    while group := list(islice(samples, SAMPLES_PER_SUM)):
        deviations = torch.stack([measure(sample) for sample in group]) - origin
        total = total + deviations.sum(0)
        squares = squares + products(deviations, deviations, covariances).sum(0)
        state = group[-1]
    count = schedule.intervals + 1
    second = (squares - products(total, total, covariances) / count) / (count - 1)
    return Moments((origin + total / count).to(state.dtype), second.to(state.dtype), state)


def products(left: Tensor, right: Tensor, pairs: bool) -> Tensor:
    """Of like entries `[..., n]`, followed on request by those of all pairs, row by row."""
    rows = range(left.shape[-1] - 1) if pairs else ()
    return torch.cat([left * right, *(left[..., i, None] * right[..., i + 1 :] for i in rows)], -1)
