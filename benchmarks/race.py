"""A whole race against its kernel: the share of speed that arrives, saving, and scaling."""

import time
from statistics import harmonic_mean
from typing import Any
from unittest.mock import patch

import torch
from measure import QUIET, in_new_process, timed

import torchrace
from torchrace.engine.folder import RunFolder
from torchrace.engine.heat import Heat
from torchrace.kernels import dispatch
from torchrace.recipe import loading
from torchrace.study.speed import ode_model, workload

SMALL = {"trials": 20, "members": 50, "size": 40}


def kernel_rates(name: str) -> list[float]:
    """Runs a second of single batches; on a shared machine they vary."""
    model, rates = ode_model(name), []
    for _ in range(16):
        inputs, began = workload(model, 1024, torch.zeros(1)), time.perf_counter()
        model_run = dispatch.simulate(model.system, *inputs, model.schedule)
        rates.append(len(model_run.mean) / (time.perf_counter() - began))
    return rates[1:]  # the first may have compiled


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
        runs[heat.id] = float((heat.record.runs + heat.record.checks).sum())

    kernel = kernel_rates(name)
    with patch.object(RunFolder, "save_heat", timed_save):
        seconds, _ = timed(torchrace.race, name, report={"figures": False}, **tables)
    kernel, race = kernel + kernel_rates(name), sum(runs.values()) / seconds
    print(
        f"{name}: {race / harmonic_mean(kernel):.0%} of the kernel's mean speed, "
        f"{race / max(kernel):.0%} of its best; saving takes {sum(saving) / seconds:.2%}"
    )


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
