"""The plain torch integrator: the definition that the fused kernels are tested against.

It runs on any device, is differentiable in both modes, and serves what no kernel can.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice, repeat

import torch
from torch import Tensor

from torchrace.kernels.schedule import Moments, Schedule

Rule = Callable[[Tensor, Tensor, Tensor], Tensor]
"""A function of parameters `[..., p]`, a state `[..., n]` and a clock `[3]`."""
Block = Callable[["Stepper", Tensor, Tensor, Tensor], list[Tensor]]

BLOCK_STEPS = 2
"""More steps in one compiled block would mostly lengthen the compilation."""
SAMPLES_PER_SUM = 8
CLOCKS_AT_ONCE = 4096
"""The clocks of so many steps go to the device in one transfer."""


def lorenz63(parameters: Tensor, state: Tensor, clock: Tensor) -> Tensor:
    """Parameters are sigma, rho and beta."""
    sigma, rho, beta = parameters.unbind(-1)
    x, y, z = state.unbind(-1)
    return torch.stack([sigma * (y - x), x * (rho - z) - y, x * y - beta * z], -1)


def lorenz96(forcing: Tensor, state: Tensor, clock: Tensor) -> Tensor:
    # Unlike `roll`, slices of a padded ring compile to vector loads.
    ring = torch.cat([state[..., -2:], state, state[..., :1]], -1)
    return (ring[..., 3:] - ring[..., :-3]) * ring[..., 1:-2] - state + forcing


@dataclass(frozen=True)
class Stepper:
    """RK4 on a tendency; or, if `discrete`, a rule that gives the next state itself."""

    rule: Rule
    discrete: bool = False
    member: Rule | None = None  # Where `rule` is under `vmap`, this is the rule for one member.

    def __call__(self, parameters: Tensor, state: Tensor, clocks: Tensor) -> Tensor:
        """`clocks` are one step's of `Schedule.clocks`."""
        rule, at, dt = self.rule, clocks[:, :3].unbind(), clocks[0, 3]
        k1 = rule(parameters, state, at[0])
        if self.discrete:
            return k1
        k2 = rule(parameters, state + dt / 2 * k1, at[1])
        k3 = rule(parameters, state + dt / 2 * k2, at[2])
        k4 = rule(parameters, state + dt * k3, at[3])
        return state + dt / 6 * torch.add(k1 + k4, k2 + k3, alpha=2)


def plain_block(step: Stepper, parameters: Tensor, state: Tensor, clocks: Tensor) -> list[Tensor]:
    """The state after each step of `clocks`: the unit that `torch.compile` fuses."""
    states = []
    for index in range(len(clocks)):
        state = step(parameters, state, clocks[index])
        states.append(state)
    return states


def samples(
    step: Stepper, parameters: Tensor, state: Tensor, schedule: Schedule, block: Block = plain_block
) -> Iterator[tuple[Tensor, Tensor]]:
    """The state and the clock at the end of each leg."""

    def trajectory(state: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        for first in range(0, schedule.steps + 1, CLOCKS_AT_ONCE):
            count = min(CLOCKS_AT_ONCE, schedule.steps + 1 - first)
            clocks = torch.from_numpy(schedule.clocks(first, count)).to(state.device, state.dtype)
            for start in range(0, count, BLOCK_STEPS):
                block_clocks = clocks[start : start + BLOCK_STEPS]
                # No step is taken beyond the run's end, since a forcing may end there too.
                due = block_clocks[: schedule.steps - first - start]
                run = block if len(due) == BLOCK_STEPS else plain_block
                states = [state, *run(step, parameters, state, due)]
                yield from zip(states, block_clocks[:, 0, :3], strict=False)
                state = states[-1]

    lengths, path = schedule.legs[:, 0].astype(int).tolist(), trajectory(state)
    latest = next(path)
    for steps in islice(chain(lengths, repeat(lengths[-1])), schedule.intervals + 1):
        latest = next(islice(path, steps - 1, None)) if steps else latest
        yield latest


def path(observed: Iterable[tuple[Tensor, Tensor]]) -> Moments:
    """From each sample's `[..., n]` state and `[..., k]` observables."""
    values = []
    for state, value in observed:
        values.append(value.to(state.dtype))
    return Moments(torch.cat(values, -1), state[..., :0], state)


def moments(observed: Iterator[tuple[Tensor, Tensor]], covariances: bool) -> Moments:
    """Likewise. Sums about the first sample keep a variance that is tiny beside the mean."""
    state, origin = next(observed)
    origin, count = origin.double(), 1
    total = torch.zeros_like(origin)
    squares = products(total, total, covariances)
    while group := list(islice(observed, SAMPLES_PER_SUM)):
        deviations = torch.stack([value for _, value in group]).double() - origin
        total = total + deviations.sum(0)
        squares = squares + products(deviations, deviations, covariances).sum(0)
        state, count = group[-1][0], count + len(group)
    second = (squares - products(total, total, covariances) / count) / (count - 1)
    return Moments((origin + total / count).to(state.dtype), second.to(state.dtype), state)


def products(left: Tensor, right: Tensor, pairs: bool) -> Tensor:
    """Of like entries `[..., n]`, followed on request by those of all pairs, row by row."""
    rows = range(left.shape[-1] - 1) if pairs else ()
    return torch.cat([left * right, *(left[..., i, None] * right[..., i + 1 :] for i in rows)], -1)
