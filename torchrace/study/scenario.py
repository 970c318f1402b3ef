"""The model of a calibration, given other inputs or asked for other times."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrace.cases.data import CaseData
from torchrace.datafiles.labelled import Axis
from torchrace.errors import InputError, about
from torchrace.models.forms import Forms
from torchrace.noise.errors import Errors
from torchrace.problem.arrays import time_axis
from torchrace.problem.problem import TIMES, Problem
from torchrace.recipe.build_cases import keep_examples
from torchrace.recipe.build_forecasts import first_returned
from torchrace.recipe.build_model import later_times, named_for, rebuilt_model
from torchrace.recipe.case_arrays import CaseArrays
from torchrace.recipe.inputs import Inputs
from torchrace.study.study import Study


@dataclass(frozen=True)
class Scenario:
    problem: Problem  # Only its model is of use.
    columns: Tensor  # [case, k]: what the model gets after the parameters


def scenario(study: Study, changes: Mapping[str, Any], times: Any, draws: Tensor) -> Scenario:
    """If the outputs may have changed their shape, a run at one of the `[draw, n_u]` shows it."""
    problem, nothing = study.problem, torch.zeros(1, 1, dtype=torch.float64)
    before = study.cases.data if study.cases else CaseData(nothing, nothing)
    if not changes and times is None:
        return Scenario(problem, before.columns())
    inputs = copy.copy(study.inputs)
    inputs.kept, inputs.about = dict(problem.kept), _as_arguments
    given = {name: _input(study, inputs, name, value) for name, value in changes.items()}
    data, forms = replace(before, inputs=before.inputs | given), problem.forms
    if times is not None:
        inputs.kept[TIMES] = found = _times(study, inputs, times)
        data = replace(data, times=found if found.ndim > 1 else None)
        counts = problem.kept[TIMES].shape[-1], found.shape[-1]
        axis = time_axis(inputs.kept) or Axis()
        forms = Forms({name: form.along(*counts, axis) for name, form in forms.groups.items()})
    keep_examples(inputs, data)
    model = rebuilt_model(inputs, forms, problem.initial_state)
    model.workspace = problem.model.workspace
    if study.recipe.prior.named:
        model.name_parameters(named_for(model, problem.prior.layout))
    if not model.dynamics and _shapes(data) != _shapes(before):
        with about("inputs"):
            forms = forms.suited_to(first_returned(model, inputs.kept, draws)[0])
        model.outputs = forms.size
        model.expect(forms)
    blank = Errors(nothing.new_full((forms.size,), math.nan), problem.errors.noise)
    return Scenario(replace(problem, model=model, errors=blank, kept=inputs.kept), data.columns())


def _as_arguments(key: str) -> Any:
    """Messages name the forecast's arguments, and not the keys of the recipe that they replace."""
    return about(key.removeprefix("cases.").replace(TIMES, "times"))


def _shapes(data: CaseData) -> dict[str, tuple[int, ...]]:
    return {name: tuple(values.shape) for name, values in data.inputs.items()}


def _input(study: Study, inputs: Inputs, name: str, value: Any) -> Tensor:
    """`[case, ...]`. A value in the shape of one case's holds for all."""
    key = f"inputs.{name}"
    with about(key):
        if name in study.problem.prior.layout.shapes:
            raise InputError("this is a parameter, which a forecast draws from the posterior")
    old = study.cases.data.inputs.get(name) if study.cases else None
    dimensions = None if isinstance(value, str | dict) else np.ndim(value)
    by_case = old is not None and old.ndim == 1
    if study.cases and dimensions != 0 and (by_case or old is None or dimensions != old.ndim - 1):
        return torch.from_numpy(
            np.array(_case_arrays(study, inputs, value).input(key, value), float)
        )
    values = inputs.labelled(key, value, (None,), grid=True).values
    with about(key):
        found = inputs.checked(np.array(values, float)).reshape(
            values.shape if dimensions != 0 else ()
        )
    return found.expand(len(study.cases.data) if study.cases else 1, *found.shape)


def _case_arrays(study: Study, inputs: Inputs, value: Any) -> CaseArrays:
    assert study.cases
    arrays = CaseArrays(inputs, [], [value])
    arrays.form = study.cases.form
    return arrays


def _times(study: Study, inputs: Inputs, value: Any) -> Tensor:
    """`[time]` or `[case, time]`, on the model's clock."""
    if TIMES not in study.problem.kept:
        raise InputError("times: only dynamics with `times` have any; pass them among the `inputs`")
    if study.cases and (arrays := _case_arrays(study, inputs, value)).varies(value):
        return torch.from_numpy(np.array(arrays.input(TIMES, value), float)).reshape(
            len(study.cases.data), -1
        )
    return later_times(inputs, value)
