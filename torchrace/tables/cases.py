"""The `[cases]` table, and what cannot go with it."""

from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from torchrace.tables.base import Name, Table, Values
from torchrace.tables.data import Data

NOISE = "noise_sd"
"""In `shared`, this name stands for the noise that is estimated."""


class Cases(Table):
    """Many data sets for one model. The data then have one more dimension in front."""

    inputs: dict[Name, Values] = {}
    """By name, `[case, ...]` values that the model is given."""
    by: Annotated[list[Name], Field(max_length=8)] = []
    """The column of a table that tells cases apart, or the dimensions of an xarray that do."""
    along: Name | None = None
    """The column of a long table that orders each case's rows; by default, that of the time."""
    shared: bool | list[Name] = []
    """Parameters with one value for all cases, and perhaps "noise_sd"; true for every parameter."""
    pooled: list[Name] = []
    """Parameters with a value for each case, from a population whose mean and sd are fitted too."""

    @field_validator("by", "shared", "pooled", mode="before")
    @classmethod
    def _one_is_a_list(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @model_validator(mode="after")
    def _shared_or_pooled(self) -> Self:
        shared = self.pooled if self.shared is True else self.shared or []
        if both := [name for name in self.pooled if name in shared]:
            raise ValueError(f"{both[0]!r} is both shared and pooled; list it under one of them")
        return self


def refuse_beside_cases(data: Data) -> None:
    """Raise a `ValueError` for the first key of `[data]` that cases do not support."""
    if not (data.observations is not None or data.groups):
        raise ValueError("cases need data.observations, with a row for each")
    tables = {"data": data} | {f"data.groups.{k}": v for k, v in (data.groups or {}).items()}
    for key, table in tables.items():
        for name in table.given("series", "noise_samples", "noise_covariance", "truth"):
            raise ValueError(f"{key}.{name} cannot go with cases; give observations and `noise_sd`")
        if table.observes and (table.observations is None or not table.states_noise):
            raise ValueError(f"with cases, {key} needs both `observations` and `noise_sd`")
