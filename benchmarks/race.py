"""A whole race against its kernel: the share of speed that arrives, saving, and scaling."""

import time
from typing import Any
from unittest.mock import patch

import torch
from measure import QUIET, in_new_process, timed

import torchrace
from torchrace.racing.folder import RunFolder
from torchrace.racing.heat import Heat
from torchrace.recipe import loading
from torchrace.study.speed import lorenz_model, runs_per_second

SMALL = {"trials": 20, "members": 50, "size": 40}


def efficiency(name: str) -> None:
    """The recipe's ensemble methods with a warm cache, TensorBoard on, and no figures."""
    methods = [m for m in loading.load(name).recipe.methods if m.name != "lm"]
    tables = {"methods": [m.model_dump(exclude_unset=True) for m in methods]}
    torchrace.load_problem(name)
    save, saving, runs = RunFolder.save_heat, [], {}

    def timed_save(folder: RunFolder, heat: Heat) -> None:
        began = time.perf_counter()
        save(folder, heat)
        saving.append(time.perf_counter() - began)
        runs[heat.id] = float((heat.record["runs"] + heat.record["checks"]).sum())

    kernel = runs_per_second(lorenz_model(name), "numba", torch.zeros(1), 5.0)
    with patch.object(RunFolder, "save_heat", timed_save):
        seconds, _ = timed(torchrace.race, name, report={"figures": False}, **tables)
    share = sum(runs.values()) / seconds / kernel
    print(f"{name}: {share:.0%} of the kernel's speed; saving takes {sum(saving) / seconds:.2%}")


def fixed_work(trials: int, members: int, size: int) -> float:
    """Seconds for five ETKI iterations of every trial, toward a target that none reaches."""
    tables: dict[str, Any] = {
        "model": {"kind": "lorenz96", "size": size, "dt": 0.01, "spinup": 4, "window": 50},
        "parameterization": {"kind": "grid"},
        "data": {"observations": 3.0, "noise_sd": 1.0},
        "prior": {"mean": 8.0, "sd": 1.0},
        "initial_state": {"mean": 0.0, "sd": 1.0},
        "methods": [{"name": "etki", "ensemble_size": members}],
        "race": {"targets": [1e-9], "max_iterations": 5},
        "report": QUIET,
    }
    timed(torchrace.race, trials=1, **tables)
    return timed(torchrace.race, trials=trials, **tables)[0]


if __name__ == "__main__":
    efficiency("l96_grid")
    efficiency("nn_informative")
    unit, memory = in_new_process(fixed_work, *SMALL.values())
    print(f"{SMALL}: {unit:.1f} s, {memory:.2f} GB")
    for key, value in SMALL.items():
        seconds, memory = in_new_process(fixed_work, *(SMALL | {key: 10 * value}).values())
        print(f"ten times the {key}: {seconds / unit:.1f} times as long, {memory:.2f} GB")
