"""The `[model]` and `[parameterization]` tables."""

from pathlib import PurePath
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from torchrace import limits
from torchrace.methods.base import Count, NonNegative, Positive
from torchrace.recipe.table import Code, Table

Size = Annotated[int, Field(ge=1, le=limits.DIMENSION)]
Workers = Annotated[int, Field(ge=1, le=1024)]


class OdeTable(Table):
    dt: Positive
    spinup: NonNegative
    window: Positive
    sample_every: Count = 1
    precision: Literal["float32", "float64"] = "float32"

    @model_validator(mode="after")
    def _whole_steps(self) -> Self:
        if (self.spinup + self.window) / self.dt > limits.STEPS:
            raise ValueError(f"a run would take more than {limits.STEPS:,} steps of dt")
        for key, unit in (("spinup", self.dt), ("window", self.dt * self.sample_every)):
            steps = getattr(self, key) / unit
            if abs(steps - round(steps)) > 1e-6 * steps:
                raise ValueError(
                    f"expected {key} to be a multiple of {unit:g}, got {steps:g} times"
                )
        return self


class LorenzTable(OdeTable):
    backend: Literal["auto", "numba", "triton", "compiled", "eager"] = "auto"


class Lorenz63Table(LorenzTable):
    kind: Literal["lorenz63"]
    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3


class Lorenz96Table(LorenzTable):
    kind: Literal["lorenz96"]
    size: Annotated[Size, Field(ge=4)]


class DynamicsTable(OdeTable):
    kind: Literal["dynamics"]
    tendency: Code
    arguments: dict[str, Any] = Field(default_factory=dict)
    size: Size
    observables: Code = None
    statistics: Literal["mean", "mean_sd", "mean_covariance"] = "mean_sd"
    compile: bool = True


class TorchTable(Table):
    kind: Literal["torch"]
    function: Code
    arguments: dict[str, Any] = Field(default_factory=dict)


class FunctionTable(Table):
    kind: Literal["function"]
    function: Code
    arguments: dict[str, Any] = Field(default_factory=dict)
    workers: Workers = 1
    timeout: Positive | None = None


def _inside(name: str) -> str:
    path = PurePath(name.replace("\\", "/"))
    if not path.parts or "\0" in name or path.is_absolute() or ".." in path.parts:
        raise ValueError(f"expected a relative path without '..', got {name!r}")
    return path.as_posix()


Inside = Annotated[str, AfterValidator(_inside)]


class OutputTable(Table):
    file: Inside
    name: str | None = None
    sheet: str | None = None


class CommandTable(Table):
    kind: Literal["command"]
    command: Annotated[list[str], Field(min_length=1)]
    folder: str = "."
    files: list[Inside] = Field(default_factory=list)
    parameter_file: Inside = "parameters.json"
    templates: dict[Inside, str] = Field(default_factory=dict)
    output_file: OutputTable = OutputTable(file="output.txt")
    read_outputs: Code = None
    retries: Annotated[int, Field(ge=0, le=100)] = 0
    timeout: Positive = 3600.0
    workers: Workers = 1

    @field_validator("output_file", mode="before")
    @classmethod
    def _a_name_is_its_file(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _one_way_to_read(self) -> Self:
        if self.read_outputs is not None and self.output_file != OutputTable(file="output.txt"):
            raise ValueError("expected only one of output_file and read_outputs")
        return self


class ExternalTable(Table):
    kind: Literal["external"]


ModelTable = Annotated[
    Lorenz63Table
    | Lorenz96Table
    | DynamicsTable
    | TorchTable
    | FunctionTable
    | CommandTable
    | ExternalTable,
    Field(discriminator="kind"),
]


class ParameterizationTable(Table):
    kind: Literal["constants", "grid", "module"] = "constants"
    names: Annotated[list[str], Field(min_length=1)] | None = None
    log: bool = False
    module: Code = None
    arguments: dict[str, Any] = Field(default_factory=dict)
    inputs: Annotated[list[float], Field(min_length=2, max_length=2)] = [-5.0, 5.0]
    offset: float = 8.0
    scale: Positive = 6.0
    fit_steps: Annotated[Count, Field(le=limits.ITERATIONS)] = 5000

    @model_validator(mode="before")
    @classmethod
    def _a_module_implies_its_kind(cls, table: Any) -> Any:
        return (
            {"kind": "module", **table} if isinstance(table, dict) and "module" in table else table
        )

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        reason = f"to kind {self.kind!r}"
        if self.kind != "module":
            self.refuse(reason, "module", "arguments", "inputs", "offset", "scale", "fit_steps")
        if self.kind != "constants":
            self.refuse(reason, "names")
        return self
