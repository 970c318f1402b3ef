"""Two-scale Lorenz '96 makes the data; a one-scale model learns a closure for the fast scale.

A tendency maps one `[n_z]` state to its time derivative, and torchrace batches it.
"""

import torch
from torch import Tensor, nn

SLOW, FAST = 8, 8  # slow variables, and fast ones for each of them
FORCING = 14.0


def resolved(x: Tensor) -> Tensor:
    return (x.roll(-1) - x.roll(2)) * x.roll(1) - x + FORCING


class TwoScale(nn.Module):
    """Lorenz's model with coupling h = 1, amplitude ratio b = 10 and time-scale ratio c = 10."""

    def forward(self, state: Tensor) -> Tensor:
        x, y = state[:SLOW], state[SLOW:] / 10  # the state holds b y, which is as large as x
        slow = resolved(x) - y.reshape(SLOW, FAST).sum(1)
        fast = 100 * (y.roll(1) - y.roll(-2)) * y.roll(-1) - 10 * y + x.repeat_interleave(FAST)
        return torch.cat([slow, 10 * fast])


class OneScale(nn.Module):
    """The closure is what is unknown."""

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.closure = nn.Sequential(nn.Linear(1, hidden), nn.Tanh(), nn.Linear(hidden, 1))

    def drag(self, x: Tensor) -> Tensor:
        """What the fast variables take from the slow ones."""
        return 2 * self.closure(x[:, None] / 5)[:, 0]

    def forward(self, x: Tensor) -> Tensor:
        return resolved(x) - self.drag(x)


def pooled_moments(state: Tensor) -> Tensor:
    """What is averaged over time. All sites are alike, so they are pooled."""
    x = state[:SLOW]
    products = [x, x.abs(), x**2, x**3, *(x * x.roll(shift) for shift in (1, 2, 3, 4))]
    return torch.stack(products).mean(1)
