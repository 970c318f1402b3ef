"""The `[model]` and `[parameterization]` tables."""

import math
import re
from pathlib import PurePath
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PlainValidator, field_validator, model_validator

from torchrace import limits
from torchrace.tables.base import (
    Code,
    Count,
    Iterations,
    NonNegative,
    Positive,
    Size,
    Table,
    Values,
)

Workers = Annotated[int, Field(ge=1, le=1024)]


Precision = Literal["float32", "float64"]


class Integrated(Table):
    """A model that is stepped through time."""

    dt: Positive
    """The time step."""
    sample_every: Count = 1
    """Steps between samples."""

    def require_whole_steps(self, spinup: float, window: float) -> None:
        """Raise a `ValueError` unless both can be cut into steps and samples."""
        if (spinup + window) / self.dt > limits.STEPS:
            raise ValueError(f"a run would take more than {limits.STEPS:,} steps of dt")
        units = ("spinup", spinup, self.dt), ("window", window, self.dt * self.sample_every)
        for key, length, unit in units:
            steps = length / unit
            if abs(steps - round(steps)) > 1e-6 * steps:
                raise ValueError(
                    f"expected {key} to be a multiple of {unit:g}, got {steps:g} times"
                )


class Lorenz(Integrated):
    spinup: NonNegative
    """The time that is thrown away."""
    window: Positive
    """The time that is averaged over."""
    precision: Precision = "float32"
    """Of the simulation; the algebra is always float64."""
    backend: Literal["auto", "numba", "triton", "compiled", "eager"] = "auto"
    """What integrates it."""

    @model_validator(mode="after")
    def _whole_steps(self) -> Self:
        self.require_whole_steps(self.spinup, self.window)
        return self


class Lorenz63(Lorenz):
    """Lorenz '63. Its outputs are 3 means, 3 variances and 3 covariances."""

    kind: Literal["lorenz63"] = "lorenz63"
    """Names this table in a recipe."""
    sigma: float = 10.0
    """Its value, unless it is unknown."""
    rho: float = 28.0
    """Likewise."""
    beta: float = 8 / 3
    """Likewise."""


class Lorenz96(Lorenz):
    """Lorenz '96. Its outputs are `[size]` means, then `[size]` standard deviations."""

    kind: Literal["lorenz96"] = "lorenz96"
    """Names this table in a recipe."""
    size: Annotated[Size, Field(ge=4)]
    """The number of sites."""


class _OwnCode(Table):
    arguments: dict[str, Any] = {}
    """Keyword arguments of the function, or of the module's class."""


class _OwnModule(_OwnCode):
    precision: Precision | None = None
    """Of the simulation; by default the module's own, but float64 for a path."""
    workers: Workers = 1
    """Processes that run members at once, if the module cannot be batched."""


def _shape(size: Any) -> Any:
    sides = size if isinstance(size, list) else [size]
    if not sides or not all(type(side) is int and side > 0 for side in sides):
        raise ValueError(f"expected a positive whole number, or a list of them, got {size!r:.60}")
    if math.prod(sides) > limits.DIMENSION:
        raise ValueError(f"the limit is {limits.DIMENSION:,} values")
    return size


MOMENTS = ("mean", "mean_sd", "mean_covariance")


def _statistics(value: Any) -> Any:
    if not (
        callable(value)
        or (isinstance(value, str) and (value in MOMENTS or value[:1] == "<" or ":" in value))
    ):
        choices = ", ".join(map(repr, MOMENTS))
        raise ValueError(f'expected {choices}, or a function as "file.py:name", got {value!r:.60}')
    return value


def _start(value: Any) -> Any:
    if type(value) in (int, float) and math.isfinite(value):
        return float(value)
    if not isinstance(value, str) or not re.match(r"\d{4}-\d\d-\d\d", value):
        raise ValueError(f"expected a number, or a date such as 2020-01-31, got {value!r:.60}")
    return value


class Dynamics(Integrated, _OwnModule):
    """Your own ODE or time stepper. Its outputs are time averages, or a path."""

    kind: Literal["dynamics"] = "dynamics"
    """Names this table in a recipe."""
    tendency: Code = None
    """A module from `x`, or `(t, x)`, to the derivative; its parameters are the unknowns."""
    step: Code = None
    """In its place, a module from the same to the state one `dt` later. It may draw at random."""
    size: Annotated[int | list[int], PlainValidator(_shape)]
    """The state's length, or its shape."""
    start: Annotated[float | str, PlainValidator(_start)] = 0.0
    """The time of the initial state. If `times` are dates it is one too, by default the first."""
    spinup: NonNegative | None = None
    """The time that is thrown away."""
    window: Positive | None = None
    """The time that is averaged over."""
    times: Values = None
    """`[time]`, in place of both: the outputs are the observables at these, `[time, ...]`."""
    time_unit: Literal["seconds", "minutes", "hours", "days", "years"] = "days"
    """Where `times` are dates, the model's time and `dt` count these from the `start`."""
    observables: Code = None
    """A function of `x`, or `(t, x)`, to a tensor or a dict by group; by default the state."""
    statistics: Annotated[Code, PlainValidator(_statistics)] = "mean_sd"
    """Over the window: "mean", "mean_sd", "mean_covariance", or a function of `[time, ...]`."""
    compile: bool = True
    """False runs plain torch in place of a generated kernel."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.tendency is None) == (self.step is None):
            raise ValueError("expected either a tendency or a step")
        if self.times is not None:
            keys = ("spinup", "window", "sample_every", "statistics")
            fields = type(self).model_fields
            self.refuse("beside times", *(k for k in keys if getattr(self, k) != fields[k].default))
        elif self.spinup is None or self.window is None:
            raise ValueError("expected spinup and window; or times")
        elif isinstance(self.start, str):
            raise ValueError("expected start to be a number, unless times are dates")
        else:
            self.require_whole_steps(self.spinup, self.window)
        return self


class Torch(_OwnModule):
    """A torch function of the whole batch, or a module."""

    kind: Literal["torch"] = "torch"
    """Names this table in a recipe."""
    function: Code
    """`[count, n_u]`, or such by name -> `[count, n_d]`; or a module that returns `[n_d]`."""


class Function(_OwnCode):
    """A Python function of one member."""

    kind: Literal["function"] = "function"
    """Names this table in a recipe."""
    function: Code
    """`[n_u]`, or a dict by name -> `[n_d]`. An argument `rng` gets a seeded generator."""
    workers: Workers = 1
    """Processes that run members at once."""
    timeout: Positive | None = None
    """Seconds, after which a member is stopped."""


def _inside(name: str) -> str:
    path = PurePath(name.replace("\\", "/"))
    if not path.parts or "\0" in name or path.is_absolute() or ".." in path.parts:
        raise ValueError(f"expected a relative path without '..', got {name!r}")
    return path.as_posix()


Inside = Annotated[str, AfterValidator(_inside)]


class OutputFile(Table):
    """Where a program leaves its outputs."""

    file: Inside
    """Within the member's folder."""
    name: str | None = None
    """A column, a key, an array or a variable of it."""
    sheet: str | None = None
    """Of a workbook."""


class Command(Table):
    """An outside program, which runs in a folder of its own for each member."""

    kind: Literal["command"] = "command"
    """Names this table in a recipe."""
    command: Annotated[list[str], Field(min_length=1)]
    """The argument list; `{python}` becomes this interpreter, and `{seed}` a seed."""
    folder: str = "."
    """Where its files are."""
    files: list[Inside] = []
    """Files and folders to copy to each member, besides those that the command names."""
    parameter_file: Inside = "parameters.json"
    """JSON by name; with another suffix, one number a line."""
    templates: dict[Inside, str] = {}
    """For each input deck to write, its Jinja template."""
    output_file: OutputFile = OutputFile(file="output.txt")
    """A table, or just its file."""
    read_outputs: Code = None
    """In its place, a function from the member's folder to the `[n_d]` outputs."""
    retries: Annotated[int, Field(ge=0, le=100)] = 0
    """Further tries of a failed member."""
    timeout: Positive = 3600.0
    """Seconds, after which the program and its children are killed."""
    workers: Workers = 1
    """Members at a time."""

    @field_validator("output_file", mode="before")
    @classmethod
    def _a_name_is_its_file(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _one_way_to_read(self) -> Self:
        if self.read_outputs is not None and self.output_file != OutputFile(file="output.txt"):
            raise ValueError("expected only one of output_file and read_outputs")
        return self


class External(Table):
    """A model that you run yourself, between `ask` and `tell`."""

    kind: Literal["external"] = "external"
    """Names this table in a recipe."""


AnyModel = Annotated[
    Lorenz63 | Lorenz96 | Dynamics | Torch | Function | Command | External,
    Field(discriminator="kind"),
]


class Parameterization(_OwnCode):
    """Which part of a Lorenz system is unknown."""

    kind: Literal["constants", "grid", "module"] = "constants"
    """Named constants, a forcing at each site, or a forcing `offset + scale * module(s)`."""
    names: Annotated[list[str], Field(min_length=1)] | None = None
    """The unknown constants; `rho` and `beta`, or `forcing`."""
    log: bool = False
    """The prior is on the unknowns' logarithms."""
    module: Code = None
    """`[site, 1]` -> `[site]` or `[site, 1]`; by default a 1-20-1 tanh network."""
    inputs: Annotated[list[float], Field(min_length=2, max_length=2)] = [-5.0, 5.0]
    """The range of `s`, which is evenly spaced over the sites."""
    offset: float = 8.0
    """Of the forcing."""
    scale: Positive = 6.0
    """Of the forcing."""
    fit_steps: Iterations = 5000
    """Of the offline fits that make the truth and the paper's priors."""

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
