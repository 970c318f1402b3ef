"""A `[[methods]]` entry."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from torchrace import limits
from torchrace.errors import suggest
from torchrace.methods import base
from torchrace.methods.catalogue import METHODS
from torchrace.tables.base import Code, Count, Name, NonNegative, Positive, Table

_USER_OPTIONS = {"ensemble_sizes", "arguments"}


def _two_or_more(size: int) -> int:
    if size < 2:
        raise ValueError(f"an ensemble needs at least 2 members to have a spread, got {size}")
    return size


EnsembleSize = Annotated[int, Field(le=limits.MEMBERS), AfterValidator(_two_or_more)]


class Method(Table):
    """A method and its options. One that does not fit the method is refused."""

    name: Code
    """A built-in name, such as "auto" or "etki", or a class with `init`, `ask` and `tell`."""
    label: Name = ""
    """What results call it; by default its name."""
    arguments: dict[str, Any] = {}
    """Keyword arguments of your own class."""
    ensemble_sizes: Annotated[list[EnsembleSize], Field(min_length=1)] | None = None
    """The sizes to race; by default five members for each unknown, from 10 to 100."""
    ensemble_size: EnsembleSize | None = None
    """In their place, one size."""
    step_size: Positive = 1.0
    """Of the update; 0.3 for `aldi`."""
    initial_spread: Positive = 1.0
    """Of the first ensemble, as a share of the prior's."""
    exact_moments: bool = False
    """The first ensemble has an exact mean and covariance."""
    inflation: NonNegative = 0.0
    """Widen the ensemble by this share after each update."""
    additive_inflation: NonNegative = 0.0
    """Add noise of so many prior standard deviations."""
    nesterov: bool = False
    """Use momentum."""
    misfit_controller: bool = False
    """Choose the steps from the misfit, until they sum to one."""
    localization: Positive | None = None
    """Taper covariances with a Gaussian of this radius."""
    nice: bool = False
    """Damp correlations within their sampling error."""
    a: Positive = 1.0
    """The distance of `uki`'s sigma points."""
    about_mean: bool = False
    """`uki` predicts the outputs' mean, not the centre's."""
    steps: Count = 4
    """Of `esmda`."""
    jacobian: Literal["autograd", "finite-difference"] = "autograd"
    """Of `lm`."""

    def built_in(self) -> base.Method[Any] | None:
        """The method with these options; None if it is the user's own."""
        if (kind := METHODS.get(self.name)) is None:
            return None
        options = self.given(*kind.options() - {"ensemble_sizes"})
        return kind(**{key: getattr(self, key) for key in options})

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
            if name not in METHODS:
                raise ValueError(f"unknown method {name!r}; {suggest(name, METHODS)}")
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
        method = self.built_in()
        allowed = method.options() if method else _USER_OPTIONS
        for key in sorted(self.model_fields_set - allowed - {"name", "label"}):
            default = type(self).model_fields[key].get_default(call_default_factory=True)
            if getattr(self, key) != default:
                takes = f"it takes {', '.join(sorted(allowed)) or 'no options'}"
                reason = method and method.refuses.get(key)
                raise ValueError(f"{key} does not apply to {self.name}: {reason or takes}")
        if method:
            method.check(self.model_fields_set)
        if self.ensemble_sizes and len(set(self.ensemble_sizes)) < len(self.ensemble_sizes):
            raise ValueError("ensemble_sizes lists a size twice")
        return self
