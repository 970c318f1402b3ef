"""The network of `friction.toml`, as torchrace needs to know it."""

from torch import nn


def network() -> nn.Module:
    return nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))
