"""How a calibration of cases is cut up, and what its model allows. A folder keeps the outcome."""

import math
from typing import Any

import torch

from torchrace import seeds
from torchrace.cases.data import Cases
from torchrace.cases.sharing import with_tails
from torchrace.errors import InputError
from torchrace.problem.problem import Problem
from torchrace.recipe.inputs import Inputs

BLOCK_NUMBERS = {"cpu": 2**21, "cuda": 2**25}
"""A block's Jacobians have so many entries. On a CPU they then stay in the last cache."""
MOST_DEAR_CASES = 1000
"""Where runs are dear, a block has at most so many cases, so that progress shows and is saved."""
COARSE_DIFFERENCE = 1e-3
"""A model outside torch may print few digits, so its differences are so many prior sds long."""
OVER_ROUNDING = 10
"""Any other's are so many times the root of its last place."""
TYPICAL_RUNS, MOST_KEPT_NUMBERS = 50, 2**20
"""A case takes about so many runs. Cheap ones are only kept if they come to so few numbers."""
MOST_SAMPLED = 20_000
"""So many cases may be sampled, since each keeps its draws."""


def examine_model(inputs: Inputs, problem: Problem) -> None:
    """One run shows whether a module can be batched, and whether the inputs suit the model."""
    model = problem.model
    if model.by_member or not model.runnable:
        return
    draws = model.draw(2, seeds.generator("examining"), problem.device)
    shapes = {k: list(v.shape) for k, v in problem.kept.items() if k.startswith("inputs.")}
    try:
        with torch.no_grad():
            outputs = problem.run(problem.prior.origin.expand(2, -1), draws, dtype(inputs, problem))
        if shapes and model.first_error and not outputs.isfinite().any():
            others = problem.prior.sample(2, seeds.generator("examining"))
            if not problem.run(others, draws).isfinite().any():
                raise InputError(f"the model fails with them: {model.first_error}")
    except InputError as error:
        if not shapes:
            raise
        sizes = ", ".join(f"{k.removeprefix('inputs.')} {v[1:]}" for k, v in shapes.items())
        with inputs.about("cases.inputs"):
            raise InputError(f"a case's inputs have the shapes {sizes}, and {error}") from None


def dtype(inputs: Inputs, problem: Problem) -> torch.dtype:
    """Differences need digits, so a model runs in float64 unless it is told otherwise."""
    model = problem.model
    stated = getattr(inputs.recipe.model, "precision", None) or model.dynamics
    return model.dtype if stated else torch.float64


def described(
    inputs: Inputs, problem: Problem, cases: Cases, device: str, told: bool
) -> dict[str, Any]:
    model, count = problem.model, len(cases.data)
    cheap = model.cheap and not told
    numbers = problem.n_data * (with_tails(problem.prior).rank + 1) + problem.n_unknowns
    numbers *= inputs.recipe.calibrate.restarts
    block = max(1, min(BLOCK_NUMBERS[device] // numbers, count if cheap else MOST_DEAR_CASES))
    last_place = max(model.epsilon, torch.finfo(dtype(inputs, problem)).eps)
    table = TYPICAL_RUNS * count * (problem.n_data + problem.n_unknowns)
    return {
        "count": count,
        "block": count if cases.sharing.couples else block,
        "cheap": cheap,
        "step": OVER_ROUNDING * math.sqrt(last_place) if cheap else COARSE_DIFFERENCE,
        "keeps_runs": not cheap or table <= MOST_KEPT_NUMBERS,
        "sampled_share": min(1, MOST_SAMPLED / count),
    }
