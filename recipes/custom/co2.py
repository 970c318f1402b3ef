"""Real measurements: growth and seasons in the weekly Mauna Loa CO₂ record, 1958 to 2001.

The record is that of C. D. Keeling and T. P. Whorf, as statsmodels ships it, gaps included.
Run `python co2.py`; it needs `pip install statsmodels`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from statsmodels.datasets import co2

import torchrace

RECORD = co2.load_pandas().data["co2"]
YEARS = ((RECORD.index - np.datetime64("1958-01-01")).days / 365.25).to_numpy()
NOISE_SD = 0.8  # ppm: mostly the slow swings that this model leaves out
PRIOR = {
    "base": {"mean": 270.0, "sd": 30.0},
    "excess": {"mean": 45.0, "sd": 25.0, "distribution": "lognormal"},
    "growth": {"mean": 0.02, "sd": 0.01, "lower": 0.0, "upper": 0.1},
    "amplitudes": {"mean": [2.0, 1.0], "sd": 1.0, "lower": 0.0},
    "phases": {"mean": [0.0, 3.0], "sd": 1.0},
}


def concentration(p: dict[str, Any]) -> NDArray[np.float64]:
    """ppm in each week: exponential growth, and a yearly and a half-yearly wave."""
    waves = np.sin(2 * np.pi * YEARS[:, None] * [1, 2] + p["phases"]) @ p["amplitudes"]
    return p["base"] + p["excess"] * np.exp(p["growth"] * YEARS) + waves


def fit(**options: Any) -> Any:
    return torchrace.calibrate(
        model={"kind": "function", "function": concentration},
        prior={"parameters": PRIOR},
        data={"observations": RECORD.to_numpy(), "noise_sd": NOISE_SD},
        target=0,  # go on until the fit no longer improves
        **options,
    )


if __name__ == "__main__":
    fit(verbose=True)
