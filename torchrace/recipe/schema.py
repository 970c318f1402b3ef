"""The whole recipe. `docs/recipes.md` explains every key."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from torchrace import limits
from torchrace.methods.base import Count, NonNegative, Positive
from torchrace.recipe.method_schema import MethodTable
from torchrace.recipe.model_schema import (
    DynamicsTable,
    LorenzTable,
    ModelTable,
    OdeTable,
    ParameterizationTable,
    Size,
)
from torchrace.recipe.table import Name, Seed, Table, Values

Share = Annotated[float, Field(ge=0, le=1)]
Trials = Annotated[Count, Field(le=limits.TRIALS)]
Iterations = Annotated[Count, Field(le=limits.ITERATIONS)]
OnFailure = Literal["stop", "resample"]
ESTIMATE = "estimate"
NOISE_KEYS = ("noise_sd", "noise_variance", "noise_covariance", "noise_samples")


class SineTable(Table):
    kind: Literal["sine"]
    mean: float = 8.0
    amplitude: float = 6.0
    waves: float = 2.0


class GroupTable(Table):
    """One kind of observation."""

    observations: Values = None
    noise_sd: Values = None
    noise_variance: Values = None
    noise_covariance: Values = None
    noise_samples: Values = None
    shrinkage: Share | None = None
    noise_scale: Positive | None = None
    missing: list[float | str] = Field(default_factory=list)

    @property
    def estimates_noise(self) -> bool:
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


class DataTable(GroupTable):
    groups: Annotated[dict[Name, GroupTable], Field(min_length=1, max_length=1000)] | None = None
    truth: Values = None
    model: DynamicsTable | None = None
    windows: Annotated[Trials, Field(ge=3)] = 800
    seed: Seed = 0
    floor: Positive | None = None
    floor_tolerance: Positive = 0.03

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


class ParameterTable(Table):
    mean: Values = None
    sd: Values = None
    lower: Values = None
    upper: Values = None
    value: Values = None
    size: Size | None = None
    distribution: Literal["normal", "lognormal", "uniform", "loguniform"] = "normal"

    @property
    def kind(self) -> str:
        if self.value is not None:
            return "fixed"
        return self.distribution if self.given("mean", "sd", "distribution") else "uniform"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.kind == "fixed":
            self.refuse("to a fixed value", "mean", "sd", "lower", "upper", "distribution")
        elif self.kind.endswith("uniform"):
            self.refuse(f"to a {self.kind} prior", "mean", "sd")
            if self.lower is None or self.upper is None:
                raise ValueError("expected both lower and upper; or mean and sd; or a value")
        elif self.mean is None or self.sd is None:
            raise ValueError(f"{'mean' if self.mean is None else 'sd'} is required too")
        if self.kind == "lognormal":
            self.refuse("to a log-normal prior, whose range is (0, inf)", "lower", "upper")
        return self


_PRIOR_KEYS = {
    "gaussian": {"mean", "sd", "covariance", "correlation_length", "samples", "shrinkage"}
    | {"parameters", "names", "ekp_file"},
    "informative": {"sd", "waves", "seed"},
    "uninformative": {"fits", "function_sd", "correlation_length", "covariance_scale", "seed"},
}


class PriorTable(Table):
    kind: Literal["gaussian", "informative", "uninformative"] = "gaussian"
    parameters: Annotated[dict[Name, ParameterTable], Field(min_length=1)] | None = None
    ekp_file: str | None = None
    names: list[Name] | None = None
    mean: Values = None
    sd: Values = None
    covariance: Values = None
    correlation_length: Positive | None = None
    samples: Values = None
    shrinkage: Share | None = None
    waves: float = 2.0
    fits: Annotated[int, Field(ge=3, le=limits.MEMBERS)] = 300
    function_sd: Positive = 0.5
    covariance_scale: Positive = 4.0
    seed: Seed = 0

    @property
    def named(self) -> bool:
        return bool(self.given("parameters", "names", "ekp_file"))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        unused = self.model_fields_set - _PRIOR_KEYS[self.kind] - {"kind"}
        self.refuse(f"to kind {self.kind!r}", *sorted(unused))
        if self.kind != "gaussian":
            return self
        spreads = ("parameters", "sd", "covariance", "samples", "ekp_file")
        self.at_most_one(*spreads)
        if not self.given(*spreads):
            raise ValueError(f"expected one of {', '.join(spreads)}")
        if self.parameters or self.ekp_file:
            self.refuse("beside named parameters", "mean", "names")
        if self.sd is None:
            self.refuse("without sd", "correlation_length")
        if self.samples is None:
            self.refuse("without samples", "shrinkage")
        return self


class InitialStateTable(Table):
    mean: Values = None
    factor: Values = None
    sd: Values = None
    relative_sd: NonNegative | None = None
    climatology_share: NonNegative = 0.1

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.at_most_one("factor", "sd", "relative_sd", "climatology_share")
        return self


class PositionsTable(Table):
    unknowns: Values
    data: Values
    period: Positive | None = None


class RaceTable(Table):
    trials: Trials = 100
    targets: Annotated[list[Positive], Field(min_length=1, max_length=100)] = [1.0, 1.1, 1.2]
    max_iterations: Iterations = 100
    on_failure: OnFailure = "resample"
    prune: bool = False
    verify: Annotated[int, Field(ge=0, le=limits.MEMBERS)] = 0
    seed: Seed = 0
    memory_mb: Count = 1024

    @property
    def run_bytes(self) -> int:
        """The budget of one batch of model runs, and again of one heat: two of each may overlap."""
        return self.memory_mb * 2**20 // 4


class CalibrateTable(Table):
    method: MethodTable = MethodTable.model_validate("auto")
    target: NonNegative | None = None
    budget: Count | None = None
    max_iterations: Iterations | None = None
    patience: Count | None = None
    restarts: Trials = 1
    uncertainty: Literal["linear", "sampled", "none"] = "linear"
    on_failure: OnFailure = "resample"
    seed: Seed = 0


class ReportTable(Table):
    figures: bool = True
    tensorboard: bool = True
    landscapes: bool | None = None


class Recipe(Table):
    description: str = ""
    model: ModelTable
    parameterization: ParameterizationTable = ParameterizationTable()
    data: DataTable
    prior: PriorTable
    initial_state: InitialStateTable = InitialStateTable()
    positions: PositionsTable | None = None
    race: RaceTable = RaceTable()
    methods: list[MethodTable] = Field(default_factory=list)
    calibrate: CalibrateTable = CalibrateTable()
    report: ReportTable = ReportTable()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not isinstance(self.model, LorenzTable):
            self.refuse(f"to model.kind {self.model.kind!r}", "parameterization")
        if not isinstance(self.model, OdeTable):
            self.refuse(f"to model.kind {self.model.kind!r}", "initial_state")
        if self.prior.kind != "gaussian" and self.parameterization.kind != "module":
            raise ValueError(f"prior.kind {self.prior.kind!r} needs parameterization.kind 'module'")
        labels = [method.label for method in self.methods]
        if twice := [label for label in labels if labels.count(label) > 1]:
            raise ValueError(f"methods: two are labelled {twice[0]!r}; give each its own label")
        return self
