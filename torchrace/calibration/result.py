"""What `calibrate` returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchrace.calibration.glance import Glance
from torchrace.calibration.posterior.distribution import Posterior


@dataclass(frozen=True)
class Calibration:
    """The best restart's result. Values are in physical units, by name."""

    folder: Path
    stopped: str  # the first entry of one of `saved.REASONS`
    converged: bool
    warnings: list[str]
    rmse: float
    iterations: int
    total_runs: int  # of all restarts, with the checks and the error bars
    parameters: dict[str, Any]  # floats and arrays
    posterior: Posterior | None
    noise_sd: float | dict[str, float] | None  # where it was estimated
    spread: dict[str, Any]  # the ensemble's standard deviations
    spread_is_uncertainty: bool
    ensemble: dict[str, NDArray[np.float64]] = field(repr=False)  # [member, ...]
    restarts: dict[str, NDArray[np.float64]] = field(repr=False)  # the estimates, [restart, ...]
    state_dict: dict[str, Tensor] | None = field(repr=False)  # where the unknowns are a module's
    glance: Glance = field(repr=False)

    def __str__(self) -> str:
        return "\n".join([str(self.glance), *(f"warning: {text}" for text in self.warnings)])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """IPython shows this."""
        printer.text(str(self))
