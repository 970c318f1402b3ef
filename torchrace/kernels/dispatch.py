"""Choose the integrator for a batch: the one entry point of this package."""

import importlib.util
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrace import torch_internals
from torchrace.errors import InputError, first_line, log, suggest
from torchrace.kernels.checking import CheckedKernel, outside_transforms
from torchrace.kernels.compiled import compiled_block
from torchrace.kernels.cpu import generated as cpu
from torchrace.kernels.cuda import generated as cuda
from torchrace.kernels.forward_mode import FusedRun
from torchrace.kernels.from_graph import GeneratedKernel, Sums
from torchrace.kernels.graph.nodes import Unsupported
from torchrace.kernels.schedule import Moments, Schedule
from torchrace.kernels.system import System

FUSED = {"cpu": "numba", "cuda": "triton"}
"""Recipes have these names for each device's kernels. The CPU's is from the time that it used
Numba."""


@dataclass
class Choice:
    kernel: CheckedKernel | None  # It is None if torch has to do the work.
    reason: str
    has_tangents: bool = True

    def step_aside(self, reason: str, tangents_only: bool = False) -> None:
        if self.kernel or not self.reason:
            announce_fallback("this model's tangents" if tangents_only else "this model", reason)
        self.has_tangents = False
        if not tangents_only:
            self.kernel, self.reason = None, reason


def announce_fallback(subject: str, reason: str) -> None:
    log.warning("no fused kernel for %s (%s); using torch, which is slower", subject, reason)


def choose_device(name: str) -> torch.device:
    if name not in ("auto", "cpu", "cuda"):
        raise InputError(f"unknown device {name!r}; {suggest(name, ['auto', 'cpu', 'cuda'])}")
    if name == "cuda" and not torch.cuda.is_available():
        cause = "sees no GPU" if torch.version.cuda else "was built without CUDA"
        raise InputError(f"device 'cuda' was asked for, but torch {torch.__version__} {cause}")
    return torch.device("cuda" if name != "cpu" and torch.cuda.is_available() else "cpu")


def usable_gpus() -> int:
    """A driver that is too old for torch's CUDA still counts its devices, though none will work."""
    return torch.cuda.device_count() if torch.cuda.is_available() else 0


@contextmanager
def full_float32() -> Iterator[None]:
    """By default cuDNN rounds a convolution's factors to ten bits, which would be noise here.

    torch has an older switch and newer ones, and its own `cudnn.flags` fails unless they agree.
    """
    cudnn: Any = torch.backends.cudnn
    newer = [cudnn.conv, cudnn.rnn] if hasattr(cudnn, "conv") else []
    switches = [(newest, "fp32_precision", newest.fp32_precision) for newest in newer]
    try:
        switches.insert(0, (cudnn, "allow_tf32", cudnn.allow_tf32))
        cudnn.allow_tf32 = False
    except RuntimeError:  # The user has set the newer ones, and so the older cannot be read.
        for newest in newer:
            newest.fp32_precision = "ieee"
    try:
        yield
    finally:
        for switch in switches:
            setattr(*switch)


def gpu_obstacle(system: System, dtype: torch.dtype) -> str:
    """Why the GPU has no kernel for it, or nothing. Only a launch shows that Triton can compile."""
    state = system.example[0] if system.example else torch.ones(system.size)
    parameters, state = (part[None].to("cuda", dtype) for part in (system.typical, state))
    try:
        kernel = outside_transforms(lambda: make_kernel(system, "triton", dtype))
        kernel([parameters], [state], Schedule(1.0, 0, 1))
    except Exception as failure:  # Compilers fail in many ways, and all mean the same here.
        return str(failure) if isinstance(failure, Unsupported) else first_line(failure)
    return ""


def simulate(
    system: System, parameters: Tensor, state: Tensor, schedule: Schedule, backend: str = "auto"
) -> Moments:
    """Integrate `[batch, p]` parameters from `[batch, n]` states, in the states' precision."""
    found = by_kernel(system, parameters, state, schedule, backend)
    return found or by_torch(system, parameters, state, schedule, backend)


def has_kernel(system: System, backend: str, like: Tensor) -> bool:
    backend = _named(backend, like)
    return backend in FUSED.values() and choose(system, backend, like).kernel is not None


def _named(backend: str, like: Tensor) -> str:
    return FUSED.get(like.device.type, "") if backend == "auto" else backend


def by_kernel(
    system: System, parameters: Tensor, state: Tensor, schedule: Schedule, backend: str
) -> Moments | None:
    """None if no kernel can do it. None has a reverse mode."""
    backend = _named(backend, state)
    reverse = torch.is_grad_enabled() and (parameters.requires_grad or state.requires_grad)
    if reverse or backend not in FUSED.values():
        return None
    choice, tangents = choose(system, backend, state), transformed(parameters, state)
    if choice.kernel is None or (tangents and not choice.has_tangents):
        return None
    try:
        kernel = partial(choice.kernel, schedule=schedule)
        return Moments(*FusedRun.apply(kernel, parameters.to(state.dtype), state))
    except Unsupported as cause:
        choice.step_aside(str(cause), tangents)
        return None


def by_torch(
    system: System, parameters: Tensor, state: Tensor, schedule: Schedule, backend: str
) -> Moments:
    """In compiled blocks, unless autograd is following."""
    followed = parameters.requires_grad or state.requires_grad or transformed(parameters, state)
    with system.lock:  # A module's parameters are swapped in place while it is called.
        if backend == "eager" or followed:
            return system.integrate(parameters.to(state.dtype), state, schedule)
        return system.integrate(parameters.to(state.dtype), state, schedule, compiled_block)


def transformed(*tensors: Tensor) -> bool:
    """Whether any is inside `vmap` or a forward-mode derivative."""
    return any(
        torch_internals.is_transformed(tensor)
        or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
        for tensor in tensors
    )


def choose(system: System, backend: str, like: Tensor) -> Choice:
    """On first use, make a kernel. If that fails, one line says why."""
    key = backend, like.device, like.dtype
    if key not in system.choices:
        with system.lock:
            if key not in system.choices:
                system.choices[key] = outside_transforms(lambda: _chosen(system, backend, key[2]))
    choice: Choice = system.choices[key]
    return choice


def _chosen(system: System, backend: str, dtype: torch.dtype) -> Choice:
    choice = Choice(None, "")
    try:
        kernel = make_kernel(system, backend, dtype)
        lowest = torch.float32 if torch.float32 in kernel.program.graph.precisions else dtype
        return Choice(CheckedKernel(system, kernel, lowest), "generated from the traced tendency")
    except torch.OutOfMemoryError:
        raise
    except Unsupported as cause:
        choice.step_aside(str(cause))
    except Exception as failure:  # Compilers fail in many ways, and all mean the same here.
        choice.step_aside(first_line(failure))
    return choice


def make_kernel(system: System, backend: str, dtype: torch.dtype) -> GeneratedKernel:
    """An unchecked kernel."""
    build: Callable[..., Sums] = cpu.Kernel
    if backend == "triton":
        if importlib.util.find_spec("triton") is None:
            raise Unsupported("Triton is not installed")
        build = cuda.Kernel
    return GeneratedKernel(system.traced(dtype), build)
