"""The whole recipe, with the tables of its two jobs."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from torchrace import limits
from torchrace.tables.base import (
    Count,
    Iterations,
    NonNegative,
    Positive,
    Seed,
    Table,
    Trials,
    Values,
)
from torchrace.tables.cases import Cases, refuse_beside_cases
from torchrace.tables.data import Data, InitialState, Positions
from torchrace.tables.method import Method
from torchrace.tables.model import AnyModel, Integrated, Lorenz, Parameterization
from torchrace.tables.prior import Prior


class Race(Table):
    """The rules of a race."""

    trials: Trials = 100
    """Of each method and size."""
    targets: Annotated[list[Positive], Field(min_length=1, max_length=100)] = [1.0, 1.1, 1.2]
    """RMSE thresholds; one trial serves them all."""
    max_iterations: Iterations = 100
    """A trial that fails is charged so many."""
    on_failure: Literal["stop", "resample"] = "resample"
    """What a member that is not finite does to its trial."""
    prune: Literal[False, True, "halving"] = False
    """Abandon a size once it cannot be its method's best; "halving" judges by fewer trials too."""
    verify: Annotated[int, Field(ge=0, le=limits.MEMBERS)] = 0
    """Uncharged runs at each estimate."""
    seed: Seed = 0
    """Of the methods' draws."""
    memory_mb: Count = 1024
    """The budget for batches."""

    @property
    def run_bytes(self) -> int:
        """The budget of one batch of model runs, and again of one heat: two of each may overlap."""
        return self.memory_mb * 2**20 // 4


class Calibrate(Table):
    """How one model is fitted, and when that stops."""

    method: Method = Method.model_validate("auto")
    """A table, or just its name."""
    target: NonNegative | None = None
    """Stop at the first RMSE below this; by default, once the estimate has settled."""
    budget: Count | None = None
    """Forward runs in all, those for the error bars too."""
    batch_size: Annotated[Count, Field(le=limits.MEMBERS)] | None = None
    """The runs that you can make at once. No round is larger, and `auto` fills them."""
    max_iterations: Iterations | None = None
    """100, or 2,000 for `auto`."""
    patience: Count | None = None
    """Stop after so many iterations without progress; 10, but none for `auto` and samplers."""
    restarts: Trials = 1
    """Independent searches in one batch, of which the best is returned."""
    rounds: Annotated[int, Field(ge=0, le=limits.ITERATIONS)] | None = None
    """The batches that you can afford, all of which go to an emulator and its error bars."""
    uncertainty: Literal["linear", "sampled", "emulated", "none"] = "linear"
    """The kind of error bars. Unless it is set, linear ones that fail go on to emulated ones."""
    on_failure: Literal["stop", "resample"] = "resample"
    """What a member that is not finite does to its restart."""
    seed: Seed = 0
    """Of the method's and the model's draws."""


class Runs(Table):
    """Runs that are finished already, with a row for each."""

    parameters: Values = None
    """`[run, n_u]` in physical units; or a table, with the columns by name."""
    outputs: Values = None
    """`[run, ...]`, or such by group; NaN where a run failed."""
    folder: str | None = None
    """In place of both, the run folder of an earlier calibration."""
    missing: list[float | str] = []
    """Values and texts that mean "no value"."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if len(self.given("parameters", "outputs")) != 2 * (self.folder is None):
            raise ValueError("expected parameters and outputs; or an earlier run folder")
        return self


class Report(Table):
    """What a run folder gets besides its tables."""

    figures: bool = True
    """Draw them at the end."""
    tensorboard: bool = True
    """Write curves as the run goes."""
    landscapes: bool | None = None
    """Sample the loss for its figures; by default in races on the Lorenz systems."""


class Recipe(Table):
    """A problem, and what to do with it."""

    description: str = ""
    """A line for the report."""
    model: AnyModel
    """The forward model."""
    parameterization: Parameterization = Parameterization()
    """The unknowns of a Lorenz system."""
    data: Data
    """The observations and their noise."""
    prior: Prior
    """The unknowns' prior."""
    cases: Cases | None = None
    """Many data sets, to be fitted together."""
    runs: Runs | None = None
    """Finished runs to start from; or just an earlier run folder."""
    initial_state: InitialState = InitialState()
    """Where runs of dynamics start."""
    positions: Positions | None = None
    """Places, for localization."""
    race: Race = Race()
    """The rules of a race."""
    methods: list[Method] = []
    """Its contestants."""
    calibrate: Calibrate = Calibrate()
    """The rules of a calibration."""
    report: Report = Report()
    """What is drawn."""

    @model_validator(mode="before")
    @classmethod
    def _runs_need_no_model(cls, table: Any) -> Any:
        if not isinstance(table, dict) or "runs" not in table:
            return table
        runs = {"folder": table["runs"]} if isinstance(table["runs"], str) else table["runs"]
        return {"model": {"kind": "external"}, **table, "runs": runs}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not isinstance(self.model, Lorenz):
            self.refuse(f"to model.kind {self.model.kind!r}", "parameterization")
        if not isinstance(self.model, Integrated):
            self.refuse(f"to model.kind {self.model.kind!r}", "initial_state")
        if self.initial_state.from_module and isinstance(self.model, Lorenz):
            raise ValueError("initial_state.from_module needs model.kind 'dynamics'")
        if self.prior.kind != "gaussian" and self.parameterization.kind != "module":
            raise ValueError(f"prior.kind {self.prior.kind!r} needs parameterization.kind 'module'")
        if self.cases:
            refuse_beside_cases(self.data)
            self.refuse("beside cases", "runs", "positions")
            if self.calibrate.rounds is not None or self.calibrate.uncertainty == "emulated":
                raise ValueError("calibrate: cases have no emulator, and so no `rounds` either")
        labels = [method.label for method in self.methods]
        if twice := [label for label in labels if labels.count(label) > 1]:
            raise ValueError(f"methods: two are labelled {twice[0]!r}; give each its own label")
        return self
