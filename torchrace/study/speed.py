"""Measure the integrators on this machine."""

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
from torchrace.kernels.cuda.generated import source as triton_source
from torchrace.kernels.graph.nodes import Unsupported
from torchrace.kernels.schedule import Schedule
from torchrace.models.base import OdeModel
from torchrace.recipe import loading
from torchrace.recipe.build_model import build_model
from torchrace.recipe.inputs import Inputs

PROBLEMS = ("l63", "l96_const", "l96_grid", "nn_informative")
COMPARED = 3
"""A back end is compared with eager torch over so many members and steps."""
SHORT_STEPS = 64
"""torch's integrators are timed on this many steps, and scaled to a whole run."""


class Speed(NamedTuple):
    problem: str
    backend: str
    precision: str
    runs_per_second: float
    difference: float


def ode_model(recipe: str) -> OdeModel:
    inputs = Inputs(loading.load(recipe))
    model = build_model(inputs)
    if not model.dynamics:
        with inputs.about("model.kind"):
            raise InputError(
                f"a {inputs.recipe.model.kind!r} model runs as you wrote it; only dynamics and "
                "the Lorenz systems have back ends"
            )
    return model.dynamics


def workload(model: OdeModel, batch: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Typical `[batch, p]` parameters and `[batch, n]` states, placed like `like`."""
    states = torch.randn(batch, model.size, generator=seeds.generator("workload")).to(like)
    if model.system.example:
        states = model.system.example[0].to(like) * (1 + states / 10)
    return model.system.typical.to(like).repeat(batch, 1), states


def shortest_time(action: Callable[[], object], seconds: float) -> float:
    """The best of at least three calls, after one that compiles."""
    action()
    times: list[float] = []
    while len(times) < 3 or sum(times) < seconds:
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return min(times)


def full_batch(model: OdeModel, device: str) -> int:
    """So many members keep the device busy."""
    light = model.size <= 3 and not model.schedule.path
    batch = 16384 if light else min(1024, 2 + 2**19 // model.size)
    return 16 * batch if device == "cuda" else batch


def runs_per_second(model: OdeModel, backend: str, like: Tensor, seconds: float) -> float:
    """Long runs are cut short, and their time is scaled to the whole."""
    whole, steps = model.schedule, SHORT_STEPS
    if backend in dispatch.FUSED.values():
        steps = whole.steps if model.system.name else 10 * SHORT_STEPS
    if whole.path:
        steps = whole.steps
    spinup = steps * whole.spinup_steps // whole.steps
    window = max(whole.sample_every, steps - spinup)
    schedule = (
        whole if steps >= whole.steps else replace(whole, spinup_steps=spinup, window_steps=window)
    )
    batch = full_batch(model, like.device.type)
    action = partial(_finish, model, *workload(model, batch, like), schedule, backend)
    return batch * schedule.steps / whole.steps / shortest_time(action, seconds)


def _finish(
    model: OdeModel, coefficients: Tensor, states: Tensor, schedule: Schedule, backend: str
) -> float:
    """Reading a result waits for the GPU."""
    return float(
        dispatch.simulate(model.system, coefficients, states, schedule, backend).mean[0, 0]
    )


def survey(
    recipe: str | None, device_name: str, backends: Sequence[str] | None, seconds: float
) -> Iterator[Speed]:
    """Of the built-in problems, or of one recipe's model."""
    device = dispatch.choose_device(device_name)
    available = [dispatch.FUSED[device.type], "compiled", "eager"]
    for backend in set(backends or ()) - set(available):
        raise InputError(f"--backend: no {backend!r} on {device}; {suggest(backend, available)}")
    log.info("On %s, with %d CPU threads", device, torch.get_num_threads())
    if recipe is None:
        models = {problem: ode_model(problem) for problem in PROBLEMS}
        return (
            speed
            for problem, model in models.items()
            for backend in backends or available
            for speed in _both_precisions(problem, model, backend, device, seconds)
        )
    model = ode_model(recipe)
    if model.impurity:
        log.info("It runs as plain torch, with no back end to compare: %s", model.impurity)
        return iter(())
    like = torch.zeros(0, dtype=model.dtype, device=device)
    explained = _explained(model, like)
    if device.type == "cpu":
        log.info("On CUDA it would get %s", on_cuda(model))
    chosen = backends or dict.fromkeys([explained, "eager"])
    return (_speed(loading.load(recipe).name, model, backend, like, seconds) for backend in chosen)


def _explained(model: OdeModel, like: Tensor) -> str:
    """The back end that the model gets, after saying why."""
    backend, reason = model.backend, "the recipe asks for it"
    if model.fused or backend == "auto":
        backend = dispatch.FUSED[like.device.type] if backend == "auto" else backend
        choice = dispatch.choose(model.system, backend, like)
        backend, reason = (
            (backend, f"a fused kernel, {choice.reason}")
            if choice.kernel
            else ("compiled", choice.reason)
        )
    log.info("Its back end is %s: %s", backend, reason)
    return backend


def on_cuda(model: OdeModel) -> str:
    """Its back end there. No GPU is needed to tell."""
    if not model.system.vmaps or model.backend == "eager":
        return "plain torch, with a launch for every operation"
    try:
        program = model.system.traced(model.dtype)
        triton_source(program, torch.float64 in program.graph.precisions)
    except (Unsupported, RuntimeError) as cause:
        return f"compiled blocks, since {cause}"
    return "a Triton kernel, with one launch for a batch"


def _both_precisions(
    problem: str, model: OdeModel, backend: str, device: torch.device, seconds: float
) -> Iterator[Speed]:
    fused = backend in dispatch.FUSED.values()
    # Compiling takes long, so torch's integrators are measured in the default precision alone.
    for dtype in (torch.float32, torch.float64)[: 1 + fused]:
        like = torch.zeros(0, dtype=dtype, device=device)
        if not fused or dispatch.choose(model.system, backend, like).kernel:
            yield _speed(problem, model, backend, like, seconds)


def _speed(problem: str, model: OdeModel, backend: str, like: Tensor, seconds: float) -> Speed:
    inputs, schedule = workload(model, COMPARED, like), model.schedule.between(0, COMPARED)
    found, expected = (
        dispatch.simulate(model.system, *inputs, schedule, b).mean for b in (backend, "eager")
    )
    difference = float(((found - expected).abs() / (1 + expected.abs())).max())
    rate = runs_per_second(model, backend, like, seconds)
    return Speed(problem, backend, str(like.dtype).removeprefix("torch."), rate, difference)
