"""Choose the integrator for a batch: the one entry point of this package."""

import importlib.util
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchrace.errors import InputError, log, suggest
from torchrace.kernels.compiled import compiled_block, first_line
from torchrace.kernels.cpu import generated as cpu
from torchrace.kernels.cuda import generated as cuda
from torchrace.kernels.forward_mode import FusedRun
from torchrace.kernels.from_graph import GeneratedKernel, Sums
from torchrace.kernels.graph.nodes import Unsupported
from torchrace.kernels.schedule import Moments, Schedule
from torchrace.kernels.system import System

FUSED = {"cpu": "numba", "cuda": "triton"}  # as recipes name the kernels of each device
TOLERANCE = {torch.float32: 2e-3, torch.float64: 1e-7}


class Choice(NamedTuple):
    kernel: Callable[..., Moments] | None  # None if torch has to do it
    reason: str
    difference: float = float("nan")  # from the torch integrator


def choose_device(name: str) -> torch.device:
    if name not in ("auto", "cpu", "cuda"):
        raise InputError(f"unknown device {name!r}; {suggest(name, ['auto', 'cpu', 'cuda'])}")
    if name == "cuda" and not torch.cuda.is_available():
        cause = "sees no GPU" if torch.version.cuda else "was built without CUDA"
        raise InputError(f"device 'cuda' was asked for, but torch {torch.__version__} {cause}")
    return torch.device("cuda" if name != "cpu" and torch.cuda.is_available() else "cpu")


def simulate(
    system: System, parameters: Tensor, state: Tensor, schedule: Schedule, backend: str = "auto"
) -> Moments:
    """Integrate `[batch, p]` parameters from `[batch, n]` states, in the states' precision."""
    parameters = parameters.to(state.dtype)
    if torch.is_grad_enabled() and (parameters.requires_grad or state.requires_grad):
        backend = "eager"  # the only one with a reverse mode
    elif backend == "auto":
        backend = FUSED.get(state.device.type, "compiled")
    if backend in FUSED.values() and (kernel := choose(system, backend, state, schedule.dt).kernel):
        return Moments(*FusedRun.apply(partial(kernel, schedule=schedule), parameters, state))
    with system.lock:  # a module's parameters are swapped in place while it is called
        if backend == "eager" or differentiating(parameters):
            return system.integrate(parameters, state, schedule)
        return system.integrate(parameters, state, schedule, compiled_block)


def differentiating(tensor: Tensor) -> bool:
    """Whether autograd is following `tensor`, which compiled blocks cannot serve."""
    return (
        tensor.requires_grad
        or torch._C._functorch.is_functorch_wrapped_tensor(tensor)
        or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
    )


def choose(system: System, backend: str, like: Tensor, dt: float) -> Choice:
    """On first use, make a kernel and check it against torch. If that fails, one line says why."""
    key = backend, like.device, like.dtype
    if key not in system.choices:
        # A new thread is outside whatever transforms of torch this one is in.
        with system.lock, ThreadPoolExecutor(1) as clean:
            if key not in system.choices:
                system.choices[key] = clean.submit(_chosen, system, *key, dt).result()
    choice: Choice = system.choices[key]
    return choice


def _chosen(
    system: System, backend: str, device: torch.device, dtype: torch.dtype, dt: float
) -> Choice:
    try:
        kernel, reason = make_kernel(system, backend, dtype)
        difference = disagreement(system, kernel, dtype, device, dt)
        if difference < TOLERANCE[dtype]:
            return Choice(kernel, reason, difference)
        reason = f"its kernel differs from torch by {difference:.1e}"
    except torch.OutOfMemoryError:
        raise
    except Unsupported as cause:
        reason = str(cause)
    except Exception as failure:  # compilers fail in many ways, and all mean the same here
        reason = first_line(failure)
    log.warning(
        "no fused kernel for this model (%s); integrating with torch, which is slower", reason
    )
    return Choice(None, reason)


def make_kernel(
    system: System, backend: str, dtype: torch.dtype
) -> tuple[Callable[..., Moments], str]:
    """An unchecked kernel, and where it comes from."""
    if backend == "triton":
        if importlib.util.find_spec("triton") is None:
            raise Unsupported("Triton is not installed")
        build: Callable[..., Sums] = cuda.Kernel
    elif system.name:
        from torchrace.kernels.cpu import by_hand  # importing Numba takes a while

        return partial(
            by_hand.integrate, system.name
        ), "hand-written, and faster than the generated one"
    else:
        build = cpu.Kernel
    kernel = GeneratedKernel(system.traced(dtype), partial(build, dtype=dtype))
    return kernel, "generated from the traced tendency"


def disagreement(
    system: System,
    kernel: Callable[..., Moments],
    dtype: torch.dtype,
    device: torch.device,
    dt: float,
) -> float:
    """The relative difference from torch over a few steps, in all but the worst member.

    Rounding may put that one on the other side of a threshold.
    """
    schedule = Schedule(dt, spinup_steps=1, window_steps=2)
    parameters, state = (part.to(device) for part in system.examples(8, dtype, 1))
    expected = system.integrate(parameters, state, schedule)
    found = kernel([parameters], [state], schedule)
    rounding, mean = 8 * torch.finfo(dtype).eps / TOLERANCE[dtype], expected.mean.abs()
    # The state's change is what the tendency decides, and it may be small beside the state.
    scales = (
        mean,
        expected.second.abs()
        + rounding * mean.amax(1, keepdim=True) * expected.second.abs().sqrt(),
        (expected.final_state - state).abs() + rounding * state.abs(),
    )
    errors = torch.zeros(len(state), device=device)
    for ours, theirs, scale in zip(found, expected, scales, strict=True):
        largest = scale.nan_to_num(0.0, 0.0).amax(1, keepdim=True).clamp_min(1e-30)
        error = (
            ((ours - theirs).abs() / largest)
            .nan_to_num(1.0)
            .where(theirs.isfinite(), ours.isfinite().to(dtype))
        )
        errors = errors.maximum(error.amax(1))
    return float(errors.sort().values[-2])
