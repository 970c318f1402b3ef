"""Measure the integrators on this machine, on the built-in problems' shapes."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.errors import InputError, log, suggest
from torchrace.kernels import dispatch
from torchrace.kernels.schedule import Schedule
from torchrace.models.dynamics import LorenzModel
from torchrace.recipe import loading
from torchrace.recipe.build_model import build_model
from torchrace.recipe.inputs import Inputs

PROBLEMS = ("l63", "l96_const", "l96_grid", "nn_informative")
SHORT_STEPS = 64  # torch's integrators are timed on this many steps, and scaled to a whole run


class Speed(NamedTuple):
    problem: str
    backend: str
    precision: str
    runs_per_second: float
    difference: float


def lorenz_model(problem: str) -> LorenzModel:
    model = build_model(Inputs(loading.load(problem)))
    assert isinstance(model, LorenzModel)
    return model


def workload(model: LorenzModel, batch: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Chaotic `[batch, n]` coefficients and states, with the device and dtype of `like`."""
    states = torch.randn(batch, model.size, generator=seeds.generator("workload")).to(like)
    coefficients = like.new_tensor([10, 28, 8 / 3] if model.system == "lorenz63" else [8])
    return coefficients.expand_as(states).contiguous(), states


def shortest_time(action: Callable[[], object], seconds: float) -> float:
    """The best of at least three calls, after one that compiles."""
    action()
    times: list[float] = []
    while len(times) < 3 or sum(times) < seconds:
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return min(times)


def runs_per_second(model: LorenzModel, backend: str, like: Tensor, seconds: float) -> float:
    schedule = model.schedule
    if backend in ("compiled", "eager"):
        spinup = SHORT_STEPS * schedule.spinup_steps // schedule.steps
        schedule = replace(schedule, spinup_steps=spinup, window_steps=SHORT_STEPS - spinup)
    batch = (16 if like.is_cuda else 1) * (16384 if model.system == "lorenz63" else 1024)
    action = partial(_finish, model, *workload(model, batch, like), schedule, backend)
    return batch * schedule.steps / model.schedule.steps / shortest_time(action, seconds)


def _finish(
    model: LorenzModel, coefficients: Tensor, states: Tensor, schedule: Schedule, backend: str
) -> float:
    """Reading a result waits for the GPU."""
    return float(
        dispatch.simulate(model.system, coefficients, states, schedule, backend).mean[0, 0]
    )


def survey(device_name: str, backends: Sequence[str] | None, seconds: float) -> Iterator[Speed]:
    device = dispatch.choose_device(device_name)
    available = ["triton" if device.type == "cuda" else "numba", "compiled", "eager"]
    for backend in set(backends or ()) - set(available):
        raise InputError(f"--backend: no {backend!r} on {device}; {suggest(backend, available)}")
    log.info("On %s, with %d CPU threads", device, torch.get_num_threads())
    return (
        speed
        for problem in PROBLEMS
        for backend in backends or available
        for speed in _both_precisions(problem, backend, device, seconds)
    )


def _both_precisions(
    problem: str, backend: str, device: torch.device, seconds: float
) -> Iterator[Speed]:
    model = lorenz_model(problem)
    # Compiling takes long, so torch's integrators are measured in the default precision alone.
    for precision in ("float32", "float64")[: 2 if backend in ("numba", "triton") else 1]:
        like = torch.zeros(model.size, dtype=getattr(torch, precision), device=device)
        if backend in ("numba", "triton") and not dispatch.trusted(
            backend, model.system, like[None]
        ):
            continue
        difference = dispatch.disagreement(backend, model.system, model.size, like.dtype, device)
        yield Speed(
            problem, backend, precision, runs_per_second(model, backend, like, seconds), difference
        )
