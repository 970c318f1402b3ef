"""What all tables of a recipe share: strict types, and a suggestion for an unknown key."""

from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from torchrace.errors import suggest

Seed = Annotated[int, Field(ge=0, lt=2**63)]
# A number, a list, a path, { file, name }, or from Python an array. Checked when it is read.
Values = Any
# "file.py:Name", "package.module:Name", or from Python the object itself.
Code = Any


def _printable(text: str) -> str:
    if not text.strip() or not text.isprintable() or len(text) > 80:
        raise ValueError("expected 1 to 80 printable characters")
    return text


Name = Annotated[str, AfterValidator(_printable)]


class Table(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False, frozen=True)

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
        if len(given := self.given(*keys)) > 1:
            raise ValueError(f"expected only one of {' and '.join(given)}")

    def refuse(self, reason: str, *keys: str) -> None:
        if given := self.given(*keys):
            raise ValueError(f"{given[0]} does not apply {reason}")
