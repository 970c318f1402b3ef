"""Replace this with your own model: parameters in, one value for each observation out."""

import numpy as np
from numpy.typing import NDArray

TIMES = np.arange(40) / 4


def simulate(parameters: dict[str, float]) -> NDArray[np.float64]:
    """A damped oscillator. An exception or a NaN counts as a failed run."""
    envelope = parameters["amplitude"] * np.exp(-parameters["damping"] * TIMES)
    position: NDArray[np.float64] = envelope * np.cos(parameters["frequency"] * TIMES)
    return position
