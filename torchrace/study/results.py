"""What `calibrate` and `race` return."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from matplotlib.figure import Figure
from numpy.typing import NDArray
from torch import Tensor, nn

from torchrace.calibration.flags import Flag
from torchrace.calibration.forecast import DEFAULT_COUNT
from torchrace.calibration.posterior.distribution import Posterior
from torchrace.calibration.saved import STATE_DICT, SavedCalibration, spread
from torchrace.cases.saved import SavedCases
from torchrace.emulation.emulator import Emulator
from torchrace.errors import InputError
from torchrace.problem.fitted import Fitted
from torchrace.racing.analysis import SavedRace
from torchrace.racing.scoring import Score
from torchrace.report import summaries, writing
from torchrace.report.fit_summary import REASONS
from torchrace.report.opening import Opened
from torchrace.study.forecasting import Forecaster
from torchrace.study.study import Study
from torchrace.tables import Runs


@dataclass(frozen=True)
class Result:
    _run: Opened = field(repr=False, compare=False)
    folder: Path | None

    def plot(self) -> dict[str, Figure]:
        """The report's figures, by name."""
        return {name: figure for name, figure, _ in writing.drawn(self._run)}

    def __str__(self) -> str:
        warnings = (f"warning: {text}" for text in summaries.warnings(self._run))
        return "\n".join([*map(str, summaries.tables(self._run)), *warnings])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return writing.html_tables(self._run)


@dataclass(frozen=True)
class Race(Result):
    """The outcome of `race`.

    Attributes:
        folder: The run folder; None with `out=False`.
        scores: The rows of `summary.csv`, with its columns as attributes.
        winners: Labels by target: several in a tie, none if all failed.
        estimates: By label, at its best size: the physical `[trial, n_u]` estimates.
    """

    scores: list[Score]
    winners: dict[float, tuple[str, ...]]
    estimates: dict[str, NDArray[np.float64]]

    @classmethod
    def _of(cls, run: SavedRace) -> Self:
        winners = {target: run.board.winners(target).labels for target in run.targets}
        estimates = {label: record.physical.numpy() for label, record in run.finalists.items()}
        folder = run.path if run.folder.on_disk else None
        return cls(run, folder, run.board.scores, winners, estimates)


@dataclass(frozen=True)
class Forecasting(Result):
    _forecaster: Forecaster = field(repr=False, compare=False)

    def forecast(
        self,
        count: int = DEFAULT_COUNT,
        seed: int = 0,
        inputs: Mapping[str, Any] | None = None,
        times: Any = None,
    ) -> Any:
        """`[count, ...]` outputs of real runs at draws from the posterior, by group if any.

        They have no noise, and a failed run has NaN. Among cases they are `[count, case, ...]`.

        Args:
            count, seed: The draws are those of `posterior.sample` with these arguments.
            inputs: By name, other values for the module's buffers, the function's keyword
                arguments, or the templates. Among cases they are `[case, ...]`, or one for all.
            times: Other times or dates at which to observe a path.
        """
        cases = self._run.cases.form.shape if isinstance(self._run, SavedCases) else ()
        return self._forecaster(count, seed, inputs, times).shaped(cases)


@dataclass(frozen=True)
class Calibration(Forecasting):
    """The best restart's result. Values are in physical units, by name.

    Attributes:
        folder: The run folder; None with `out=False`.
        stopped: Why it ended, such as "target", "stagnation" or "budget".
        converged: Whether the estimate has settled at a minimum.
        flags: The names of its doubts, which stay the same from release to release.
        warnings: Their sentences, each with what to try.
        rmse: Of the whitened misfit; about 1 for a good fit.
        iterations: Of the search.
        total_runs: Of all restarts, with the checks and the error bars.
        rounds: Batches of runs that had to wait for each other, the error bars' too.
        parameters: The estimate: floats, and arrays in each parameter's shape.
        posterior: Its error bars; None if there are none.
        noise_sd: Where it was estimated: one number, or one for each group.
        spread: The standard deviations of `ensemble`.
        spread_is_uncertainty: Whether that is a sample of the posterior.
        ensemble: The last one, `[member, ...]`.
        restarts: Every restart's estimate, `[restart, ...]`.
        module: A fitted copy of the model's module, if it has one.
        networks: Fitted copies of those in `prior.networks`, by name.
        state_dict: The module's state; without one, that of the network, or of all by name.
    """

    stopped: str
    converged: bool
    flags: list[str]
    warnings: list[str]
    rmse: float
    iterations: int
    total_runs: int
    rounds: int
    parameters: dict[str, Any]
    posterior: Posterior | None
    noise_sd: float | dict[str, float] | None
    spread: dict[str, Any]
    spread_is_uncertainty: bool
    ensemble: dict[str, NDArray[np.float64]] = field(repr=False)
    restarts: dict[str, NDArray[np.float64]] = field(repr=False)
    module: nn.Module | None = field(repr=False)
    networks: dict[str, nn.Module] = field(repr=False)
    state_dict: dict[str, Tensor] | None = field(repr=False)

    @property
    def runs(self) -> Runs:
        """All runs, old and new, in a form that can be passed as `runs=` again."""
        assert isinstance(self._run, SavedCalibration)
        if (table := self._run.folder.runs.read()) is None:
            raise InputError("the run folder has no table of runs")
        return Runs(
            parameters=self._run.layout.split(np.array(table["parameters"])),
            outputs=self._run.setup.forms.shaped(np.array(table["outputs"])),
        )

    @property
    def emulator(self) -> Emulator:
        """A stand-in for the model, fitted to `runs` on first use."""
        assert isinstance(self._run, SavedCalibration)
        return self._run.emulator()

    @classmethod
    def _of(cls, run: SavedCalibration, study: Study | None, client: Any = None) -> Self:
        estimates, named, noise = run.heat.record.physical, run.layout.named, run.estimated_noise()
        fitted, best = (
            Fitted(study.problem.model if study else None, run.setup.prior),
            estimates[run.best],
        )
        if run.posterior:
            run.posterior.fitted = fitted
        stored = {k: torch.from_numpy(v) for k, v in (run.folder.read(STATE_DICT) or {}).items()}
        return cls(
            run,
            folder=run.path if run.folder.on_disk else None,
            _forecaster=Forecaster(run, study, client),
            stopped=REASONS[run.status(run.best)][0],
            converged=Flag.NOT_CONVERGED not in run.flags,
            flags=run.flags.names,
            warnings=summaries.warnings(run),
            rmse=float(run.fit.rmse),
            iterations=run.iterations,
            total_runs=run.total_runs,
            rounds=run.rounds,
            parameters=named(estimates[run.best].numpy()),
            posterior=run.posterior,
            noise_sd=noise.get("", noise) if noise else None,
            spread=named(spread(run.ensemble)),
            spread_is_uncertainty=run.spread_is_uncertainty,
            ensemble=named(run.ensemble),
            restarts=named(estimates.numpy()),
            module=fitted.module(best),
            networks=fitted.networks(best),
            state_dict=fitted.state_dict(best) or stored or None,
        )
