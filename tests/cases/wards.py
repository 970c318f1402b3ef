"""Small sets of cases, for the tests of this folder."""

import numpy as np
import torch
from helpers import QUIET
from torch import nn

import torchrace

X = np.linspace(0, 4, 20)
NAMES = ["height", "rate"]
PRIOR = {"parameters": {"height": {"mean": 2, "sd": 1}, "rate": {"mean": 1, "sd": 0.5, "lower": 0}}}
LINE = {"parameters": {"a": {"mean": 0, "sd": 2}, "b": {"mean": 1, "sd": 3}}}


class Decay(nn.Module):
    def __init__(self):
        super().__init__()
        self.height = nn.Parameter(torch.tensor(2.0))
        self.rate = nn.Parameter(torch.tensor(1.0))
        self.register_buffer("x", torch.tensor(X))

    def forward(self):
        return self.height * torch.exp(-self.rate * self.x)


def decay(p, x=X):
    return p["height"] * np.exp(-p["rate"] * x)


def lines(p, x):
    return p["a"][:, None] + p["b"][:, None] * x


LINES = {"kind": "torch", "function": lines}


def ward(count, seed=0, noise=0.05):
    """The `[case, 2]` truths, and `[case, 20]` places and observations."""
    rng = np.random.default_rng(seed)
    truth, x = rng.uniform([1, 0.5], [3, 1.5], (count, 2)), X * rng.uniform(0.8, 1.2, (count, 1))
    return truth, x, truth[:, :1] * np.exp(-truth[:, 1:] * x) + rng.normal(0, noise, x.shape)


def fit(y, x=None, model=None, prior=PRIOR, data=None, cases=None, **options):
    cases = ({} if x is None else {"inputs": {"x": x}}) | (cases or {})
    data = {"observations": y, "noise_sd": 0.05} | (data or {})
    options = {"out": False, "report": QUIET} | options
    return torchrace.calibrate(
        model=model or Decay(), prior=prior, data=data, cases=cases, **options
    )


def table(values, names=NAMES):
    return np.stack([values[name] for name in names], -1)


def held(result, truth, names=NAMES):
    """The share of the 95 % intervals that hold the truth."""
    ends = result.posterior.interval()
    low, high = (table({name: ends[name][side] for name in names}, names) for side in (0, 1))
    return ((low <= truth) & (truth <= high)).mean()


def assert_alike(result, other, gap=0.2, width=0.05):
    """The estimates agree to so many sds, and the sds to this share."""
    for name, sd in other.posterior.sd.items():
        assert np.abs((result.parameters[name] - other.parameters[name]) / sd).max() <= gap
        assert np.abs(result.posterior.sd[name] / sd - 1).max() <= width
