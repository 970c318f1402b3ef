"""A calibration's run folder, opened for reading."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration import groups, summary
from torchrace.calibration.diagnosis import (
    NAMED,
    NETWORK_HINT,
    STRAYED_INPUTS,
    Fit,
    at_bounds,
    far_above_noise,
    listed,
    numerical_errors,
    scatter_above_noise,
    warnings_of,
)
from torchrace.calibration.posterior.distribution import Posterior
from torchrace.calibration.posterior.expected import Expected
from torchrace.calibration.posterior.reliability import Reliability
from torchrace.calibration.posterior.stage import POSTERIOR_HEAT
from torchrace.calibration.posterior.state import unpacked
from torchrace.calibration.record import FitRecord
from torchrace.calibration.residuals.inference import Examiner
from torchrace.engine.folder import RunFolder
from torchrace.engine.heat import Heat
from torchrace.engine.record import Status
from torchrace.engine.run import SavedRun
from torchrace.errors import InputError, counted
from torchrace.methods.algebra import rms
from torchrace.methods.local import NOISY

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

    def __init__(self, folder: RunFolder) -> None:
        super().__init__(folder)
        if self.heats and self.reliability and self.reliability.state.examined:
            self._take_the_error_bars_runs(self.reliability)

    def _take_the_error_bars_runs(self, reliability: Reliability) -> None:
        """They may have moved the estimate, and they know more of a noisy fit than one run does."""
        state, prior, best = reliability.state, self.setup.prior, self.best
        record = self.heats[0].record = trialwise.moved(self.heat.record, "cpu")
        if state.further and (local := record.local):
            shape = *local.misfit.shape, state.further.count
            record.local = local.widened(local.misfit.new_zeros(shape))
        if state.emulation and (point := state.emulation.best) is not None:
            record.estimate[best] = prior.from_white(point)
            record.physical[best] = prior.to_physical(record.estimate[best])
            record.outputs[best], record.rmse[best] = self.expected.outputs, rms(state.model.misfit)
            self.heat.ensembles.pop(str(best), None)
            return
        repeats, noisy = self._repeats, reliability.noise > NOISY
        if repeats is not None and state.repeats is not None and state.moved:
            record.estimate[best] = prior.from_white(state.repeats[0])
            record.physical[best] = prior.to_physical(record.estimate[best])
            record.outputs[best] = repeats[0]
        if repeats is not None and (len(repeats) > 1 or not noisy):
            record.outputs[best] = repeats.nanmean(0)
            record.rmse[best] = rms(self.setup.misfit(repeats)).mean()
        elif noisy and reliability.linear.whole:
            expected = self.expected.outputs_at(prior.to_white(record.estimate[best]))
            own = record.outputs[best]
            record.outputs[best] = expected.where((expected + own).isfinite(), own)
            level = float(rms(self.setup.misfit(record.outputs[best])))
            record.rmse[best] = math.hypot(level, state.noise)

    @cached_property
    def _repeats(self) -> Tensor | None:
        """The `[run, n_d]` outputs of the fresh runs at the estimate that did not fail."""
        points = self.reliability.state.repeats if self.reliability else None
        if points is None or not self.posterior_heat or (table := self.expected.table) is None:
            return None
        end = self.posterior_heat.record.table_rows
        rows = table[end - len(points) : end]
        return None if rows["failed"].all() else torch.tensor(rows["outputs"][~rows["failed"]])

    @cached_property
    def expected(self) -> Expected:
        own = self.reliability
        assert own
        facts = own.widened, own.weighing, own.noise, own.scales
        best = own.state.emulation.best if own.state.emulation else None
        return Expected(self.setup, self.folder.runs.read(), *facts, best)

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
        self.setup.prior = state.prior(self.setup.prior)
        return Reliability(state, self.setup) if state.measured else None

    @cached_property
    def _misfit(self) -> Tensor:
        """`[restart, present]`, in nominal units; zero where an output is missing."""
        return self.setup.misfit(self.heat.record.outputs)

    @cached_property
    def weights(self) -> Tensor:
        """`[present]`: the nominal noise over the estimated one."""
        if self.reliability:
            return 1 / self.reliability.plain.scales
        groups, misfit = self.setup.errors.groups, self._misfit[self.best]
        return (
            groups.spread(groups.variances(misfit).rsqrt()) if groups else torch.ones_like(misfit)
        )

    @cached_property
    def _error_sd(self) -> Tensor:
        """`[n_d]`, with all that was estimated, on the scale on which the errors add."""
        if self.heats and self.reliability:
            return self.expected.error_sd + 0 * self.setup.errors.anchors
        sd = torch.tensor(self.stated_noise_sd)
        if self.heats:
            sd[self.setup.errors.present] /= self.weights
        return sd

    @cached_property
    def noise_sd(self) -> NDArray[np.float64]:
        """`[n_d]`: the size of each error, in the data's units; NaN where it is missing."""
        errors = self.setup.errors
        outputs = self.heat.record.outputs[self.best] if self.heats else errors.anchors
        return (self._error_sd * errors.physical_units(outputs)).numpy()

    @property
    def residuals(self) -> NDArray[np.float64]:
        """`[n_d]`: model minus data over the error's size; NaN unless a value was observed."""
        errors = self.setup.errors
        departures = errors.all_departures(self.heat.record.outputs[self.best])
        return (departures / self._error_sd + 0 * errors.observations).numpy()

    @cached_property
    def output_sd(self) -> NDArray[np.float64]:
        """`[n_d]`: the linearised uncertainty of the fitted outputs; NaN where it is not known."""
        errors = self.setup.errors
        if not self.reliability:
            return np.full(len(errors.observations), np.nan)
        sd = self.expected.plane[1:].norm(dim=0) * self.expected.outputs.where(
            errors.logarithmic, 1
        )
        return sd.numpy() if self.reliability.state.examined else (sd + 0 * errors.anchors).numpy()

    @cached_property
    def rmse(self) -> Tensor:
        """`[restart]`, against the estimated noise where it was estimated."""
        if (self.weights == 1).all():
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
        converged |= self._emulated
        model = record.local and trialwise.select(record.local, [self.best]).scaled(
            self.weights[None]
        )
        rmse = float(self.rmse[self.best])
        if converged and self.reliability:  # One run of a noisy model may be unlucky.
            rmse = min(rmse, float(self.reliability.linear.misfit.square().mean().sqrt()))
        facts = self.targets[0], self.methods[self.heat.id.label], "state_mean" in self.problem
        return Fit(record, self.best, prior, model, rmse, len(self.weights), converged, *facts)

    @property
    def _emulated(self) -> bool:
        """Whether the estimate is the emulator's, and not a search's."""
        emulation = self.reliability.state.emulation if self.reliability else None
        return emulation is not None and emulation.best is not None

    @property
    def _ended_itself(self) -> bool:
        status = self.status(self.best)
        return status == Status.STALLED or (status == Status.REACHED and not self.targets[0])

    @cached_property
    def _far_above_noise(self) -> list[str]:
        if not (self.reliability and self.fit.converged and self.reliability.linear.whole):
            return list(far_above_noise(self.fit))
        hint = NETWORK_HINT * bool(self.setup.prior.networks)
        return [text + hint for text in self.reliability.checks.far_above_noise()]

    @cached_property
    def group_scores(self) -> list[groups.GroupScore]:
        if not self.reliability:
            return []
        return groups.scores(self.reliability, self.expected, self.heat.record.outputs[self.best])

    @cached_property
    def _unreachable(self) -> str:
        """A sentence that names the observations that no parameters can reach, if there are any."""
        if not self.reliability or not self.reliability.linear.whole or not self.fit.converged:
            return ""
        changes = self.expected.plane[1:] / self.expected.linear.widths()[:, None]
        rows = self.reliability.checks.unreachable(changes, self.expected.outputs)
        names = listed([self.setup.describe_observation(row) for row in rows[:NAMED]])
        more = f" and {len(rows) - NAMED:,} more" * (len(rows) > NAMED)
        return f"No parameters within the prior can reach {names}{more}." * bool(rows)

    def _scatter(self) -> Iterator[str]:
        if self._repeats is not None and self.reliability:
            misfits = self.reliability.weighing(self.setup.misfit(self._repeats))
            yield from scatter_above_noise(misfits)

    @cached_property
    def _objections(self) -> list[str]:
        found = list(numerical_errors(self.folder.read(HALF_STEP) or {}))
        found += [STRAYED_INPUTS] * self.heat.record.inputs_strayed
        return found + (list(self.reliability.objections()) if self.reliability else [])

    @cached_property
    def posterior(self) -> Posterior | None:
        if self.reliability is None:
            return None
        posterior, fit = self.reliability.posterior, self.fit
        posterior.expected, sound = self.expected, fit.converged and not self._far_above_noise
        posterior.reliable = sound and not self._objections and not fit.has_rival
        return posterior

    @cached_property
    def warnings(self) -> list[str]:
        return list(self._warnings())

    def _warnings(self) -> Iterator[str]:
        unreachable = f" {self._unreachable}" if self._far_above_noise and self._unreachable else ""
        misfits = [text + unreachable * (not i) for i, text in enumerate(self._far_above_noise)]
        yield from warnings_of(self.fit, misfits)
        yield from self._objections
        if advice := self.manifest.get("advice"):
            yield advice
        if self.reliability:
            yield from self.reliability.remarks()
            if self.posterior and not self.posterior.reliable and not self._objections:
                yield "The error bars are unreliable for the same reason."
            yield from self._scatter()
            yield from groups.warnings(self.group_scores)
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
            return not (self.setup.errors.groups or self._far_above_noise)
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
        if self._emulated:
            runs = counted(self.total_runs, "new run")
            title = f"From the emulator: RMSE {self.rmse[self.best]:.3g} after {runs}"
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
        notes += self.reliability.findings() if self.reliability else []
        notes += [self._unreachable] * bool(self._unreachable and not self._far_above_noise)
        notes += summary.notes(posterior, labels) if posterior else []
        rows = [
            list(row) for row in zip((labels[i] for i in shown), *columns.values(), strict=True)
        ]
        return summary.TextTable(title, ["parameter", *columns], rows, notes)

    def estimated_noise(self) -> dict[str, float]:
        """By group; observations that are not grouped have no name."""
        sd, groups = self.setup.errors.noise.sd / self.weights, self._examiner.groups
        estimated = (group for group in groups if group.statement.noise == "estimate")
        return {group.name: float(sd[group.rows[0]]) for group in estimated}

    @property
    def _examiner(self) -> Examiner:
        own = self.reliability
        return own.examiner if own else Examiner(self.setup.errors, self.setup.forms)
