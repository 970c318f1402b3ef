"""A recipe's problem, without importing what runs it or reports on it."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torchrace import tables
from torchrace.errors import InputError
from torchrace.kernels.dispatch import choose_device
from torchrace.problem.problem import Problem
from torchrace.recipe import loading
from torchrace.recipe.build import Draft
from torchrace.tables.model import AnyModel

Place = str | os.PathLike[str]
Keys = Mapping[str, Any] | None
"""A table as a dict, or none."""
ModelLike = AnyModel | Callable[..., Any] | Keys
MethodLike = tables.Method | Mapping[str, Any] | str | type


def drafted(arguments: Mapping[str, Any]) -> Draft:
    """From the arguments of a public function, of which it takes the recipe's own."""
    given = {key: arguments.get(key) for key in tables.Recipe.model_fields}
    return Draft(loading.load(arguments["recipe"], given, arguments["settings"]))


def load_problem(
    recipe: Place | None = None,
    *,
    model: ModelLike = None,
    prior: tables.Prior | Keys = None,
    data: tables.Data | Keys = None,
    runs: tables.Runs | Place | Keys = None,
    initial_state: tables.InitialState | Keys = None,
    parameterization: tables.Parameterization | Keys = None,
    positions: tables.Positions | Keys = None,
    calibrate: tables.Calibrate | Keys = None,
    race: tables.Race | Keys = None,
    methods: Sequence[MethodLike] | None = None,
    report: tables.Report | Keys = None,
    description: str | None = None,
    device: str = "cpu",
    settings: Keys = None,
) -> Problem:
    """The forward model, the prior and the data, to use in a program of your own.

    The arguments are those of `calibrate`. The problem's tensors are on `device`.
    """
    arguments, place = dict(locals()), choose_device(device)
    with (draft := drafted(arguments)).inputs.about("cases"):
        if draft.cases:
            raise InputError("a problem has one data set; to fit many, use `calibrate`")
    return draft.finish().to(place)
