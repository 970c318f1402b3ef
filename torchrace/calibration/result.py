"""The answer of a calibration, from its run folder."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrace import storage, trialwise
from torchrace.calibration.doubts import Fit, doubts
from torchrace.calibration.record import FitRecord
from torchrace.engine.heat import Heat
from torchrace.engine.record import Status
from torchrace.engine.saved import SavedRun
from torchrace.errors import InputError

STATE_DICT = "state_dict.npz"
REASONS = {
    Status.RUNNING: ("running", "has not ended"),
    Status.REACHED: ("target", "reached the target RMSE"),
    Status.BUDGET: ("budget", "used up its budget of forward runs"),
    Status.STALLED: ("stagnation", "stopped because the fit no longer improves"),
    Status.COMPLETED: ("completed", "took all the steps of its method"),
    Status.MAX_ITERATIONS: ("max_iterations", "stopped at the limit of iterations"),
    Status.DIVERGED: ("diverged", "stopped because the model or the update failed"),
}


@dataclass(frozen=True)
class Calibration:
    """The best restart's result. Values are in physical units, by name."""

    folder: Path
    stopped: str  # the first entry of one of `REASONS`
    converged: bool
    warnings: list[str]
    rmse: float
    iterations: int
    total_runs: int  # of all restarts, checks included
    parameters: dict[str, Any]  # floats and arrays
    spread: dict[str, Any]  # the ensemble's standard deviations
    spread_is_uncertainty: bool
    ensemble: dict[str, NDArray[np.float64]] = field(repr=False)  # [member, ...]
    restarts: dict[str, NDArray[np.float64]] = field(repr=False)  # the estimates, [restart, ...]
    state_dict: dict[str, Tensor] | None = field(repr=False)  # where the unknowns are a module's


def spread(ensemble: NDArray[np.float64]) -> NDArray[np.float64]:
    return ensemble.std(0, ddof=1) if len(ensemble) > 1 else np.full(ensemble.shape[1], np.nan)


class SavedCalibration(SavedRun[FitRecord]):
    record_type = FitRecord

    @property
    def partial(self) -> str:
        ended = bool(self.heats) and self.heat.finished
        return "" if ended else "This report is partial: the calibration has not ended."

    @property
    def heat(self) -> Heat[FitRecord]:
        if not self.heats:
            raise InputError(f"{self.path} has no result yet: no iteration has finished")
        return self.heats[0]

    @cached_property
    def best(self) -> int:
        """The restart that gives the result."""
        return int(self.heat.record.rmse.nan_to_num(np.inf).argmin())

    @property
    def finalists(self) -> dict[str, FitRecord]:
        return {heat.id.label: trialwise.select(heat.record, [self.best]) for heat in self.heats}

    def status(self, restart: int) -> Status:
        return Status(int(self.heat.record.status[restart, 0]))

    @property
    def ensemble(self) -> NDArray[np.float64]:
        """`[member, n_u]`; until the best restart has ended, only its estimate."""
        estimate = self.heat.record.physical[self.best, None]
        return self.heat.ensembles.get(str(self.best), estimate).numpy()

    @cached_property
    def fit(self) -> Fit:
        record = self.heat.record
        converged = record.converged is not None and bool(record.converged[self.best])
        return Fit(
            record,
            self.best,
            self.setup.prior,
            len(self.setup.noise.sd),
            converged,
            self.targets[0],
        )

    def _named(self, values: NDArray[np.float64]) -> dict[str, Any]:
        return {k: v if v.ndim else float(v) for k, v in self.layout.split(values).items()}

    @cached_property
    def result(self) -> Calibration:
        heat, record, best = self.heat, self.heat.record, self.best
        ending = self.status(best)
        spent = (record.runs + record.checks).long().maximum(record.total_runs[:, 0])
        # A sampler that was cut short has not settled.
        settled = ending in (Status.COMPLETED, Status.MAX_ITERATIONS)
        if self.methods[heat.id.label] == "esmda":
            settled = ending == Status.COMPLETED
        weights = storage.read_arrays(self.path / STATE_DICT) or {}
        return Calibration(
            folder=self.path,
            stopped=REASONS[ending][0],
            converged=self.fit.converged,
            warnings=list(doubts(self.fit)),
            rmse=float(record.rmse[best]),
            iterations=int(record.iterations[best, 0]) or heat.iteration,
            total_runs=int(spent.sum()),
            parameters=self._named(record.physical[best].numpy()),
            spread=self._named(spread(self.ensemble)),
            spread_is_uncertainty=self.manifest["methods"][0]["samples_posterior"] and settled,
            ensemble=self._named(self.ensemble),
            restarts=self._named(record.physical.numpy()),
            state_dict={name: torch.from_numpy(array) for name, array in weights.items()} or None,
        )
