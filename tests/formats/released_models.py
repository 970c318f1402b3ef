"""The models of the released folders. Resuming has to hand them back, so they never change."""

import numpy as np
import torch
from helpers import decay
from torch import nn

SPEEDS = torch.linspace(0, 2, 12, dtype=torch.float64)[:, None]


def noisy_decay(p, rng):
    return decay(p) + 0.01 * rng.normal(size=12)


def two_groups(p):
    return dict(zip(("early", "late"), np.split(decay(p), 2), strict=True))


class Cooling(nn.Module):
    """A tendency whose path is `decay`."""

    def __init__(self):
        super().__init__()
        self.height, self.rate = (nn.Parameter(torch.ones(1).double()) for _ in range(2))

    def forward(self, x):
        return -self.rate * x


class Drag(nn.Module):
    """A network beside a plain parameter."""

    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1)).double()
        self.gain = nn.Parameter(torch.tensor(1.0).double())
        with torch.no_grad():
            for index, weights in enumerate(self.net.parameters()):
                weights.copy_((torch.arange(weights.numel()) + index).sin().view_as(weights))

    def forward(self):
        return torch.cat([self.net(SPEEDS)[:, 0], self.gain * SPEEDS[-3:, 0]])


def stairs(p):
    """`decay`, with a rate that moves in steps of about a third of its error bar."""
    return decay(p | {"rate": p["rate"] - 0.6 * (p["rate"] % 1e-3)})


def banana(u):
    return np.full(2, u[1] + u[0] ** 2)


def slope(u):
    return u[0] + u[1] * np.linspace(0, 1, 60)


class Bent(Drag):
    """Its outputs are sharp, and curved across the directions that they leave free."""

    def forward(self):
        return self.net(SPEEDS).exp().view(3, 4).mean(1).log()
