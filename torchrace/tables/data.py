"""The `[data]`, `[initial_state]` and `[positions]` tables."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from torchrace.tables.base import Name, NonNegative, Positive, Seed, Share, Table, Trials, Values
from torchrace.tables.model import Dynamics

ESTIMATE = "estimate"
NOISE_KEYS = ("noise_sd", "noise_variance", "noise_covariance", "noise_samples")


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
    """One kind of observation, with one of the keys for its noise."""

    observations: Values = None
    """`[n_d]`, or any shape that the model returns; NaN where one is missing."""
    noise_sd: Values = None
    """A number or `[n_d]`; or "estimate", to find it with the parameters."""
    noise_variance: Values = None
    """A number or `[n_d]`."""
    noise_covariance: Values = None
    """`[n_d, n_d]`."""
    noise_samples: Values = None
    """`[count, n_d]`, whose covariance is the noise's."""
    shrinkage: Share | None = None
    """The share by which the samples' correlations shrink; estimated by default."""
    noise_scale: Positive | None = None
    """Multiplies the covariance; 1 for given noise, 2 for generated noise."""
    missing: list[float | str] = []
    """Values and texts that mean "not observed"."""

    @property
    def estimates_noise(self) -> bool:
        """Whether `noise_sd` is "estimate"."""
        return isinstance(self.noise_sd, str) and self.noise_sd == ESTIMATE

    @field_validator("missing", mode="before")
    @classmethod
    def _one_is_a_list(cls, value: object) -> object:
        return value if isinstance(value, list) else [value]

    @model_validator(mode="after")
    def _one_noise(self) -> Self:
        self.at_most_one(*NOISE_KEYS)
        if self.estimates_noise:
            self.refuse("to noise that is estimated", "noise_scale")
            if self.observations is None:
                raise ValueError('noise_sd = "estimate" needs observations')
        if self.noise_samples is None:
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
        if self.groups:
            self.refuse(
                "beside groups, which have their own", "observations", "noise_scale", *NOISE_KEYS
            )
        for name, group in (self.groups or {}).items():
            if group.observations is None or not group.given(*NOISE_KEYS):
                raise ValueError(
                    f"groups.{name} needs observations, and one of {', '.join(NOISE_KEYS)}"
                )
        if self.observations is not None or self.groups:
            self.refuse("to observations that are given", "floor", "model")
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
