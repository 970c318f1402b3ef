"""The doubts that a fit can raise. `report/doubts.py` has their sentences."""

from enum import IntFlag, auto


class Flag(IntFlag):
    """Run folders store these bits and users' programs read the names, so new ones go last."""

    NOT_CONVERGED = auto()
    MISFIT_ABOVE_NOISE = auto()
    AT_BOUND = auto()
    OUTSIDE_PRIOR = auto()
    PRIOR_NOT_AS_STATED = auto()
    FAILED_RUNS = auto()
    MISSING_OUTPUTS = auto()
    FILLED_OUTPUTS = auto()
    RESTARTS_DISAGREE = auto()
    RIVAL_MINIMUM = auto()
    LOW_PRECISION = auto()
    STIFF = auto()
    COARSE_STEP = auto()
    STRAYED_INPUTS = auto()
    OUTLIER = auto()
    HEAVY_TAILS = auto()
    CORRELATED_RESIDUALS = auto()
    MISSING_FEATURE = auto()
    GROUPS_DISAGREE = auto()
    FEW_RESIDUALS = auto()
    SHORT_RECORD = auto()
    FEW_DIRECTIONS = auto()
    POOR_EMULATOR = auto()
    BEYOND_RUNS = auto()
    UNCONFIRMED_EMULATOR = auto()
    DRAWS_MISS_DATA = auto()
    FEW_SAMPLES = auto()
    SAMPLER_DRIFTS = auto()
    PARTIAL_JACOBIAN = auto()
    UNCHECKED = auto()
    NONLINEAR = auto()
    FAILS_NEARBY = auto()
    PRIOR_ON_WEIGHTS = auto()
    MAYBE_CORRELATED = auto()
    NOT_SAMPLED = auto()
    MODEL_SCATTERS = auto()
    NOT_PREDICTED = auto()
    SPREAD_NOT_UNCERTAINTY = auto()
    NO_ERROR_BARS = auto()
    NO_DATA = auto()
    MISSING_INPUT = auto()
    MODEL_FAILS = auto()
    CASES_DISAGREE = auto()
    CURVED_FORECAST = auto()
    SEVERAL_MINIMA = auto()
    MEMBERS_MISS_DATA = auto()
    SURPRISING_DATA = auto()
    FEW_MEMBERS = auto()
    ESTIMATE_MISSES_DATA = auto()

    @property
    def names(self) -> list[str]:
        return [str(flag.name).lower() for flag in self]


REMARKS = (
    Flag.AT_BOUND
    | Flag.OUTSIDE_PRIOR
    | Flag.PRIOR_NOT_AS_STATED
    | Flag.FAILED_RUNS
    | Flag.MISSING_OUTPUTS
    | Flag.FILLED_OUTPUTS
    | Flag.RESTARTS_DISAGREE
    | Flag.PRIOR_ON_WEIGHTS
    | Flag.MAYBE_CORRELATED
    | Flag.NOT_SAMPLED
    | Flag.MODEL_SCATTERS
    | Flag.NOT_PREDICTED
    | Flag.SPREAD_NOT_UNCERTAINTY
    | Flag.CURVED_FORECAST
    | Flag.SEVERAL_MINIMA
)
"""These leave the error bars reliable. Any other flag does not."""
FAILED_CHECK = Flag.NONLINEAR | Flag.FAILS_NEARBY
POOR_SAMPLE = Flag.FEW_SAMPLES | Flag.SAMPLER_DRIFTS
