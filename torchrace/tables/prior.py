"""The `[prior]` table."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from torchrace import limits
from torchrace.tables.base import Code, Name, Positive, Seed, Share, Size, Table, Values


class Parameter(Table):
    """One named parameter: a range, a mean and an sd, or a value. Each is a number or `[size]`.

    For one of a module's, `mean` is by default its present value, and `sd` is `prior.sd`.
    """

    mean: Values = None
    """In physical units."""
    sd: Values = None
    """In physical units."""
    lower: Values = None
    """The model never sees a value at or below it."""
    upper: Values = None
    """The model never sees a value at or above it."""
    value: Values = None
    """Fixes the parameter."""
    size: Size | None = None
    """Makes it a vector of so many entries."""
    distribution: Literal["normal", "lognormal", "uniform", "loguniform"] = "normal"
    """A range alone is uniform."""
    length: Values = None
    """Makes it a map whose cells are alike over this distance: a number, or one for each axis."""
    smoothness: Annotated[float, Field(gt=0, allow_inf_nan=True)] = 0.5
    """Of a map: Matérn's ν. At 0.5 the correlation is exp(-d / length), and at inf the Gaussian."""
    shape: Annotated[list[Size], Field(min_length=1, max_length=3)] | None = None
    """Of a map's grid. Cell i of an axis is centred on (i + 0.5) spacing."""
    spacing: Values = None
    """Of that grid: a number, or one for each axis; 1 by default."""
    positions: Values = None
    """`[cell, space]`, in place of a grid."""
    realisations: Values = None
    """`[count, ...]` maps, in place of `mean`, `sd` and `length`. They are the first round."""

    @property
    def is_field(self) -> bool:
        """Whether it is a map."""
        return bool(self.given("length", "realisations"))

    @property
    def kind(self) -> str:
        """The distribution that applies, or "fixed"."""
        if self.value is not None:
            return "fixed"
        ranged = self.lower is not None and self.upper is not None and self.realisations is None
        return (
            "uniform"
            if ranged and not self.given("mean", "sd", "distribution")
            else self.distribution
        )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.is_field:
            self.refuse("without a length", "smoothness", "shape", "spacing", "positions")
        else:
            self.refuse("to a map", "value", "size")
        if self.positions is not None:
            self.refuse("beside positions", "shape", "spacing")
        if self.realisations is not None:
            self.refuse("beside realisations, which give it", "mean", "sd", "length", "smoothness")
            if self.kind.endswith("uniform"):
                raise ValueError("realisations have a distribution of their own; give only bounds")
        elif self.kind == "fixed":
            self.refuse("to a fixed value", "mean", "sd", "lower", "upper", "distribution")
        elif self.kind.endswith("uniform"):
            self.refuse(f"to a {self.kind} prior", "mean", "sd")
            if self.lower is None or self.upper is None:
                raise ValueError("expected both lower and upper; or mean and sd; or a value")
        elif not self.given("mean", "sd", "lower", "upper", "distribution"):
            raise ValueError("expected both lower and upper; or mean and sd; or a value")
        if self.kind == "lognormal":
            self.refuse("to a log-normal prior, whose range is (0, inf)", "lower", "upper")
        return self


class Network(Table):
    """A prior on a network's outputs, in place of one on its weights."""

    output_sd: Values
    """How far its outputs may be from today's: a number, or `[output]`."""
    length: Positive | None = None
    """The distance over which that error varies, in standard deviations of the inputs."""
    inputs: Values = None
    """`[count, ...]` typical inputs; by default they are recorded from one run of the model."""
    module: Code = None
    """The network itself, where the model is no module. It is handed over under this name."""
    weights: Values = None
    """Its `state_dict`, or a `.pt` or `.npz` file of that."""
    directions: Annotated[int, Field(ge=1, le=1000)] | None = None
    """How many changes of the outputs are searched; by default 20 or so, more for many outputs."""


_PRIOR_KEYS = {
    "gaussian": {"mean", "sd", "covariance", "correlation_length", "samples", "shrinkage"}
    | {"parameters", "names", "ekp_file", "only"},
    "informative": {"sd", "waves", "seed", "only"},
    "uninformative": {
        "fits",
        "function_sd",
        "correlation_length",
        "covariance_scale",
        "seed",
        "only",
    },
}


class Prior(Table):
    """What is known of the unknowns before the data: by name, or as one Gaussian vector."""

    kind: Literal["gaussian", "informative", "uninformative"] = "gaussian"
    """The last two are the paper's, fitted to a neural forcing."""
    parameters: Annotated[dict[Name, Parameter], Field(min_length=1)] | None = None
    """A prior for each name."""
    networks: Annotated[dict[Name, Network], Field(min_length=1, max_length=100)] | None = None
    """By a submodule's dotted name, or "parameterization" for a Lorenz forcing."""
    only: Annotated[list[str], Field(min_length=1)] | None = None
    """Patterns such as `"network.2.*"`: the module's other parameters stay as they are."""
    ekp_file: str | None = None
    """The same from a file of EnsembleKalmanProcesses.jl."""
    names: list[Name] | None = None
    """One for each entry of `mean`."""
    mean: Values = None
    """`[n_u]`; by default the samples' mean, or a module's own weights."""
    sd: Values = None
    """A number or `[n_u]`."""
    covariance: Values = None
    """`[n_u, n_u]`; it may be semidefinite."""
    correlation_length: Positive | None = None
    """In entries around a ring."""
    samples: Values = None
    """`[count, n_u]`."""
    shrinkage: Share | None = None
    """The share by which the samples' correlations shrink; estimated by default."""
    waves: float = 2.0
    """Of the sine that the informative prior's mean is fitted to."""
    fits: Annotated[int, Field(ge=3, le=limits.MEMBERS)] = 300
    """Networks that make the uninformative prior."""
    function_sd: Positive = 0.5
    """Of the functions that they are fitted to."""
    covariance_scale: Positive = 4.0
    """Multiplies their weights' covariance."""
    seed: Seed = 0
    """Of either fitted prior."""

    @property
    def fields(self) -> list[str]:
        """The names of its maps."""
        return [name for name, table in (self.parameters or {}).items() if table.is_field]

    @property
    def named(self) -> bool:
        """Whether the model gets its parameters by name."""
        return bool(self.given("parameters", "names", "ekp_file", "networks"))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        unused = self.model_fields_set - _PRIOR_KEYS[self.kind] - {"kind", "networks"}
        self.refuse(f"to kind {self.kind!r}", *sorted(unused))
        if self.kind != "gaussian":
            return self
        spreads = ("parameters", "sd", "covariance", "samples", "ekp_file")
        self.at_most_one(*spreads[1:])
        if self.parameters:
            self.refuse("beside parameters", *spreads[2:], "correlation_length")
        if not self.given(*spreads, *["networks"] if not self.only else []):
            raise ValueError(
                f"expected one of {', '.join(spreads)}{', networks' if not self.only else ''}"
            )
        if self.networks:
            self.refuse("beside networks", "names", "ekp_file", "correlation_length", *spreads[2:])
        if (self.parameters and self.sd is None) or self.ekp_file:
            self.refuse("beside named parameters", "mean", "names")
        if self.sd is None:
            self.refuse("without sd", "correlation_length")
        if self.samples is None:
            self.refuse("without samples", "shrinkage")
        return self
