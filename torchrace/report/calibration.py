"""The answer of a calibration, from its run folder."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrace import storage
from torchrace.errors import InputError
from torchrace.racing.heat import Heat, Status
from torchrace.report.saved import SavedRun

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
    rmse: float
    iterations: int
    total_runs: int  # of all restarts, checks included
    parameters: dict[str, Any]  # floats and arrays
    spread: dict[str, Any]  # the ensemble's standard deviations
    spread_is_uncertainty: bool
    ensemble: dict[str, NDArray[np.float64]] = field(repr=False)  # [member, ...]
    restarts: dict[str, NDArray[np.float64]] = field(repr=False)  # the estimates, [restart, ...]
    state_dict: dict[str, Tensor] | None = field(repr=False)  # where the unknowns are a module's


def best_restart(heat: Heat) -> int:
    return int(heat.record["rmse"].nan_to_num(np.inf).argmin())


def status(heat: Heat, restart: int) -> Status:
    return Status(int(heat.record["status"][restart, 0]))


def best_ensemble(heat: Heat) -> NDArray[np.float64]:
    """`[member, n_u]`; until the restart has ended, only its estimate."""
    best = best_restart(heat)
    return heat.ensembles.get(str(best), heat.record["physical"][best, None]).numpy()


def spread(ensemble: NDArray[np.float64]) -> NDArray[np.float64]:
    return ensemble.std(0, ddof=1) if len(ensemble) > 1 else np.full(ensemble.shape[1], np.nan)


def summarise(run: SavedRun) -> Calibration:
    if not run.heats:
        raise InputError(f"{run.path} has no result yet: no iteration has finished")
    (heat,) = run.heats
    record, best, ensemble = heat.record, best_restart(heat), best_ensemble(heat)

    def named(values: NDArray[np.float64]) -> dict[str, Any]:
        return {k: v if v.ndim else float(v) for k, v in run.layout.split(values).items()}

    ending = status(heat, best)
    spent = (record["runs"] + record["checks"]).long().maximum(record["total_runs"][:, 0])
    # A sampler that was cut short has not settled.
    settled = ending in (Status.COMPLETED, Status.MAX_ITERATIONS)
    if run.methods[heat.id.label] == "esmda":
        settled = ending == Status.COMPLETED
    weights = storage.read_arrays(run.path / STATE_DICT) or {}
    return Calibration(
        folder=run.path,
        stopped=REASONS[ending][0],
        rmse=float(record["rmse"][best]),
        iterations=int(record["iterations"][best, 0]) or heat.iteration,
        total_runs=int(spent.sum()),
        parameters=named(record["physical"][best].numpy()),
        spread=named(spread(ensemble)),
        spread_is_uncertainty=run.manifest["methods"][0]["samples_posterior"] and settled,
        ensemble=named(ensemble),
        restarts=named(record["physical"].numpy()),
        state_dict={name: torch.from_numpy(array) for name, array in weights.items()} or None,
    )
