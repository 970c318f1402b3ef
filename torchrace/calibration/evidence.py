"""The measurements behind a fit's flags. Every shape has a trial dimension in front."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Linearity:
    """What runs across the linear posterior have shown."""

    curved: Tensor  # [n_u]; the posterior curves in these.
    odd_error: Tensor  # This is the largest error that changes its sign with the offset.
    odd_offset: Tensor  # [unknown], where that was


@dataclass(frozen=True)
class DrawnRuns:
    """What runs at the posterior's draws have shown."""

    rmse: Tensor  # This is their median, before any was mended.
    starved: Tensor  # The budget had too few runs to mend them.


@dataclass(frozen=True)
class Repeats:
    """What fresh runs at the estimate have shown."""

    count: Tensor  # So many did not fail.
    rmse: Tensor  # This is their mean, against the stated noise.
    scatter: Tensor  # They differ by so many noise sds.


@dataclass(frozen=True)
class Emulated:
    skill: Tensor  # This is R² on runs that were left out.
    doubt: Tensor  # This is the emulator's variance over the noise's, where it moves the fit.
    variances: Tensor  # [data], of the emulator within the posterior, in nominal units
    beyond: Tensor  # In these `[n_u]` the posterior leaves the range of the runs.
    narrowings: Tensor  # [round, n_u]


@dataclass(frozen=True)
class Ensemble:
    """What the members of a fit of maps have shown. `maps.Linearised` describes the last two."""

    rmses: Tensor  # [round], their median
    surprise: Tensor
    variance_left: Tensor


@dataclass(frozen=True)
class Rivals:
    """Other minima that hold a notable share of the posterior. Rows beyond `count` are zeros."""

    means: Tensor  # [minimum, unknown]
    roots: Tensor  # [minimum, axis, unknown], of each one's linear posterior
    count: Tensor


@dataclass(frozen=True)
class Search:
    status: Tensor
    failed: Tensor  # So many runs of all its restarts have failed,
    runs: Tensor  # out of so many.
    missing: Tensor  # So many outputs were never given,
    filled: Tensor  # and so many had to be filled in.
    elsewhere: Tensor  # So many restarts have ended at another minimum.
    spread_is_uncertainty: Tensor


@dataclass(frozen=True)
class Edges:
    sides: Tensor  # [n_u]: -1 at the lower bound, 1 at the upper one, and otherwise 0
    departures: Tensor  # [n_u] in prior sds; zero unless the estimate is far outside the prior


@dataclass(frozen=True)
class Residuals:
    """Each is `[group]`, of those that are fitted."""

    flags: Tensor
    rmse: Tensor
    expected_rmse: Tensor
    excess: Tensor  # Sums of neighbours vary so many times too much.
    series: Tensor  # So many series take turns in the pattern that was found.
    too_smooth: Tensor  # A missing feature is too smooth for noise; otherwise it is too large.


@dataclass(frozen=True)
class Observations:
    """Some that stand out, the worst first."""

    rows: Tensor  # [k] places in the misfit; the first `count` are meant, as far as they fit.
    count: Tensor


@dataclass(frozen=True)
class GroupScores:
    """Each is `[group]`, of all groups. Misfits are root mean squares in units of the noise."""

    misfit_before: Tensor  # This is of the first run that did not fail.
    misfit_after: Tensor
    model_error: Tensor  # This is its size in the data's units; NaN if none was stated.
    predicted: Tensor  # This holds unless the group was left out and is missed beyond chance.


@dataclass(frozen=True)
class Numerics:
    """What finer integrations at the estimate have shown. Changes are in noise sds, in all."""

    dt: Tensor
    rounding: Tensor  # This is the change from a run in float64.
    change: Tensor  # This is the change from a finer step.
    cure: Tensor  # This step would do; it is zero if none is known.
    decay: Tensor  # This is the fastest rate of decay if the system is stiff, and otherwise zero.
    tick: Tensor  # The clock is rounded by so much.
