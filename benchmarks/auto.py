"""Each ingredient of `auto`'s cloud: `python benchmarks/auto.py RECIPE [TRIALS]`."""

import sys
from types import SimpleNamespace
from unittest.mock import patch

from torchrace import load_problem, seeds
from torchrace.engine.heat import HeatId
from torchrace.engine.plan import Entry, Plan
from torchrace.engine.record import Status
from torchrace.engine.slices import advance
from torchrace.kernels.cpu import machine
from torchrace.methods import algebra
from torchrace.methods.auto import Auto, cloud
from torchrace.racing.policy import RacePolicy
from torchrace.recipe import loading

SEED = 2026
VARIANTS = {  # each switches one ingredient off by its constant
    "auto": {},
    "no memory": {"MEMORY": 1},
    "no flattening": {"LARGEST_RESPONSE": 1e12},
    "fixed spread": {"SPREAD_CHANGE": (1, 1)},
    "outliers count fully": {"OUTLIER_PENALTY": 0},
    "the prior's full spread": {"SPREAD": 1.0},
    "random clouds": {"algebra": SimpleNamespace(**vars(algebra) | {"exact_normal": seeds.normal})},
}

if __name__ == "__main__":
    recipe, trials = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 100
    problem = load_problem(recipe)
    limit = loading.load(recipe).recipe.race.max_iterations
    rules = RacePolicy(targets=(1.0,), max_iterations=limit, on_failure="stop")
    for label, constants in VARIANTS.items():
        method = Auto(cloud_first=True, settles=False)
        members = method.members(problem.n_unknowns, problem.n_data)
        plan = Plan([Entry(label, method, (members,))], rules, trials, SEED)
        with machine.all_threads_to_kernels(), patch.dict(vars(cloud), constants):
            record = advance(problem, plan, HeatId(label, members, 0, trials)).record
        runs, failed = (record.total_runs.double(), int((record.status != Status.REACHED).sum()))
        error = runs.std() / trials**0.5
        print(f"{label}: {runs.mean():.1f} ± {error:.1f} runs, {failed} failed", flush=True)
