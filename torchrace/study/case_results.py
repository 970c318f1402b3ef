"""What `calibrate` returns for many cases."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchrace import trialwise
from torchrace.calibration.flags import Flag
from torchrace.cases.posterior import CasePosterior, Population
from torchrace.cases.saved import SavedCases, spans
from torchrace.errors import InputError
from torchrace.problem.fitted import Fitted
from torchrace.report import summaries
from torchrace.study.cases import job_for
from torchrace.study.forecasting import Forecaster
from torchrace.study.results import Forecasting
from torchrace.study.study import Study


class CaseList:
    """How each case has fared. The arrays have the shape that the cases were given in."""

    def __init__(self, run: SavedCases) -> None:
        self._run, self._shaped = run, run.cases.shaped

    @cached_property
    def names(self) -> NDArray[Any]:
        """Their labels as text, or else their numbers from zero."""
        return self._shaped(np.array(self._run.cases.names()))

    @property
    def rmse(self) -> NDArray[Any]:
        """Of the whitened misfit; NaN where there is no fit."""
        return self._shaped(self._run.fits.rmse)

    @property
    def converged(self) -> NDArray[Any]:
        """Whether the estimate has settled at a minimum."""
        return self._shaped(self._run.converged)

    @property
    def reliable(self) -> NDArray[Any]:
        """Whether its error bars have passed their checks."""
        return self._shaped(self._run.reliable)

    @cached_property
    def flags(self) -> NDArray[Any]:
        """For each case, a tuple of the names of its doubts."""
        distinct, places = np.unique(self._run.fits.flags, return_inverse=True)
        names = (tuple(Flag(bits).names) for bits in distinct.tolist())
        return self._shaped(np.fromiter(names, object, len(distinct))[places])

    def __len__(self) -> int:
        return len(self._run.cases.data)


@dataclass(frozen=True)
class CaseCalibration(Forecasting):
    """The fits of many cases. Values are in physical units, by name.

    Attributes:
        folder: The run folder; None with `out=False`.
        parameters: The estimates, `[case, ...]` unless they are shared.
        posterior: Their error bars; None if none were wanted.
        cases: The name, the RMSE and the flags of each case.
        population: The `mean` and the `sd` of each pooled parameter; None if there is none.
        noise_sd: Where it was estimated: `[case]` or one number, and by group if there are any.
        converged: Whether every case that has a fit has settled.
        flags: The names of the doubts that any case raises.
        warnings: A sentence for each, with the number of its cases.
        rmse: The median over the cases.
        total_runs: Of all cases. A run is one case at one set of parameters.
        rounds: Batches of runs that had to wait for each other.
        module: A copy of the model's module with the shared estimates, and the others' medians.
        networks: Fitted copies of those in `prior.networks`, by name.
        state_dict: The module's state; without one, that of the networks.
    """

    parameters: dict[str, Any] = field(repr=False)
    posterior: CasePosterior | None
    cases: CaseList = field(repr=False)
    population: Population | None
    noise_sd: Any = field(repr=False)
    converged: bool
    flags: list[str]
    warnings: list[str]
    rmse: float
    total_runs: int
    rounds: int
    module: nn.Module | None = field(repr=False)
    networks: dict[str, nn.Module] = field(repr=False)
    state_dict: dict[str, Tensor] | None = field(repr=False)

    @property
    def runs(self) -> NDArray[Any]:
        """The table of runs, with the fields `case`, `parameters`, `outputs` and `failed`."""
        if (table := self._run.folder.runs.read()) is None:
            raise InputError("the runs were many and cheap, so no table of them was kept")
        return table

    @classmethod
    def _of(cls, run: SavedCases, study: Study | None, client: Any = None) -> Self:
        runnable, forecaster = run.manifest["kind"] != "campaign", Forecaster(run, study, client)
        replicator = partial(_replicates, run, forecaster) if study and runnable else None
        posterior, noise = CasePosterior(run, replicator), run.noise_sd()
        fitted = Fitted(study.problem.model if study else None, run.setup.prior)
        return cls(
            run,
            folder=run.path if run.folder.on_disk else None,
            _forecaster=forecaster,
            parameters=run.named(*run.estimates),
            posterior=posterior if run.has_error_bars else None,
            cases=CaseList(run),
            population=posterior.population,
            noise_sd=noise.get("", noise) if noise else None,
            converged=Flag.NOT_CONVERGED not in run.flags,
            flags=run.flags.names,
            warnings=summaries.warnings(run),
            rmse=float(run.fits.rmse.nanmedian()),
            total_runs=run.total_runs,
            rounds=run.rounds,
            module=fitted.module(run.typical),
            networks=fitted.networks(run.typical),
            state_dict=fitted.state_dict(run.typical),
        )


@torch.no_grad()
def _replicates(run: SavedCases, forecaster: Forecaster, count: int, seed: int) -> Any:
    forecast, study = forecaster(count, seed), forecaster.study
    assert study
    for span in spans(run.manifest):
        means, fits = torch.from_numpy(forecast.outputs[:, span]), trialwise.select(run.fits, span)
        means[:] = job_for(study, span).replicates(means, fits, seed)
    return forecast.shaped(run.cases.form.shape)
