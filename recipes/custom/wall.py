"""A wall cools after it was heated, and damp patches cool more slowly than dry ones.

Run this file to make up `wall.nc`, the film of a thermal camera.
"""

import numpy as np
import torch
from torch import nn


class Cooling(nn.Module):
    """One pixel's temperature in each frame."""

    def __init__(self) -> None:
        super().__init__()
        self.rise = nn.Parameter(torch.tensor(8.0))
        self.cooling_time = nn.Parameter(torch.tensor(10.0))
        self.air = nn.Parameter(torch.tensor(15.0))
        self.register_buffer("minutes", 1.5 * torch.arange(16.0))

    def forward(self) -> torch.Tensor:
        return self.air + self.rise * torch.exp(-self.minutes / self.cooling_time)


def film() -> dict[str, np.ndarray]:
    """The `[frame, height, width]` temperatures, and the places of the pixels in metres."""
    height, width = np.meshgrid(np.linspace(0, 2.4, 60), np.linspace(0, 4, 100), indexing="ij")
    damp = np.exp(-(((width - 1.2) / 0.5) ** 2) - (height / 0.9) ** 2)
    damp += 0.6 * np.exp(-(((width - 3) / 0.25) ** 2) - ((height - 1.7) / 0.5) ** 2)
    rise = 10 * np.exp(-((width - 2) ** 2 + (height - 1.2) ** 2) / 8)
    minutes = 1.5 * np.arange(16)[:, None, None]
    temperature = 14 + rise * np.exp(-minutes / (8 + 9 * damp))
    temperature += np.random.default_rng(0).normal(0, 0.15, temperature.shape)
    temperature[:, 30:45, 45:60] = np.nan  # A window is masked.
    temperature[5, 10, 80] = 99  # One reading is a glitch.
    return {"temperature": temperature, "height": height[:, 0], "width": width[0]}


if __name__ == "__main__":
    from netCDF4 import Dataset

    made, dimensions = film(), ("frame", "height", "width")
    with Dataset("wall.nc", "w") as file:
        for name, size in zip(dimensions, made["temperature"].shape, strict=True):
            file.createDimension(name, size)
        for name, values in made.items():
            file.createVariable(name, "f8", dimensions if values.ndim > 1 else (name,))[:] = values
