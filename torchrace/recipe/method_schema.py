"""A `[[methods]]` entry, and which options each method takes."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from torchrace import limits
from torchrace.errors import suggest
from torchrace.recipe.table import Code, Count, Name, NonNegative, Positive, Table

_START = {"ensemble_sizes", "exact_moments", "initial_spread"}
_MOMENTUM = {"inflation", "additive_inflation", "nesterov"}
_CORRECTIONS = {"localization", "nice"}
OPTIONS = {
    "teki": _START | _MOMENTUM | _CORRECTIONS | {"step_size", "misfit_controller"},
    "etki": _START | _MOMENTUM | {"step_size", "misfit_controller"},
    "uki": _MOMENTUM | {"initial_spread", "step_size", "misfit_controller", "a", "about_mean"},
    "iekf": _START | _MOMENTUM | _CORRECTIONS | {"step_size"},
    "eki": _START | _MOMENTUM | _CORRECTIONS | {"step_size", "misfit_controller"},
    "esmda": _START
    | _CORRECTIONS
    | {"inflation", "additive_inflation", "steps", "misfit_controller"},
    "aldi": _START | {"step_size"},
    "lm": {"jacobian"},
    "auto": set(),
}
_USER_OPTIONS = {"ensemble_sizes", "arguments"}
_REASONS = {
    ("uki", "ensemble_sizes"): "its size is always twice the unknowns plus one",
    ("uki", "exact_moments"): "its sigma points have them already",
    ("iekf", "misfit_controller"): "its steps do not add up to one use of the data",
    **{("uki", key): "its covariances have no sampling error" for key in _CORRECTIONS},
    **{("etki", key): "it works in ensemble space and forms no covariance" for key in _CORRECTIONS},
}


def _two_or_more(size: int) -> int:
    if size < 2:
        raise ValueError(f"an ensemble needs at least 2 members to have a spread, got {size}")
    return size


EnsembleSize = Annotated[int, Field(le=limits.MEMBERS), AfterValidator(_two_or_more)]


class MethodTable(Table):
    name: Code
    label: Name
    ensemble_sizes: Annotated[list[EnsembleSize], Field(min_length=1)] | None = None
    step_size: Positive | None = None
    a: Positive = 1.0
    about_mean: bool = False
    steps: Count = 4
    jacobian: Literal["autograd", "finite-difference"] = "autograd"
    arguments: dict[str, Any] = Field(default_factory=dict)
    exact_moments: bool = False
    initial_spread: Positive = 1.0
    inflation: NonNegative = 0.0
    additive_inflation: NonNegative = 0.0
    misfit_controller: bool = False
    nesterov: bool = False
    localization: Positive | None = None
    nice: bool = False

    @model_validator(mode="before")
    @classmethod
    def _normalise(cls, table: Any) -> Any:
        if isinstance(table, str | type):
            table = {"name": table}
        if not isinstance(table, dict) or "name" not in table:
            return table
        table, name = dict(table), table["name"]
        if isinstance(name, str) and ":" not in name:
            name = table["name"] = name.strip().lower().replace("-", "")
            if name not in OPTIONS:
                raise ValueError(f"unknown method {name!r}; {suggest(name, OPTIONS)}")
        elif not isinstance(name, str | type):
            raise ValueError(f"expected a method's name or 'file.py:Name', got {name!r}")
        if "ensemble_size" in table and "ensemble_sizes" not in table:
            table["ensemble_sizes"] = [table.pop("ensemble_size")]
        table.setdefault(
            "label", name.rpartition(":")[2] if isinstance(name, str) else name.__name__
        )
        return table

    @model_validator(mode="after")
    def _options_fit_the_method(self) -> Self:
        allowed = OPTIONS.get(self.name, _USER_OPTIONS)
        for key in sorted(self.model_fields_set - allowed - {"name", "label"}):
            if getattr(self, key) != type(self).model_fields[key].get_default(
                call_default_factory=True
            ):
                takes = f"it takes {', '.join(sorted(allowed)) or 'no options'}"
                reason = _REASONS.get((self.name, key), takes)
                raise ValueError(f"{key} does not apply to {self.name}: {reason}")
        if self.misfit_controller:
            self.refuse("with misfit_controller, which chooses the steps", "steps", "step_size")
        if self.ensemble_sizes and len(set(self.ensemble_sizes)) < len(self.ensemble_sizes):
            raise ValueError("ensemble_sizes lists a size twice")
        return self
