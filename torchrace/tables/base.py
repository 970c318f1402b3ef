"""What all tables share: strict types, and errors that name the key and the cause."""

import datetime
import inspect
import os
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from torchrace import limits
from torchrace.errors import InputError, suggest

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=1)]
Size = Annotated[Count, Field(le=limits.DIMENSION)]
Trials = Annotated[Count, Field(le=limits.TRIALS)]
Iterations = Annotated[Count, Field(le=limits.ITERATIONS)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
Values = Any
"""A vector or a matrix in any of its forms. It is checked when it is read."""
Code = Any
"""Code in any of its forms, which is likewise checked when it is read."""


def _printable(text: str) -> str:
    if not text.strip() or not text.isprintable() or len(text) > 80:
        raise ValueError("expected 1 to 80 printable characters")
    return text


Name = Annotated[str, AfterValidator(_printable)]


class _CheckedCall(type(BaseModel)):  # type: ignore[misc]
    """A table that is made in Python fails as a recipe does, with an `InputError`."""

    def __call__(cls, **keys: Any) -> Any:
        try:
            return super().__call__(**(keys := plain(keys)))
        except ValidationError as invalid:
            causes = (": ".join(filter(None, pair)) for pair in explained(invalid, keys))
            raise InputError("\n".join(f"{cls.__name__}: {cause}" for cause in causes)) from None


if TYPE_CHECKING:  # Type checkers make the keys' signature only from pydantic's own metaclass.
    _Base = BaseModel
else:
    _Base = _CheckedCall("_Base", (BaseModel,), {"__module__": __name__})


class Table(_Base):
    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False, frozen=True)
    model_config["use_attribute_docstrings"] = True

    @classmethod
    def __pydantic_init_subclass__(cls, **_: Any) -> None:
        """Let `help` show the keys' docstrings."""
        keys = (f"    {key}: {field.description}" for key, field in cls.model_fields.items())
        cls.__doc__ = "\n".join([inspect.cleandoc(cls.__doc__ or ""), "", "Args:", *keys])

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}; {suggest(str(key), cls.model_fields)}")
        return table

    def given(self, *keys: str) -> list[str]:
        """Those of `keys` that the recipe sets."""
        return [key for key in keys if key in self.model_fields_set]

    def at_most_one(self, *keys: str) -> None:
        """Raise a `ValueError` if the recipe sets several of `keys`."""
        if len(given := self.given(*keys)) > 1:
            raise ValueError(f"expected only one of {' and '.join(given)}")

    def refuse(self, reason: str, *keys: str) -> None:
        """Raise a `ValueError` that ends in `reason` if the recipe sets any of `keys`."""
        if given := self.given(*keys):
            raise ValueError(f"{given[0]} does not apply {reason}")


def plain(value: Any) -> Any:
    """Tables, and Python's other near relatives of TOML's types, as those types."""
    if isinstance(value, Table):
        keys = value.model_fields_set | {"kind"} & type(value).model_fields.keys()
        value = {key: item for key, item in value if key in keys}
    if isinstance(value, Mapping) and not callable(value):
        return {key: plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, datetime.date | np.datetime64):
        return str(value)
    return value.item() if isinstance(value, np.generic) else value


def explained(invalid: ValidationError, given: Any) -> Iterator[tuple[str, str]]:
    """The dotted key and the cause of each error in the `given` tables."""
    for error in invalid.errors():
        key, table = "", given
        for part in error["loc"]:
            if isinstance(table, dict) and part not in table and part == table.get("kind"):
                continue  # This is pydantic's name for a member of a union.
            key += f"[{part}]" if isinstance(part, int) else f".{part}"
            table = table.get(part) if isinstance(table, dict) else None
        yield key.lstrip("."), _cause(error)


def _cause(error: Any) -> str:
    match error["type"]:
        case "value_error":
            return str(error["ctx"]["error"])
        case "missing":
            return "this is required"
        case "union_tag_not_found":
            return "kind is required"
        case "union_tag_invalid":
            tag, kinds = error["ctx"]["tag"], re.findall(r"\w+", error["ctx"]["expected_tags"])
            return f"unknown kind {tag!r}; {suggest(tag, kinds)}"
        case "literal_error":  # The choices are given in TOML's spelling.
            choices = error["ctx"]["expected"].replace("False", "false").replace("True", "true")
            return f"expected {choices}, got {error['input']!r:.60}"
        case "model_type" | "model_attributes_type":
            return f"expected a table, got {error['input']!r:.60}"
    return f"{error['msg'].replace('Input should be', 'expected')}, got {error['input']!r:.60}"
