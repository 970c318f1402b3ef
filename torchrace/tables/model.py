"""The `[model]` and `[parameterization]` tables."""

from pathlib import PurePath
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from torchrace import limits
from torchrace.tables.base import Code, Count, Iterations, NonNegative, Positive, Size, Table

Workers = Annotated[int, Field(ge=1, le=1024)]


class Integrated(Table):
    """A model that is integrated by RK4, and averaged over time."""

    dt: Positive
    """The time step."""
    spinup: NonNegative
    """The time that is thrown away."""
    window: Positive
    """The time that is averaged over."""
    sample_every: Count = 1
    """Steps between samples."""
    precision: Literal["float32", "float64"] = "float32"
    """Of the simulation; the algebra is always float64."""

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


class Lorenz(Integrated):
    backend: Literal["auto", "numba", "triton", "compiled", "eager"] = "auto"
    """What integrates it."""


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


class Dynamics(Integrated, _OwnCode):
    """Your own ODE, whose time averages are the outputs."""

    kind: Literal["dynamics"] = "dynamics"
    """Names this table in a recipe."""
    tendency: Code
    """A module from one `[size]` state to its derivative; its parameters are the unknowns."""
    size: Size
    """Of the state."""
    observables: Code = None
    """A function from one `[size]` state to the `[k]` values to average; by default the state."""
    statistics: Literal["mean", "mean_sd", "mean_covariance"] = "mean_sd"
    """Of those values."""
    compile: bool = True
    """False runs plain torch in place of a generated kernel."""


class Torch(_OwnCode):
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
