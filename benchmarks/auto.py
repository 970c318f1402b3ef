"""Each ingredient of `auto`'s cloud: `python benchmarks/auto.py RECIPE [TRIALS]`."""

import sys

from torchrace import load_problem
from torchrace.engine.heat import HeatId
from torchrace.engine.loop import advance
from torchrace.engine.plan import Entry, Plan
from torchrace.engine.record import Status
from torchrace.kernels.cpu import machine
from torchrace.methods.auto import Auto
from torchrace.methods.auto.cloud import Cloud
from torchrace.racing.referee import RaceReferee
from torchrace.recipe import loading

SEED = 2026
VARIANTS = {
    "auto": Cloud(),
    "no memory": Cloud(memory=1),
    "no flattening": Cloud(reach=1e12),
    "fixed spread": Cloud(adapts_spread=False),
    "no growth": Cloud(growth=0.0),
    "no fresh start": Cloud(patience=10**9),
    "outliers count fully": Cloud(outlier_penalty=0.0),
    "random clouds": Cloud(exact_moments=False),
    "the prior's full spread": Cloud(initial_spread=1.0),
}

if __name__ == "__main__":
    recipe, trials = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 100
    problem = load_problem(recipe)
    limit = loading.load(recipe).recipe.race.max_iterations
    rules = RaceReferee(targets=(1.0,), max_iterations=limit, on_failure="stop")
    for label, cloud in VARIANTS.items():
        method = Auto(cloud_first=True, settles=False, cloud=cloud)
        members = method.members(problem.n_unknowns, problem.n_data)
        plan = Plan([Entry(label, method, (members,))], rules, trials, SEED)
        with machine.all_threads_to_kernels():
            record = advance(problem, plan, HeatId(label, members, 0, trials)).record
        runs, failed = (
            record.total_runs.double(),
            int((record.status != Status.REACHED).sum()),
        )
        error = runs.std() / trials**0.5
        print(f"{label}: {runs.mean():.1f} ± {error:.1f} runs, {failed} failed", flush=True)
