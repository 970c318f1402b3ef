"""A calibration's run folder, opened for reading."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration import summary
from torchrace.calibration.diagnosis import (
    Fit,
    at_bounds,
    coarse_step,
    far_above_noise,
    warnings_of,
)
from torchrace.calibration.posterior.distribution import Posterior
from torchrace.calibration.posterior.method import unpacked
from torchrace.calibration.posterior.reliability import Reliability
from torchrace.calibration.posterior.stage import POSTERIOR_HEAT
from torchrace.calibration.record import FitRecord
from torchrace.engine.heat import Heat
from torchrace.engine.record import Status
from torchrace.engine.run import SavedRun
from torchrace.errors import InputError, counted

STATE_DICT, HALF_STEP = "state_dict.npz", "half_step.npz"
REASONS = {
    Status.RUNNING: ("running", "has not ended"),
    Status.REACHED: ("target", "reached the target RMSE"),
    Status.BUDGET: ("budget", "used up its budget of forward runs"),
    Status.STALLED: ("stagnation", "stopped because the fit no longer improves"),
    Status.COMPLETED: ("completed", "took all the steps of its method"),
    Status.MAX_ITERATIONS: ("max_iterations", "stopped at the limit of iterations"),
    Status.DIVERGED: ("diverged", "stopped because the model or the update failed"),
}


def spread(ensemble: NDArray[np.float64]) -> NDArray[np.float64]:
    return ensemble.std(0, ddof=1) if len(ensemble) > 1 else np.full(ensemble.shape[1], np.nan)


class SavedCalibration(SavedRun[FitRecord]):
    record_type = FitRecord

    @property
    def partial(self) -> str:
        ended = (
            bool(self.heats)
            and self.heat.finished
            and (not self.posterior_heat or self.posterior_heat.finished)
        )
        return "" if ended else "This report is partial: the calibration has not ended."

    @property
    def heat(self) -> Heat[FitRecord]:
        if not self.heats:
            raise InputError(f"{self.name} has no result yet: no iteration has finished")
        return self.heats[0]

    @cached_property
    def posterior_heat(self) -> Heat[FitRecord] | None:
        return self.folder.load_heat(POSTERIOR_HEAT, FitRecord) if self.heat.finished else None

    @cached_property
    def best(self) -> int:
        """The restart that gives the result."""
        return self.heat.record.best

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
    def reliability(self) -> Reliability | None:
        if not self.posterior_heat or not self.posterior_heat.finished:
            return None
        state = unpacked(self.posterior_heat.parked)
        return Reliability(state, self.setup) if state.measured else None

    @cached_property
    def _misfit(self) -> Tensor:
        """`[restart, present]`, in nominal units; zero where an output is missing."""
        return self.setup.misfit(self.heat.record.outputs)

    @cached_property
    def weights(self) -> Tensor:
        """`[present]`: the nominal noise over the estimated one."""
        if self.reliability:
            return self.reliability.weighting.weights
        groups, misfit = self.setup.errors.groups, self._misfit[self.best]
        return groups.weights(misfit) if groups else torch.ones_like(misfit)

    @cached_property
    def noise_sd(self) -> NDArray[np.float64]:
        sd = self.stated_noise_sd.copy()
        if self.heats:
            widening = self.reliability and self.reliability.widening
            sd[np.isfinite(sd)] /= (self.weights / (widening.sizes if widening else 1)).numpy()
        return sd

    @cached_property
    def output_sd(self) -> NDArray[np.float64]:
        """`[n_d]`: the linearised uncertainty of the fitted outputs; NaN where it is not known."""
        sd = np.full(len(self.setup.errors.observations), np.nan)
        if self.reliability:
            linear = self.reliability.widened
            loadings = (linear.responses * linear.widths()).T / self.weights
            sd[self.setup.errors.present.numpy()] = (
                self.setup.errors.noise.colour(loadings).norm(dim=0).numpy()
            )
        return sd

    @cached_property
    def rmse(self) -> Tensor:
        """`[restart]`, against the estimated noise where it was estimated."""
        if self.setup.errors.groups is None:
            return self.heat.record.rmse
        scale = (self.weights * self._misfit).norm(dim=1) / self._misfit.norm(dim=1)
        return self.heat.record.rmse * scale.nan_to_num(1.0)

    @property
    def _samples(self) -> bool:
        return bool(self.manifest["methods"][0]["samples_posterior"])

    @cached_property
    def fit(self) -> Fit:
        record, prior = self.heat.record, self.setup.prior
        converged = record.converged is not None and bool(record.converged[self.best])
        # Other methods have no measured Jacobian to judge by, and `auto` may have been cut off.
        if self.reliability and not (
            self.methods[self.heat.id.label] == "auto" and self._ended_itself
        ):
            converged = self.reliability.is_close(
                prior.to_white(record.estimate[self.best]), self._samples
            )
        model = record.local and trialwise.select(record.local, [self.best]).scaled(
            self.weights[None]
        )
        rmse = float(self.rmse[self.best])
        if converged and self.reliability:  # One run of a noisy model may be unlucky.
            rmse = min(rmse, float(self.reliability.linear.misfit.square().mean().sqrt()))
        facts = self.targets[0], self.methods[self.heat.id.label], "state_mean" in self.problem
        return Fit(record, self.best, prior, model, rmse, len(self.weights), converged, *facts)

    @property
    def _ended_itself(self) -> bool:
        status = self.status(self.best)
        return status == Status.STALLED or (status == Status.REACHED and not self.targets[0])

    @cached_property
    def _objections(self) -> list[str]:
        coarse = list(coarse_step(self.folder.read(HALF_STEP)))
        return coarse + (list(self.reliability.objections()) if self.reliability else [])

    @cached_property
    def posterior(self) -> Posterior | None:
        if self.reliability is None:
            return None
        posterior, fit = self.reliability.posterior, self.fit
        sound = fit.converged and not far_above_noise(fit.rmse, fit.data)
        posterior.reliable = sound and not self._objections and not fit.has_rival
        return posterior

    @cached_property
    def warnings(self) -> list[str]:
        return list(self._warnings())

    def _warnings(self) -> Iterator[str]:
        yield from warnings_of(self.fit)
        yield from self._objections
        if advice := self.manifest.get("advice"):
            yield advice
        if self.reliability:
            yield from self.reliability.remarks()
            if self.posterior and not self.posterior.reliable and not self._objections:
                yield "The error bars are unreliable for the same reason."
            if self._settled and not self._spread_holds:
                yield (
                    "The sampler's spread is not the uncertainty: it fails the checks of the error "
                    "bars. Use more members or steps, or go by `posterior`."
                )
        elif self.manifest.get("uncertainty") != "none" and not self.partial:
            yield (
                "There are no error bars: no runs were left or made for them. Resume with a larger "
                "`calibrate.budget`, or with `--set calibrate.uncertainty=linear`."
            )

    @property
    def _settled(self) -> bool:
        """Whether the method is a sampler that was not cut short."""
        ends = [Status.COMPLETED] + [Status.MAX_ITERATIONS] * (
            self.methods[self.heat.id.label] != "esmda"
        )
        return self._samples and self.status(self.best) in ends

    @property
    def _spread_holds(self) -> bool:
        if not self.reliability or not self.posterior:
            return not (self.setup.errors.groups or far_above_noise(self.fit.rmse, self.fit.data))
        ensemble = self.setup.prior.to_gaussian(torch.from_numpy(self.ensemble))
        return self.posterior.reliable and self.reliability.agrees_with(ensemble)

    @property
    def spread_is_uncertainty(self) -> bool:
        return self._settled and self._spread_holds

    @property
    def total_runs(self) -> int:
        return sum(heat.record.spent for heat in (self.heat, self.posterior_heat) if heat)

    @property
    def rounds(self) -> int:
        """A folder that has no count gives its iterations."""
        heats = [heat for heat in (self.heat, self.posterior_heat) if heat]
        return heats[-1].record.batches or sum(
            heat.record.rounds or heat.iteration for heat in heats
        )

    @property
    def iterations(self) -> int:
        heat = self.heat
        return int(heat.record.iterations[self.best, 0]) if heat.finished else heat.iteration

    @cached_property
    def summary(self) -> summary.TextTable:
        status, labels, posterior = self.status(self.best), self.layout.labels(), self.posterior
        ending = REASONS[status][1]
        if self._ended_itself:
            ending = "converged" if self.fit.converged else REASONS[Status.STALLED][1]
        title = (
            f"{self.heat.id.label} {ending}: RMSE {self.rmse[self.best]:.3g} after "
            f"{counted(self.iterations, 'iteration')} and {self.total_runs:,} runs"
        )
        title += f" in {counted(self.rounds, 'round')}" * bool(self.manifest.get("batch_size"))
        own, estimate = self.setup.prior.own, self.heat.record.physical[self.best]
        shown = own[: summary.SHOWN_ROWS]
        columns = summary.columns(estimate, posterior, at_bounds(self.fit), shown)
        extras = {"sampler's sd": spread(self.ensemble) if self.spread_is_uncertainty else None}
        for name, values in (extras | {"truth": self.diagnostics.get("truth")}).items():
            if values is not None:
                columns[name] = [f"{value:.6g}" for value in values[shown]]
        notes = [f"parameters.csv has all {len(own)}."] * (own != shown)
        if noise := self.estimated_noise():
            named = (f"{sd:.3g}" + f" ({name})" * bool(name) for name, sd in noise.items())
            notes.append(f"Estimated noise sd: {', '.join(named)}.")
        if self.reliability and self.reliability.widening:
            notes.append(str(self.reliability.widening))
        notes += summary.notes(posterior, labels) if posterior else []
        rows = [
            list(row) for row in zip((labels[i] for i in shown), *columns.values(), strict=True)
        ]
        return summary.TextTable(title, ["parameter", *columns], rows, notes)

    def estimated_noise(self) -> dict[str, float]:
        """By group; observations that are not grouped have no name."""
        sd = self.setup.errors.noise.sd / self.weights
        return {name: float(sd[first]) for name, first in self.setup.estimated_groups().items()}
