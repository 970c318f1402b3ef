"""Your own forcing: any module from `[site, 1]` positions to `[site]` or `[site, 1]` values."""

import math

import torch
from torch import Tensor, nn


class FourierSeries(nn.Module):
    """The trainable parameters are the unknowns. The frequencies are a buffer, so they stay."""

    frequencies: Tensor

    def __init__(self, modes: int, period: float) -> None:
        super().__init__()
        self.register_buffer("frequencies", 2 * math.pi / period * torch.arange(1, modes + 1))
        self.series = nn.Linear(2 * modes, 1)

    def forward(self, positions: Tensor) -> Tensor:
        angles = positions * self.frequencies
        return self.series(torch.cat([angles.cos(), angles.sin()], -1))
