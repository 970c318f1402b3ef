"""A `[[methods]]` entry. Its options are the fields of the built-in methods."""

import typing
from dataclasses import fields
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import AfterValidator, Field, create_model, model_validator

from torchrace import limits
from torchrace.errors import suggest
from torchrace.methods.base import Method
from torchrace.methods.catalogue import METHODS
from torchrace.recipe.table import Code, Name, Table

_USER_OPTIONS = {"ensemble_sizes", "arguments"}


def _two_or_more(size: int) -> int:
    if size < 2:
        raise ValueError(f"an ensemble needs at least 2 members to have a spread, got {size}")
    return size


EnsembleSize = Annotated[int, Field(le=limits.MEMBERS), AfterValidator(_two_or_more)]

# The type and the default of each option, from the first method that has it.
_OPTIONS: dict[str, Any] = {
    field.name: (typing.get_type_hints(method, include_extras=True)[field.name], field.default)
    for method in reversed(METHODS.values())
    for field in fields(method)
    if field.name in method.options()
}

if TYPE_CHECKING:
    _Options = Table
else:
    _Options = create_model("_Options", __base__=Table, **_OPTIONS)


class MethodTable(_Options):
    name: Code
    label: Name
    ensemble_sizes: Annotated[list[EnsembleSize], Field(min_length=1)] | None = None
    arguments: dict[str, Any] = Field(default_factory=dict)

    def built_in(self) -> Method[Any] | None:
        """The method with these options; None if it is the user's own."""
        if (kind := METHODS.get(self.name)) is None:
            return None
        return kind(
            **{key: getattr(self, key) for key in self.given(*_OPTIONS.keys() & kind.options())}
        )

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
