"""The `[data]`, `[initial_state]` and `[positions]` tables."""

import warnings
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from torchrace.tables.base import Name, NonNegative, Positive, Seed, Share, Table, Trials, Values
from torchrace.tables.model import Dynamics

ESTIMATE = "estimate"
NOISE_KEYS = ("noise_sd", "noise_variance", "noise_covariance", "noise_samples")

# The key is part of the interface. Pydantic's method of that name is deprecated, and is not used.
warnings.filterwarnings("ignore", 'Field name "validate"')


class Sine(Table):
    """A true forcing over the ring of sites, for `Data.truth`."""

    kind: Literal["sine"] = "sine"
    """Tells it from a truth by name."""
    mean: float = 8.0
    """Its level."""
    amplitude: float = 6.0
    """Its height above that."""
    waves: float = 2.0
    """Periods around the ring."""


class Group(Table):
    """One kind of observation, and the terms of its errors, which add up."""

    observations: Values = None
    """`[n_d]`, or any shape that the model returns; NaN where one is missing. A group without any
    is a forecast."""
    series: Values = None
    """`[time, ...]`, one long record, from which both the observations and their noise come."""
    lower: Values = None
    """A number or `[n_d]`: where an observation is missing, it is known to lie above this."""
    upper: Values = None
    """Likewise, below this."""
    noise_sd: Values = None
    """A number or `[n_d]`; or "estimate", to find it with the parameters."""
    noise_variance: Values = None
    """A number or `[n_d]`."""
    noise_covariance: Values = None
    """`[n_d, n_d]`."""
    noise_samples: Values = None
    """`[count, ...]` samples of the noise, each in the observations' shape."""
    shrinkage: Share | None = None
    """The share by which the samples' correlations shrink; estimated by default."""
    noise_scale: Positive | None = None
    """Multiplies the covariance; 1 for given noise, 2 for generated noise."""
    model_error: Values = None
    """A number or `[n_d]`: the size of what no parameters can remove; or "estimate"."""
    distribution: Literal["gaussian", "student", "poisson", "lognormal"] = "gaussian"
    """Of the errors. Counts need no noise, and a lognormal noise is that of the logarithm."""
    validate: bool = False  # type: ignore[assignment]
    """Of a group: it is predicted and scored, but not fitted."""
    positions: Values = None
    """`[observation, space]`: where they lie in the prior's maps; NaN for one that lies nowhere."""
    missing: list[float | str] = []
    """Values and texts that mean "not observed"."""

    @property
    def estimates_noise(self) -> bool:
        """Whether `noise_sd` is "estimate"."""
        return isinstance(self.noise_sd, str) and self.noise_sd == ESTIMATE

    @property
    def estimates_model_error(self) -> bool:
        """Whether `model_error` is "estimate"."""
        return isinstance(self.model_error, str) and self.model_error == ESTIMATE

    @property
    def observes(self) -> bool:
        """Whether it gives observations in any form."""
        return bool(self.given("observations", "series", "lower", "upper"))

    @property
    def states_noise(self) -> bool:
        """Whether it says how large the errors are, or that they have to be estimated."""
        sized = self.given(*NOISE_KEYS, "series") or self.distribution == "poisson"
        return bool(sized) or self.model_error is not None

    @field_validator("missing", mode="before")
    @classmethod
    def _one_is_a_list(cls, value: object) -> object:
        return value if isinstance(value, list) else [value]

    @model_validator(mode="after")
    def _one_noise(self) -> Self:
        self.at_most_one("noise_sd", "noise_variance", "noise_covariance")
        self.at_most_one("noise_covariance", "noise_samples", "series")
        if self.series is not None:
            self.refuse("beside series, which gives them", "observations", "lower", "upper")
        if self.distribution != "gaussian":
            self.refuse(f"to the distribution {self.distribution!r}", "series")
        if self.distribution == "poisson" and not self.estimates_noise:
            self.refuse("to counts, which have a noise of their own", *NOISE_KEYS, "noise_scale")
        if self.estimates_noise:
            self.refuse("to noise that is estimated", "noise_scale", "noise_samples", "series")
            if self.observations is None:
                raise ValueError('noise_sd = "estimate" needs observations')
            if not self.estimates_model_error:
                self.refuse(
                    "as a size beside noise that is estimated, which covers it", "model_error"
                )
        if not self.given("noise_samples", "series"):
            self.refuse("without noise_samples", "shrinkage")
        return self


class Data(Group):
    """The observations and their noise, or a truth to generate them from."""

    groups: Annotated[dict[Name, Group], Field(min_length=1, max_length=1000)] | None = None
    """Several kinds of observation, by the names under which the model returns them."""
    truth: Values = None
    """The true `[n_u]` parameters, the same by name, or a `Sine`."""
    model: Dynamics | None = None
    """Other dynamics that make the data."""
    windows: Annotated[Trials, Field(ge=3)] = 800
    """Runs at the truth that estimate the noise, unless it is given."""
    seed: Seed = 0
    """Of the generated data."""
    floor: Positive | None = None
    """Take the first seed at which runs at the truth have this mean RMSE."""
    floor_tolerance: Positive = 0.03
    """How close to `floor` that has to be."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.validate:
            raise ValueError(
                "validate is for one of several groups; this would leave nothing to fit"
            )
        if self.groups:
            per_group = ("observations", "series", "lower", "upper", "model_error", "distribution")
            keys = (
                *per_group,
                "positions",
                *NOISE_KEYS[:-1],
                *(["noise_scale"] if self.noise_samples is None else []),
            )
            self.refuse("beside groups, which have their own", *keys)
        shared = self.noise_samples is not None
        if self.groups and not any(group.observes for group in self.groups.values()):
            raise ValueError("no group has observations, so there is nothing to fit")
        for name, group in (self.groups or {}).items():
            if not group.observes:
                group.refuse(f"to groups.{name}, which has no observations", *NOISE_KEYS[2:])
                if group.estimates_model_error:
                    raise ValueError(f'groups.{name}.model_error = "estimate" needs observations')
            own_samples = group.given("noise_samples", "noise_covariance", "series")
            if shared and (own_samples or group.estimates_noise):
                raise ValueError(f"groups.{name} can only add a noise_sd to the shared samples")
        if self.observes or self.groups:
            self.refuse("to observations that are given", "floor", "model")
        elif self.distribution != "gaussian" or self.model_error is not None:
            self.refuse("to observations that are generated", "model_error", "distribution")
        return self


class InitialState(Table):
    """Every run of dynamics starts at `mean` plus fresh Gaussian noise, given by another key."""

    mean: Values = None
    """`[size]`; by default a point on the true attractor."""
    from_module: str | None = None
    """In its place, the name of the module's parameter or method that gives the state."""
    factor: Values = None
    """`[size, size]`, which multiplies standard normal noise."""
    sd: Values = None
    """A number or `[size]`."""
    relative_sd: NonNegative | None = None
    """As a share of `mean`."""
    climatology_share: NonNegative = 0.1
    """The noise's covariance as a share of the climatological one."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.at_most_one("mean", "from_module")
        if self.from_module:
            self.refuse("beside from_module", "relative_sd", "climatology_share")
        self.at_most_one("factor", "sd", "relative_sd", "climatology_share")
        return self


class Positions(Table):
    """Where the unknowns and the observations lie, for localization."""

    unknowns: Values
    """`[n_u, space]`."""
    data: Values
    """`[n_d, space]`."""
    period: Positive | None = None
    """The length after which every coordinate repeats."""
