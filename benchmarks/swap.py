"""Which part of an instance makes a method fail? Swap parts of another one into `nn_uninformative`.

`python benchmarks/swap.py OTHER_RECIPE METHOD SWAP ...`, where a swap is `none`, or some of
`prior`, `data` and `noise` joined by `+`.
"""

import sys
from dataclasses import replace

import torch

from torchrace import load_problem
from torchrace.engine.heat import HeatId
from torchrace.engine.plan import Entry, Plan
from torchrace.engine.record import Status
from torchrace.engine.slices import advance
from torchrace.kernels.cpu import machine
from torchrace.methods.etki import Etki
from torchrace.methods.teki import Teki
from torchrace.problem.problem import Problem
from torchrace.racing.policy import RacePolicy

SEED, TRIALS, MEMBERS = 2026, 100, 200
RULES = RacePolicy(targets=(1.0, 1.1, 1.2), max_iterations=120, on_failure="stop")
METHODS = {"teki": Teki, "etki": Etki}


def swapped(problem: Problem, other: Problem, part: str) -> Problem:
    if part == "data":
        errors = replace(problem.errors, observations=other.observations)
        return replace(problem, errors=errors, truth=other.truth)
    if part == "noise":
        return replace(problem, errors=replace(problem.errors, noise=other.errors.noise))
    return replace(problem, prior=other.prior) if part == "prior" else problem


def describe(problem: Problem, name: str) -> str:
    plan = Plan([Entry(name, METHODS[name](), (MEMBERS,))], RULES, TRIALS, SEED)
    with machine.all_threads_to_kernels():
        floor = problem.noise_floor(torch.Generator().manual_seed(SEED)).mean()
        record = advance(problem, plan, HeatId(name, MEMBERS, 0, TRIALS)).record
    return (
        f"floor {floor:.3f}, failures {(record.status != Status.REACHED).sum(0).tolist()}, "
        f"median iterations {record.iterations.median(0).values.tolist()}, "
        f"cost {record.cost.double().mean(0).round().tolist()}"
    )


if __name__ == "__main__":
    ours, other = load_problem("nn_uninformative"), load_problem(sys.argv[1])
    for swap in sys.argv[3:]:
        problem = ours
        for part in swap.split("+"):
            problem = swapped(problem, other, part)
        print(f"{swap}: {describe(problem, sys.argv[2])}", flush=True)
