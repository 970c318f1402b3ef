"""A reaction and diffusion on 64 × 64 cells, with a term that a convolutional network learns."""

from functools import partial

import torch
from torch import Tensor, nn

SIDE = 64


class Known(nn.Module):
    """Diffusion, a cubic sink, and a source that swings with the time and from place to place."""

    def __init__(self) -> None:
        super().__init__()
        angles = torch.arange(SIDE) * 2 * torch.pi / SIDE
        self.register_buffer("source", (2 * angles).sin() + (3 * angles[:, None]).cos())

    def forward(self, t: Tensor, u: Tensor) -> Tensor:
        around = sum(u.roll(shift, axis) for shift in (-1, 1) for axis in (0, 1))
        return (around - 4 * u) / 2 - u**3 / 2 + self.source * (1 + t.sin() / 2)


class Truth(Known):
    def forward(self, t: Tensor, u: Tensor) -> Tensor:
        return super().forward(t, u) + 0.3 - 0.4 * u.square().tanh()


class Hybrid(Known):
    def __init__(self) -> None:
        super().__init__()
        layer = partial(nn.Conv2d, kernel_size=3, padding=1, padding_mode="circular")
        self.closure = nn.Sequential(layer(1, 8), nn.Tanh(), layer(8, 1))

    def forward(self, t: Tensor, u: Tensor) -> Tensor:
        return super().forward(t, u) + self.closure(u[None])[0]


def histogram(u: Tensor) -> Tensor:
    """The shares of the cells above some levels, smoothly."""
    return torch.sigmoid(5 * (u.flatten() - torch.linspace(-1.5, 1.5, 9)[:, None])).mean(1)
