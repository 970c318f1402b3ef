"""A recipe's problem, without importing what runs it or reports on it."""

import os
from collections.abc import Mapping
from typing import Any

from torchrace.kernels.dispatch import choose_device
from torchrace.problem.problem import Problem
from torchrace.recipe import loading
from torchrace.recipe.build import Draft


def load_problem(
    recipe: str | os.PathLike[str] | None = None,
    *,
    device: str = "cpu",
    settings: Mapping[str, Any] | None = None,
    **tables: Any,
) -> Problem:
    """The recipe's forward model, prior and data."""
    place = choose_device(device)
    return Draft(loading.load(recipe, tables, settings)).finish().to(place)
