"""Run the model at draws from the posterior, wherever the fit has run it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrace import seeds
from torchrace.calibration.forecast import Forecast, file_of, saved_forecasts
from torchrace.calibration.posterior.distribution import require_count
from torchrace.calibration.saved import SavedCalibration
from torchrace.cases.posterior import CasePosterior
from torchrace.cases.saved import SavedCases
from torchrace.engine import cluster
from torchrace.errors import InputError, RunError, log
from torchrace.kernels import dispatch
from torchrace.methods import algebra
from torchrace.problem.arrays import with_times
from torchrace.racing.analysis import SavedRace
from torchrace.report.opening import open_any
from torchrace.report.writing import write_report
from torchrace.study import case_sizes
from torchrace.study.scenario import Scenario, scenario
from torchrace.study.study import Study, reopened

Fitted = SavedCalibration | SavedCases
NUMBERS_AT_ONCE = 2**24
"""Every run carries its case's inputs, so only as many are laid out as have so many numbers."""


def drawn(run: Fitted, count: int, seed: int) -> Tensor:
    """`[count, case, n_u]`: the physical draws that `posterior.sample` gives."""
    if isinstance(run, SavedCases) and run.has_error_bars:
        return run.whole(*run.physical(*CasePosterior(run).draws(count, seed)))
    if isinstance(run, SavedCalibration) and run.posterior:
        return run.posterior.draws(count, seed)[:, None]
    raise InputError(
        "a forecast needs error bars, and this fit has none; resume it with "
        "`--set calibrate.uncertainty=linear` and enough `calibrate.budget`"
    )


@dataclass(frozen=True)
class Forecaster:
    run: Fitted
    study: Study | None  # A campaign's result may have been opened without it.
    client: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy in another process has no cluster."""
        return vars(self) | {"client": None}

    @torch.no_grad()
    def __call__(
        self, count: int, seed: int, inputs: Mapping[str, Any] | None = None, times: Any = None
    ) -> Forecast:
        run, study, values = self.run, self.study, drawn(self.run, count, seed)
        if run.manifest["kind"] == "campaign" or study is None:
            return self._told(values, inputs, times)
        if not study.problem.model.runnable:
            raise InputError(
                "there is no model to run. `posterior.replicate` forecasts by the emulator, and "
                "`posterior.sample` gives draws to run yourself"
            )
        found = scenario(study, inputs or {}, times, values.nanmedian(1).values)
        require_count(count, values.shape[1] * found.problem.forms.size)
        outputs = self.outputs(found, values, seed)
        _report_failures(found, outputs[values.isfinite().all(2)])
        forms = with_times(found.problem.forms, found.problem.kept)
        return Forecast(values.numpy(), outputs.numpy(), forms, run.total_runs)

    def _told(self, values: Tensor, inputs: Mapping[str, Any] | None, times: Any) -> Forecast:
        if inputs or times is not None:
            raise InputError("you run a campaign's model, so give it the inputs and times yourself")
        for forecast in saved_forecasts(self.run.folder, self.run.total_runs).values():
            same = forecast.parameters.shape == values.shape
            if same and np.allclose(forecast.parameters, values, 1e-8, 0, equal_nan=True):
                return forecast
        raise InputError(
            "these runs have not been told. Call `campaign.forecast` with this count and seed, "
            "and then ask and tell as before"
        )

    def outputs(self, found: Scenario, values: Tensor, seed: int) -> Tensor:
        """`[count, case, n_u]` -> `[count, case, n]`; NaN for a case without a fit."""
        assert (study := self.study)
        on_gpu = study.folder.manifest["device"] != "cpu" and dispatch.usable_gpus() > 0
        device = torch.device(study.folder.manifest["device"] if on_gpu else "cpu")
        problem, generator = (
            found.problem.to(device),
            seeds.generator("forecast", seed, device=device),
        )
        dtype = case_sizes.dtype(study.inputs, problem) if study.cases else problem.model.dtype
        flat, cases = values.flatten(0, 1), values.shape[1]
        outputs = flat.new_full((len(flat), problem.forms.size), torch.nan)
        size = max(1, NUMBERS_AT_ONCE // (flat.shape[1] + found.columns.shape[1]))
        alive = getattr(self.client, "status", "") == "running"
        with cluster.running_members(self.client if alive else None, problem.model):
            for rows in algebra.finite_rows(flat).nonzero()[:, 0].split(size):
                given = torch.cat([flat[rows], found.columns[rows % cases]], 1).to(device, dtype)
                draws = problem.model.draw(len(rows), generator, device)
                outputs[rows] = problem.run_at(given, draws).cpu()
        return outputs.where(outputs.isfinite(), torch.nan).unflatten(0, values.shape[:2])


def forecast_in(
    path: Path, name: str, client: Any, count: int, seed: int, inputs: Mapping[str, Any], times: Any
) -> Fitted:
    """Add a forecast to a run folder, and to its report."""
    file_of(name, "")
    with reopened(path) as study:
        if isinstance(run := open_any(study.folder), SavedRace):
            raise InputError(f"{path} holds a race, which has no posterior; use `calibrate`")
        if run.partial:
            raise InputError(f"{path} has not ended; go on with `torchrace resume`")
        Forecaster(run, study, client)(count, seed, inputs, times).save(study.folder, name)
        write_report(run)
    return run


def _report_failures(found: Scenario, outputs: Tensor) -> None:
    """Of `[run, n]` outputs. A band that leaves out the runs that blew up is too narrow."""
    missing, cause = outputs.isnan(), found.problem.model.first_error
    if missing.all():
        raise RunError(f"every run of the forecast failed. {cause or 'No output is finite.'}")
    # Cases of unequal length leave their ends open in every run.
    if failed := int((missing[:, -1] if found.columns.isnan().any() else missing.any(1)).sum()):
        log.warning(
            "%d of the forecast's %d runs have NaN outputs. %s", failed, len(outputs), cause
        )
