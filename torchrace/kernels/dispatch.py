"""Choose the integrator for a batch: the one entry point of this package."""

import importlib.util
import threading
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchrace.errors import InputError, log, suggest
from torchrace.kernels import cpu, reference
from torchrace.kernels.compiled import compiled_block, first_line
from torchrace.kernels.forward_mode import FusedRun
from torchrace.kernels.schedule import Moments, Schedule, System

BACKENDS = ("numba", "triton", "compiled", "eager")

_lock = threading.Lock()
_verdicts: dict[tuple[object, ...], bool] = {}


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
        backend = {"cpu": "numba", "cuda": "triton"}.get(state.device.type, "compiled")
    if backend in ("numba", "triton") and not trusted(backend, system, state):
        backend = "compiled"
    if backend == "compiled" and not differentiating(parameters):
        return reference.integrate_system(system, parameters, state, schedule, compiled_block)
    if backend in ("compiled", "eager"):
        return reference.integrate_system(system, parameters, state, schedule)
    kernel = partial(_kernel(backend), system, schedule=schedule)
    return Moments(*FusedRun.apply(kernel, parameters, state))


def differentiating(tensor: Tensor) -> bool:
    """Whether autograd is following `tensor`, which compiled blocks cannot serve."""
    return (
        tensor.requires_grad
        or torch._C._functorch.is_functorch_wrapped_tensor(tensor)
        or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
    )


def _kernel(backend: str) -> Callable[..., Moments]:
    if backend == "numba":
        return cpu.integrate
    if importlib.util.find_spec("triton") is None:
        raise ModuleNotFoundError("Triton is not installed")
    from torchrace.kernels import cuda

    return cuda.integrate


def trusted(backend: str, system: System, state: Tensor) -> bool:
    """On first use, check a fused kernel against the torch integrator, and say so if it fails."""
    key = (backend, system, state.device, state.dtype, state.shape[1])
    with _lock:
        if key not in _verdicts:
            try:
                error = disagreement(backend, system, state.shape[1], state.dtype, state.device)
                fault = "" if error < 1e-3 else f"it differs from torch by {error:.1e}"
            except torch.OutOfMemoryError:
                raise
            except Exception as failure:  # compilers fail in many ways, and all mean the same here
                fault = first_line(failure)
            if fault:
                log.warning("not using the %s kernel (%s); integrating with torch", backend, fault)
            _verdicts[key] = not fault
        return _verdicts[key]


def disagreement(
    backend: str, system: System, size: int, dtype: torch.dtype, device: torch.device
) -> float:
    """The largest relative difference from the torch integrator, over a few steps."""
    schedule = Schedule(dt=0.01, spinup_steps=2, window_steps=6, sample_every=2)
    pattern = torch.arange(3 * size, dtype=dtype, device=device).reshape(3, size)
    parameters, state = 8 + pattern.cos(), 4 * (pattern * pattern).sin()
    expected = reference.integrate_system(system, parameters, state, schedule)
    if backend in ("numba", "triton"):
        kernel = partial(_kernel(backend), system, schedule=schedule)
        found = FusedRun.apply(kernel, parameters, state)
    else:
        found = simulate(system, parameters, state, schedule, backend)
    errors = [(a - b).abs().max() / b.abs().max() for a, b in zip(found, expected, strict=True)]
    return float(torch.stack(errors).max())
