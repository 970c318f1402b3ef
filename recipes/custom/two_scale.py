"""A one-scale Lorenz '96 learns a closure for a fast scale, from one record of the two-scale model.

A tendency maps one `[n_z]` state to its time derivative, and torchrace batches it. Running this
file makes the record again.
"""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

SLOW, FAST = 8, 8  # slow variables, and fast ones for each of them
FORCING = 14.0


def resolved(x: Tensor, forcing: Tensor | float = FORCING) -> Tensor:
    return (x.roll(-1) - x.roll(2)) * x.roll(1) - x + forcing


class TwoScale(nn.Module):
    """Lorenz's model with coupling h = 1, amplitude ratio b = 10 and time-scale ratio c = 10."""

    def __init__(self) -> None:
        super().__init__()
        self.forcing = nn.Parameter(torch.tensor(FORCING))

    def forward(self, state: Tensor) -> Tensor:
        x, y = state[:SLOW], state[SLOW:] / 10  # the state holds b y, which is as large as x
        slow = resolved(x, self.forcing) - y.reshape(SLOW, FAST).sum(1)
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


def climate(x: Tensor) -> Tensor:
    """The statistics of a `[time, site]` path. All sites are alike, so they are pooled."""
    moments = [x, x.abs(), x**2, x**3]
    neighbours = [x * x.roll(shift, 1) for shift in (1, 2, 3, 4)]
    changes = [(x[lag:] - x[:-lag]).square() for lag in (2, 4)]
    return torch.stack([values.mean() for values in moments + neighbours + changes])


if __name__ == "__main__":
    import torchrace

    nature = torchrace.load_problem(
        model={
            "kind": "dynamics",
            "tendency": TwoScale(),
            "size": SLOW * (1 + FAST),
            "dt": 0.004,
            "times": 10 + 0.08 * np.arange(5000),
            "observables": lambda state: state[:SLOW],
        },
        initial_state={"mean": np.sin(np.arange(SLOW * (1 + FAST)))},
        prior={"mean": [FORCING], "sd": 1},
        data={"observations": np.zeros((5000, SLOW)), "noise_sd": 1},
    )
    record = nature.forward(nature.prior.mean).reshape(-1, SLOW)
    np.save(Path(__file__).with_name("two_scale_record.npy"), record.half().numpy())
