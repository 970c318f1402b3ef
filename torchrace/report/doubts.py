"""The one table that turns a fit's flags into sentences, each with what to try."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from torchrace.calibration.diagnosis.estimate import STEP_ERROR
from torchrace.calibration.diagnosis.outliers import MOST_NAMED
from torchrace.calibration.evidence import Observations
from torchrace.calibration.fit import Way
from torchrace.calibration.flags import REMARKS, Flag
from torchrace.calibration.saved import SavedCalibration
from torchrace.calibration.setting import FittedGroup
from torchrace.calibration.steps.members import CLOSER
from torchrace.calibration.steps.sampling import MOST_SAMPLED, can_be_sampled
from torchrace.engine.record import Status
from torchrace.errors import counted
from torchrace.models import stiffness
from torchrace.noise.series import SHORT_RECORD
from torchrace.report.remedies import Remedies

Run = SavedCalibration
UNRELIABLE = "The error bars are unreliable"
BIASED = "so the estimate is biased and the error bars are unreliable"
LARGER_BUDGET = "Resume with a larger `calibrate.budget`"
OF_THE_FIT = Flag.NOT_CONVERGED | Flag.MISFIT_ABOVE_NOISE
"""These spoil the error bars, though their sentences do not say so."""
NOT_CONVERGED = {
    Status.RUNNING: "it has not ended. Go on with it",
    Status.REACHED: "it stopped at its target RMSE first. Go on with `--set calibrate.target=0`",
    Status.BUDGET: "its budget ran out. Resume it with a larger `calibrate.budget`",
    Status.MAX_ITERATIONS: "it hit its limit. Resume it with a larger `calibrate.max_iterations`",
    Status.COMPLETED: 'its method took its last step first. Take more steps, or use "auto"',
    Status.DIVERGED: "the model or the update kept failing. Mend the model and resume, or narrow "
    "the prior",
    Status.STALLED: "it stopped improving first. {search}; give the model more digits or less "
    "noise, if you can",
}


def listed(names: Sequence[str], count: int = 0) -> str:
    """The first few. There are `count` in all, if that is more than are given."""
    names = list(dict.fromkeys(names))
    more = max(count, len(names)) - MOST_NAMED
    return ", ".join(names[:MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")


def of_group(name: str) -> str:
    return f" of {name}" if name else ""


def _key(name: str, key: str) -> str:
    return f"`data.groups.{name}.{key}`" if name else f"`data.{key}`"


def _parameters(run: Run, chosen: Tensor, note: Callable[[int], str] = lambda _: "") -> str:
    labels = run.setup.prior.labels()
    return listed([labels[index] + note(index) for index in chosen.nonzero()[:, 0].tolist()])


def _observations(run: Run, found: Observations) -> str:
    rows = found.rows[: found.count].tolist()
    return listed([run.setup.describe_observation(row) for row in rows], int(found.count))


def unreachable(run: Run) -> str:
    """A sentence that names the observations that are out of reach, if there are any."""
    found = run.fit.unreachable
    if not (found and found.count and run.fit.whole) or Flag.NOT_CONVERGED in run.flags:
        return ""
    # Only runs that fill the prior, and that an emulator can follow, show all of it.
    if run.fit.way == Way.TABLE and not run.flags & (Flag.POOR_EMULATOR | Flag.BEYOND_RUNS):
        return f"No parameters within the prior can reach {_observations(run, found)}."
    return f"Neither a run nor a small change of the estimate reaches {_observations(run, found)}."


class _Suspect(NamedTuple):
    """A group whose residuals have raised a flag, with its part of `evidence.Residuals`."""

    group: FittedGroup
    rmse: float
    expected_rmse: float
    excess: float
    series: int
    too_smooth: bool
    remedies: Remedies

    @property
    def of(self) -> str:
        return of_group(self.group.name)

    def key(self, name: str) -> str:
        return _key(self.group.name, name)

    @property
    def estimate(self) -> str:
        return self.remedies.estimate(self.key("model_error"))


def _suspects(run: Run, flag: Flag) -> list[_Suspect]:
    if run.fit.residuals is None:
        return []
    columns = (part.tolist() for part in vars(run.fit.residuals).values())
    rows = zip(run.setting.groups, *columns, strict=True)
    raised = ((group, found) for group, flags, *found in rows if flags & flag)
    return [_Suspect._make([group, *found, Remedies(run.manifest)]) for group, found in raised]


def _for_groups(flag: Flag, sentence: Callable[[_Suspect], str]) -> Callable[[Run], list[str]]:
    return lambda run: [sentence(suspect) for suspect in _suspects(run, flag)]


def _not_converged(run: Run) -> str:
    status = run.status(run.best)
    status = Status.STALLED if status == Status.REACHED and not run.targets[0] else status
    automatic = run.searched.method == "auto"
    search = f"Try {Remedies(run.manifest).restarts}" if automatic else 'Use the method "auto"'
    return f"The search has not converged: {NOT_CONVERGED[status].format(search=search)}."


def _above_noise(run: Run) -> Iterator[str]:
    suspects = _suspects(run, Flag.MISFIT_ABOVE_NOISE)
    found = [(each.group.name, each.rmse, each.expected_rmse) for each in suspects]
    hint, beyond, remedies = "", unreachable(run), Remedies(run.manifest)
    if run.setup.prior.has_functions:
        hint = " A network may need a larger `output_sd`, a shorter `length` or more hidden units."
    for name, rmse, expected in found or [("", float(run.fit.rmse), 1)]:
        key = _key(name, "model_error") if found else "`model_error`"
        yield (
            f"The misfit{of_group(name)} is far above the noise: RMSE {rmse:.3g}, where about "
            f"{expected:.2g} is expected. Check the data and their stated noise, and try "
            f"{remedies.restarts}. If the model cannot fit them, set {remedies.estimate(key)}."
            f"{hint} {beyond}"
        ).strip()
        beyond = ""


def _at_bound(run: Run) -> str:
    edges = run.fit.edges
    assert edges
    names = _parameters(
        run, edges.sides, lambda i: " (lower)" if edges.sides[i] < 0 else " (upper)"
    )
    return (
        f"The estimate is at a bound: {names}. Widen the bound if it is not a physical one; if it "
        "is, fix that parameter."
    )


def _outside_prior(run: Run) -> str:
    assert run.fit.edges
    departures = run.fit.edges.departures
    names = _parameters(run, departures, lambda index: f" ({departures[index]:.0f} sd)")
    return (
        f"The estimate is far outside its prior: {names}. Check the units, and move or widen the "
        "prior."
    )


def _prior_not_as_stated(run: Run) -> Iterator[str]:
    for block in (block for block in run.setup.prior.blocks if not block.is_as_stated):
        yield (
            f"The prior of {block.name} is not as stated: its draws move the outputs by "
            f"{block.spread_ratio:.2g} times `output_sd`, and its band is off likewise. If the "
            "outputs are bounded, lower `output_sd`; otherwise end it with a plain nn.Linear."
        )


def _failed_runs(run: Run) -> str:
    step = ", or take a smaller `model.dt`" if run.setup.initial_state else ""
    return (
        "Many runs failed: {search.failed:.0f} of {search.runs:.0f} raised an error, or gave NaN "
        f"or absurd values. Bound or narrow the prior to where the model works{step}."
    ).format(search=run.fit.search)


def _missing_outputs(run: Run) -> str:
    assert run.fit.search
    return (
        f"The model always gave NaN for {counted(int(run.fit.search.missing), 'observation')}, so "
        "the fit goes by the rest. Mend the model, or mark them as missing."
    )


def _elsewhere(run: Run) -> str:
    """Where the first rival lies, in the parameters that differ most from the estimate."""
    rivals, prior = run.fit.rivals, run.setup.prior
    if rivals is None or not rivals.count:
        return ""
    values = prior.to_physical(prior.from_white(rivals.means[0]))
    gaps = prior.colour(rivals.means[:1] - run.fit.estimate)[0].abs() / prior.sd
    far = gaps.nan_to_num(0.0) >= gaps.nan_to_num(0.0).max() / 2
    return f" (near {_parameters(run, far, lambda index: f' = {values[index]:.4g}')})"


def _rival_minimum(run: Run) -> str:
    sampled = ', or use uncertainty = "sampled" to get both' if can_be_sampled(run.fit) else ""
    return (
        f"{UNRELIABLE}: another minimum fits about as well{_elsewhere(run)}, and they describe "
        f"only the best. Bound the prior to the one that you mean{sampled}."
    )


def _several_minima(run: Run) -> str:
    return (
        f"Another minimum fits about as well{_elsewhere(run)}. The error bars span all of them, "
        "and the estimate is the best one. Bound the prior, if you mean only one."
    )


def _low_precision(run: Run) -> str:
    found = run.fit.numerics
    assert found
    if found.rounding > STEP_ERROR:
        return (
            f"The precision is too low: a run in float64 moves the outputs by {found.rounding:.2g} "
            f'noise sd in all, {BIASED}. Set `model.precision` to "float64".'
        )
    return (
        f"The precision is too low: the clock is only good to {found.tick:.2g}, {BIASED}. Count "
        'the time from nearer the start, or set `model.precision` to "float64".'
    )


def _stiff(run: Run) -> str:
    assert run.fit.numerics
    return stiffness.advice(float(run.fit.numerics.decay), float(run.fit.numerics.dt))


def _coarse_step(run: Run) -> str:
    found = run.fit.numerics
    assert found
    moves = f"moves the outputs by {found.change:.2g} noise sd in all"
    cure = f"to {found.cure:g}" if found.cure > 0 else f"well below {found.dt:g}"
    return (
        f"The time step is too coarse: a run at a finer one "
        f"{moves if found.change < math.inf else 'fails'}, {BIASED}. Set `model.dt` {cure}."
    )


def _outlier(run: Run) -> str:
    found = run.fit.outliers
    assert found
    owner = next(group for group in run.setting.groups if found.rows[0] < group.rows.stop)
    remedy = Remedies.outlier([owner.statement], _key(owner.name, "distribution"))
    return f"{UNRELIABLE} because of a gross outlier: {_observations(run, found)}. {remedy}"


def pulling_groups(run: Run) -> list[str]:
    return [suspect.group.name for suspect in _suspects(run, Flag.GROUPS_DISAGREE)]


def _groups_disagree(run: Run) -> str:
    names = pulling_groups(run)
    keys = listed([_key(name, "model_error") for name in names])
    return (
        f"{UNRELIABLE}: the groups want different parameters, and {listed(names)} "
        f"{'pulls' if len(names) == 1 else 'pull'} against the rest. Where the model is wrong, "
        f"give the size of that in {keys}, or set `validate` to leave the group out."
    )


def _short_record(run: Run) -> Iterator[str]:
    for group in run.setting.groups:
        if (memories := group.statement.memories) < SHORT_RECORD:
            yield (
                f"{UNRELIABLE}: the record{of_group(group.name)} is too short for its memory, "
                f"being only {memories:.0f} times as long where {SHORT_RECORD} are needed. Give a "
                "longer `series`, or take out its trend."
            )


def _poor_emulator(run: Run) -> str:
    assert run.fit.emulated
    return (
        "The posterior stays wide, because the emulator has little skill: it explains "
        f"{run.fit.emulated.skill.relu():.0%} of the variance of runs that were left out. Add "
        "runs, or fix some parameters; and check that the rows of `runs` belong together."
    )


def _beyond_runs(run: Run) -> str:
    assert run.fit.emulated
    return (
        f"{UNRELIABLE}: the posterior leaves the range of the runs in "
        f"{_parameters(run, run.fit.emulated.beyond)}, where the emulator can only guess. Allow "
        "more `rounds`, or narrow the prior to the runs' range."
    )


def _draws_miss_data(run: Run) -> str:
    found = run.fit.drawn_runs
    assert found
    remedy = "They could not be mended; a smaller `output_sd` would keep them closer"
    outcome = f"have an RMSE of {found.rmse:.2g}" if found.rmse < math.inf else "mostly fail"
    return (
        f"{UNRELIABLE}: the model is not linear across them, and runs at draws from the posterior "
        f"{outcome}. {f'{LARGER_BUDGET} to have them mended' if found.starved else remedy}."
    )


def _members_miss_data(run: Run) -> str:
    assert run.fit.ensemble
    *_, before, last = [math.inf, *run.fit.ensemble.rmses.tolist()]
    remedy = "Allow more `rounds` and runs, or a larger `batch_size`"
    if last > CLOSER * before:
        remedy = (
            "They no longer improve; if the model cannot fit the data, set `model_error` to "
            '"estimate"'
        )
    return f"{UNRELIABLE}: runs at their draws fail, or have an RMSE of {last:.2g}. {remedy}."


def _nonlinear(run: Run) -> str:
    assert run.fit.linearity
    curved, sign = run.fit.linearity.curved, "the loss there is not as they imply"
    sign = f"the posterior curves in {_parameters(run, curved)}" if curved.any() else sign
    way = "sampled" if can_be_sampled(run.fit) else "emulated"
    return (
        f"{UNRELIABLE}: the model is not linear across them, and {sign}. "
        f'Use uncertainty = "{way}", or narrow the prior.'
    )


def _not_predicted(run: Run) -> Iterator[str]:
    scores = run.fit.scores
    assert scores
    for index, name in enumerate(run.setup.forms.groups):
        if not scores.predicted[index]:
            yield (
                f"The fit does not predict {name}, which was left out: its misfit is "
                f"{scores.misfit_after[index]:.3g}, beyond its noise and the error bars. The model "
                f"may be wrong there; if so, give the size of that in {_key(name, 'model_error')}."
            )


SENTENCES: dict[Flag, str | Callable[[Run], str | list[str] | Iterator[str]]] = {
    Flag.NOT_CONVERGED: _not_converged,
    Flag.MISFIT_ABOVE_NOISE: _above_noise,
    Flag.AT_BOUND: _at_bound,
    Flag.OUTSIDE_PRIOR: _outside_prior,
    Flag.PRIOR_NOT_AS_STATED: _prior_not_as_stated,
    Flag.FAILED_RUNS: _failed_runs,
    Flag.MISSING_OUTPUTS: _missing_outputs,
    Flag.FILLED_OUTPUTS: "Most runs gave NaN for some outputs ({run.fit.search.filled} in all), "
    "which were filled in from the other runs. Find out why the model leaves them out.",
    Flag.RESTARTS_DISAGREE: "The restarts disagree: {run.fit.search.elsewhere} of "
    "{run.heat.id.trials} ended somewhere else, so the loss has several minima. Compare them in "
    "`restarts`, and add more or narrow the prior.",
    Flag.RIVAL_MINIMUM: _rival_minimum,
    Flag.LOW_PRECISION: _low_precision,
    Flag.STIFF: _stiff,
    Flag.COARSE_STEP: _coarse_step,
    Flag.STRAYED_INPUTS: f"{UNRELIABLE}: at the estimate, a network meets other inputs than its "
    f"prior was made for. {LARGER_BUDGET}, or give `inputs` that cover them.",
    Flag.OUTLIER: _outlier,
    Flag.HEAVY_TAILS: _for_groups(
        Flag.HEAVY_TAILS,
        lambda group: (
            f"{UNRELIABLE}: a few residuals{group.of} are far larger than the rest. Set "
            f'{group.key("distribution")} to "student".'
        ),
    ),
    Flag.CORRELATED_RESIDUALS: _for_groups(
        Flag.CORRELATED_RESIDUALS,
        lambda group: (
            f"{UNRELIABLE}: neighbouring residuals{group.of} are alike, so they are not "
            f"independent noise (their sums vary {group.excess:.2g} times too much). Set "
            f"{group.estimate}; or try {group.remedies.restarts}, in case of a poor local minimum."
        ),
    ),
    Flag.MISSING_FEATURE: _for_groups(
        Flag.MISSING_FEATURE,
        lambda group: (
            f"{UNRELIABLE}: neighbouring residuals{group.of} are alike, and too "
            f"{'smooth' if group.too_smooth else 'large'} to be noise. The search may be in a poor "
            f"local minimum, so try {group.remedies.restarts}. If the model misses something, set "
            f"{group.estimate}."
        ),
    ),
    Flag.GROUPS_DISAGREE: _groups_disagree,
    Flag.FEW_RESIDUALS: f"{UNRELIABLE}: too few observations are left over to estimate the noise. "
    "Give `noise_sd`.",
    Flag.SHORT_RECORD: _short_record,
    Flag.FEW_DIRECTIONS: f"{UNRELIABLE}: too few runs were made along the networks' directions "
    "that were not searched. Raise `budget` if it is set, and leave `rounds` out; or give a longer "
    "`length`.",
    Flag.POOR_EMULATOR: _poor_emulator,
    Flag.BEYOND_RUNS: _beyond_runs,
    Flag.UNCONFIRMED_EMULATOR: f"{UNRELIABLE}: fresh runs had not confirmed the emulator when it "
    "stopped. Raise `budget` if it is set, or narrow the prior.",
    Flag.DRAWS_MISS_DATA: _draws_miss_data,
    Flag.ESTIMATE_MISSES_DATA: f"{UNRELIABLE}: runs at the estimate have an RMSE of "
    "{run.fit.rmse:.2g}, which is more than they allow. A network that has to change much may bend "
    "beside its usual inputs. Give it a longer `length`, or start from this fit.",
    Flag.FEW_SAMPLES: f"{UNRELIABLE}: the effective sample size is only "
    "{run.posterior.effective_sample_size:.0f}. Raise `budget` if it is set, narrow the prior, or "
    "fix some parameters.",
    Flag.SAMPLER_DRIFTS: f"{UNRELIABLE}: the sampler was still finding more of the posterior "
    "when it stopped. Raise `budget` if it is set, or narrow the prior.",
    Flag.PARTIAL_JACOBIAN: f"{UNRELIABLE}: the Jacobian was measured in only "
    "{run.fit.model.jacobian.shape[1]} directions. Use fewer unknowns, or a sampler such as "
    "`esmda`.",
    Flag.UNCHECKED: f"{UNRELIABLE}: no runs were left to check them. {LARGER_BUDGET}.",
    Flag.NONLINEAR: _nonlinear,
    Flag.FAILS_NEARBY: f"{UNRELIABLE}: the model fails within them. Bound the prior to where it "
    "works.",
    Flag.PRIOR_ON_WEIGHTS: "{run.manifest[advice]}",
    Flag.MAYBE_CORRELATED: _for_groups(
        Flag.MAYBE_CORRELATED,
        lambda group: (
            f"The error bars may be too narrow: residuals{group.of} that are "
            f"{group.series} places apart are alike, but the series is too short to be sure. "
            f"To allow for it, set {group.estimate}."
        ),
    ),
    Flag.NOT_SAMPLED: "The error bars are linear, not sampled: sampling needs a model without much "
    f"noise of its own, at most {MOST_SAMPLED} unknowns, and a budget of thousands of runs.",
    Flag.MODEL_SCATTERS: "The model scatters by more than the stated noise allows: its runs at the "
    "estimate differ by {run.fit.repeats.scatter:.2g} noise sd. Average over longer runs, or add "
    "that scatter to the noise as `model_error`.",
    Flag.NOT_PREDICTED: _not_predicted,
    Flag.SPREAD_NOT_UNCERTAINTY: "The sampler's spread is not the uncertainty: it fails the checks "
    "of the error bars. Use more members or steps, or go by `posterior`.",
    Flag.CURVED_FORECAST: "Outputs that were not fitted are not linear across the error bars, so "
    "their bands in the report and in `replicate` are rough. Use `forecast`, which runs the model.",
    Flag.SEVERAL_MINIMA: _several_minima,
    Flag.MEMBERS_MISS_DATA: _members_miss_data,
    Flag.SURPRISING_DATA: f"{UNRELIABLE}: the data vary {{run.fit.ensemble.surprise:.2g}} times as "
    "much as the prior and the noise allow, so the maps are bent to fit them. Check the units and "
    "the positions, and look for an outlier. Then raise the noise or a map's `sd`, or shorten its "
    "`length`.",
    Flag.FEW_MEMBERS: f"{UNRELIABLE}: the members are too few to show what the observations feel, "
    "so their spread is too small. Use a `batch_size` several times as large, or state a map by "
    "its `length`.",
    Flag.NO_ERROR_BARS: "There are no error bars: no runs were left or made for them. "
    f"{LARGER_BUDGET}, or with `--set calibrate.uncertainty=linear`.",
}
"""A text is a template of the run. A function may give a sentence for each group or block."""

OF_CASES: dict[Flag, str] = {
    Flag.NOT_CONVERGED: "the search has not converged. Raise `budget` if it is set, or try "
    "{restarts}.",
    Flag.MISFIT_ABOVE_NOISE: "the misfit is far above the noise. Check the data and their stated "
    "noise. If the model cannot fit them, set {estimate}.",
    Flag.AT_BOUND: "an estimate is at a bound. Widen the bound if it is not a physical one.",
    Flag.OUTSIDE_PRIOR: "an estimate is far outside its prior or its population. Check the units.",
    Flag.PRIOR_NOT_AS_STATED: "a network's prior is not as stated. Lower `output_sd`.",
    Flag.RESTARTS_DISAGREE: "the restarts ended in different minima, and the best was taken.",
    Flag.RIVAL_MINIMUM: "another minimum fits about as well. Bound the prior to the one that you "
    "mean.",
    Flag.COARSE_STEP: "a finer time step moves the outputs, so the estimate is biased. Take a "
    "smaller `model.dt`.",
    Flag.OUTLIER: "there is a gross outlier. {outlier}",
    Flag.CORRELATED_RESIDUALS: "neighbouring residuals are alike, so they are not independent "
    "noise. Unless parameters are shared, set {estimate}.",
    Flag.MISSING_FEATURE: "the residuals are too smooth or too large to be noise. Try "
    "{restarts}. If the model misses something, set {estimate}.",
    Flag.FEW_RESIDUALS: "too few observations are left over to estimate the noise. Give "
    "`noise_sd`, or list it under `cases.shared`.",
    Flag.FEW_DIRECTIONS: "the data see more of a network's detail than was fitted. Give it more "
    "`directions`, or a longer `length`.",
    Flag.FEW_SAMPLES: "the posterior is too thin or too curved to be sampled. Narrow the prior, or "
    "fit such a case by itself.",
    Flag.UNCHECKED: f"no runs were left to check the error bars. {LARGER_BUDGET}.",
    Flag.NONLINEAR: "the model is not linear across the error bars. Use "
    'uncertainty = "sampled" if no parameter is shared, or narrow the prior.',
    Flag.FAILS_NEARBY: "the model fails within the error bars. Bound the prior to where it works.",
    Flag.NOT_SAMPLED: "the error bars are linear. Sampling needs a model without noise, few "
    "unknowns, and a budget of thousands of runs.",
    Flag.NO_ERROR_BARS: f"no runs were left for error bars. {LARGER_BUDGET}.",
    Flag.NO_DATA: "every observation is missing, so there is no fit.",
    Flag.MISSING_INPUT: "an input is missing or not finite, so there is no fit.",
    Flag.MODEL_FAILS: "every run failed, so there is no fit. Check the inputs.",
    Flag.CASES_DISAGREE: "the cases want different values of a shared parameter, or their errors "
    "are not independent. List the parameter under `cases.pooled` instead.",
}
"""Among many cases, each flag gets one such sentence after the count of its cases. `Remedies`
fills its gaps."""


def explained(flag: Flag, run: Run) -> list[str]:
    entry = SENTENCES[flag]
    found = entry.format(run=run) if isinstance(entry, str) else entry(run)
    return [found] if isinstance(found, str) else list(found)


def warnings(run: Run) -> list[str]:
    found = [sentence for flag in run.flags for sentence in explained(flag, run)]
    if run.fit.measured and (spoiling := run.flags & ~REMARKS) and spoiling in OF_THE_FIT:
        found.append(f"{UNRELIABLE} for the same reason.")
    return found
