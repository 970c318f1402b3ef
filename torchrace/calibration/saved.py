"""A calibration's run folder, opened for reading."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.concluding import after_search, concluded, estimated_rmse
from torchrace.calibration.diagnosis.search import Searched
from torchrace.calibration.fit import Fit, Way
from torchrace.calibration.flags import Flag
from torchrace.calibration.posterior.distribution import EnsemblePosterior, Posterior, posterior_of
from torchrace.calibration.posterior.prediction import drawn_count, physical
from torchrace.calibration.posterior.replicates import Replicator
from torchrace.calibration.record import FitRecord
from torchrace.calibration.setting import Setting
from torchrace.calibration.steps.heat import POSTERIOR_HEAT
from torchrace.emulation.emulator import Emulator
from torchrace.engine.folder import RESULT, RunFolder
from torchrace.engine.heat import Heat
from torchrace.engine.record import Status
from torchrace.engine.run import SavedRun
from torchrace.engine.table import RunTable
from torchrace.errors import InputError
from torchrace.problem.arrays import SavedProblem

STATE_DICT = "state_dict.npz"


def spread(ensemble: NDArray[np.float64]) -> NDArray[np.float64]:
    return ensemble.std(0, ddof=1) if len(ensemble) > 1 else np.full(ensemble.shape[1], np.nan)


@dataclass
class _LazyEmulator:
    """It is fitted to the table of runs when it is first called for."""

    setup: SavedProblem
    runs: RunTable
    fitted: Emulator | None = None

    def __call__(self) -> Emulator:
        if self.fitted is None:
            if (table := self.runs.read()) is None:
                raise InputError("the run folder has no table of runs to make an emulator from")
            parameters, outputs = (torch.tensor(table[name]) for name in ("parameters", "outputs"))
            self.fitted = Emulator(self.setup.prior.layout, self.setup.forms, parameters, outputs)
        return self.fitted


class SavedCalibration(SavedRun[FitRecord]):
    """`fits` is the stored result. A folder that has none yet gives what its heats show so far."""

    record_type = FitRecord

    def __init__(self, folder: RunFolder) -> None:
        super().__init__(folder)
        saved = folder.read(RESULT)
        self.is_concluded = saved is not None
        if not self.heats:
            return
        if saved:
            self.fits = trialwise.rebuild(Fit, {k: torch.from_numpy(v) for k, v in saved.items()})
        else:
            self.fits = self._concluded()
        # The tables and figures of the restarts show the best one as the steps have left it.
        record, rows = self.heat.record, self.fits.restart
        given = {"physical": self.fits.parameters, "outputs": self.fits.outputs}
        given["rmse"] = self.fits.stated_rmse
        final = {name: getattr(record, name).index_copy(0, rows, given[name]) for name in given}
        self.heats[0] = replace(self.heat, record=replace(record, **final))

    @torch.inference_mode()
    def _concluded(self) -> Fit:
        record, steps, manifest = self.heat.record, self.posterior_heat, self.manifest
        if steps and steps.finished:
            fit, repeated = trialwise.rebuild(Fit, steps.parked), steps.record.outputs
        else:
            fit = after_search(self.setting, record, record.best(manifest["trials"]))
            repeated = fit.outputs
        fit = concluded(self.setting, fit, self.searched, self.folder.runs.read(), repeated)
        wanted = manifest.get("uncertainty") != "none" and not self.partial
        fit = fit.flagged(Flag.NO_ERROR_BARS, ~fit.measured & wanted)
        return fit.flagged(Flag.PRIOR_ON_WEIGHTS, bool(manifest.get("advice")))

    def store(self, fits: Fit) -> None:
        self.fits, self.is_concluded = fits, True
        for derived in ("fit", "posterior"):
            vars(self).pop(derived, None)
        self.folder.keep_result({k: v.numpy() for k, v in trialwise.flatten(fits).items()})

    @cached_property
    def setting(self) -> Setting:
        return Setting.of(self.setup.prior, self.setup.errors, self.setup.forms)

    @property
    def searched(self) -> Searched:
        method, heat = self.manifest["methods"][0], self.heat
        facts = method["name"], bool(method["samples_posterior"]), bool(self.targets[0])
        return Searched(heat.record, heat.ensembles, *facts)

    @property
    def heat(self) -> Heat[FitRecord]:
        if not self.heats:
            raise InputError(f"{self.name} has no result yet: no iteration has finished")
        return self.heats[0]

    @cached_property
    def posterior_heat(self) -> Heat[FitRecord] | None:
        return self.folder.load_heat(POSTERIOR_HEAT, FitRecord) if self.heat.finished else None

    @property
    def partial(self) -> str:
        ended = self.heats and all(h.finished for h in (self.heat, self.posterior_heat) if h)
        return "" if ended else "This report is partial: the calibration has not ended."

    @cached_property
    def fit(self) -> Fit:
        """The one fit, without the trial dimension."""
        assert self.heat
        return trialwise.select(self.fits, 0)

    @property
    def flags(self) -> Flag:
        return Flag(int(self.fit.flags))

    @property
    def best(self) -> int:
        """The restart that gives the result."""
        return int(self.fit.restart)

    @property
    def finalists(self) -> dict[str, FitRecord]:
        return {heat.id.label: trialwise.select(heat.record, [self.best]) for heat in self.heats}

    def status(self, restart: int) -> Status:
        return Status(int(self.heat.record.status[restart, 0]))

    @property
    def ensemble(self) -> NDArray[np.float64]:
        """`[member, n_u]`; until the best restart has ended, only its estimate."""
        if isinstance(self.posterior, EnsemblePosterior):
            return self.posterior.members.numpy()
        last = trialwise.select(self.heat.ensembles, self.best)
        if not last or not last["sizes"] or self.fit.way == Way.TABLE:
            return self.fit.parameters[None].numpy()
        return last["values"][: last["sizes"]].numpy()

    @property
    def spread_is_uncertainty(self) -> bool:
        return bool(
            self.fit.search
            and self.fit.search.spread_is_uncertainty
            and (self.fit.way != Way.MEMBERS or self.fit.reliable)
        )

    @cached_property
    def posterior(self) -> Posterior | None:
        if not self.fit.measured:
            return None
        replicator = Replicator(self.setup, self.fit, self.emulator)
        return posterior_of(self.fit, self.setting.prior, replicator)

    @cached_property
    def emulator(self) -> Callable[[], Emulator]:
        return _LazyEmulator(self.setup, self.folder.runs)

    @property
    def rmse(self) -> Tensor:
        """`[restart]`, against the estimated noise where it was estimated."""
        record = self.heat.record
        return estimated_rmse(self.setup.errors, self.fit.errors, record.outputs, record.rmse)

    @property
    def error_sd(self) -> Tensor:
        """`[n_d]`, with all that was estimated, on the scale on which the errors add."""
        errors = self.setup.errors
        if self.fit.prediction:
            return self.fit.prediction.error_sd + 0 * errors.anchors
        sd = torch.tensor(self.stated_noise_sd)
        return sd.index_copy(0, errors.present, errors.noise.sd * self.fit.errors.levels)

    @property
    def noise_sd(self) -> NDArray[np.float64]:
        """`[n_d]`: the size of each error, in the data's units; NaN where it is missing."""
        return (self.error_sd * self.setup.errors.physical_units(self.fit.outputs)).numpy()

    @property
    def residuals(self) -> NDArray[np.float64]:
        """`[n_d]`: model minus data over the error's size; NaN unless a value was observed."""
        errors = self.setup.errors
        departures = errors.all_departures(self.fit.outputs)
        return (departures / self.error_sd + 0 * errors.observations).numpy()

    @property
    def output_sd(self) -> NDArray[np.float64]:
        """`[n_d]`: the uncertainty of the fitted outputs; NaN where it is not known."""
        errors = self.setup.errors
        if not self.fit.prediction:
            return np.full(len(errors.observations), np.nan)
        if (drawn := self.fit.prediction.drawn) is not None:
            return drawn.std(0).numpy()
        plane = self.fit.prediction.plane
        return (
            plane[1:].norm(dim=0) * physical(errors, plane[0]).where(errors.logarithmic, 1)
        ).numpy()

    def output_band(self, shares: Sequence[float]) -> NDArray[np.float64]:
        """`[share, n_d]` quantiles of the outputs, without their errors."""
        assert (prediction := self.fit.prediction) and self.posterior
        levels, drawn = torch.tensor(shares, dtype=torch.float64), prediction.drawn
        if self.fit.way == Way.TABLE:
            drawn = self.posterior.expected(drawn_count(len(prediction.error_sd)))
        if drawn is not None:
            return np.nanquantile(drawn.numpy(), shares, 0)
        offsets = torch.special.ndtri(levels)[:, None] * prediction.plane[1:].norm(dim=0)
        return physical(self.setup.errors, prediction.plane[0] + offsets).numpy()

    def estimated_noise(self) -> dict[str, float]:
        """By group; observations that are not grouped have no name."""
        if not self.setup.errors.groups:
            return {}
        sd = self.setup.errors.noise.sd * self.fit.errors.levels
        estimated = (group for group in self.setting.groups if group.statement.noise == "estimate")
        return {group.name: float(sd[group.rows.start]) for group in estimated}

    @property
    def total_runs(self) -> int:
        return sum(heat.record.spent for heat in (self.heat, self.posterior_heat) if heat)

    @property
    def rounds(self) -> int:
        """A folder that has no count gives its iterations."""
        heats = [heat for heat in (self.heat, self.posterior_heat) if heat]
        return heats[-1].record.batches or sum(h.record.rounds or h.iteration for h in heats)

    @property
    def iterations(self) -> int:
        heat = self.heat
        return int(heat.record.iterations[self.best, 0]) if heat.finished else heat.iteration
