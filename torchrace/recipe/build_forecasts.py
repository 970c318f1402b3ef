"""Groups without observations, whose shapes have to come from the model or its finished runs."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.errors import InputError, RunError, described
from torchrace.models.base import Model
from torchrace.models.forms import Forms
from torchrace.problem.problem import Problem, with_examples
from torchrace.recipe.build_runs import first_outputs
from torchrace.recipe.inputs import Inputs

ATTEMPTS = 5
"""A run may fail by chance, so up to so many are made to see the outputs' shape."""


def sized_without_a_run(inputs: Inputs, model: Model, forms: Forms) -> Forms:
    """Dynamics know their outputs, and a table of runs shows them. Other groups stay unsized."""
    table = inputs.recipe.runs
    if not (model.dynamics or table):
        return forms
    outputs = model.returned(torch.zeros(0)) if model.dynamics else first_outputs(inputs)
    with inputs.about("data.groups"):
        return forms.sized_by(outputs)


def sized_by_a_run(inputs: Inputs, problem: Problem) -> Problem:
    """The runs are charged to the set-up."""
    prior = problem.prior
    points = torch.cat([prior.origin[None], prior.sample(ATTEMPTS, seeds.generator("sizing"))])
    with inputs.about(f"data.groups.{problem.forms.unsized[0]}"):
        outputs, runs = first_returned(problem.model, problem.kept, prior.to_physical(points))
        problem.kept["runs"] = torch.tensor(runs)
        return resized(replace(problem, set_up_runs=runs), problem.forms.sized_by(outputs))


@torch.no_grad()
def first_returned(model: Model, kept: dict[str, Tensor], values: Tensor) -> tuple[Any, int]:
    """What the model returns for the first of these `[run, n_u]` that works, and the runs taken."""
    failure = ""
    for runs, point in enumerate(values[:ATTEMPTS], 1):
        try:
            return model.returned(with_examples(kept, point)[0]), runs
        except Exception as error:  # The user's code may raise anything.
            failure = failure or (str(error) if type(error) is RunError else described(error))
    raise InputError(f"a run has to show the outputs' shape, but the model fails: {failure}")


def resized(problem: Problem, forms: Forms) -> Problem:
    """With these forms in place of its unsized ones. Its model is changed too."""
    errors = problem.errors.resized(forms, torch.from_numpy(forms.places_in(problem.forms)))
    problem.model.outputs = forms.size
    problem.model.expect(forms)
    return replace(problem, errors=errors)
