"""This processor: its vectors, its threads, and machine code for it."""

import ctypes
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from llvmlite import binding
from numpy.typing import NDArray

ALIGNMENT = 64
_reserved_threads: int | None = None


@dataclass(frozen=True)
class Machine:
    triple: str
    cpu: str
    features: str

    @property
    def register_bytes(self) -> int:
        return 64 if "+avx512f" in self.features else 32 if "+avx" in self.features else 16

    @property
    def registers(self) -> int:
        return 16 if self.triple.startswith("x86") and self.register_bytes < 64 else 32

    def lanes(self, double: bool) -> int:
        return self.register_bytes // (8 if double else 4)

    def target(self) -> Any:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        target = binding.Target.from_triple(self.triple)
        return target.create_target_machine(self.cpu, self.features, opt=2, jit=True)

    def compile(self, text: str) -> bytes:
        """LLVM's assembly language -> an object file."""
        return bytes(self.target().emit_object(self.optimised(text)))

    def optimised(self, text: str) -> Any:
        target = self.target()
        module = binding.parse_assembly(text)
        module.triple, module.data_layout = self.triple, str(target.target_data)
        module.verify()
        options = binding.create_pipeline_tuning_options(speed_level=2)
        # The loops are as wide and as long as they should be already.
        options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
        builder = binding.create_pass_builder(target, options)
        builder.getModulePassManager().run(module, builder)
        return module

    def load(self, code: bytes, name: str, *arguments: Any) -> Callable[..., None]:
        """The function of an object file; a call releases the GIL."""
        engine = binding.create_mcjit_compiler(binding.parse_assembly(""), self.target())
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        function: Any = ctypes.CFUNCTYPE(None, *arguments)(engine.get_function_address(name))
        function.engine = engine  # The engine owns the code, so it has to live as long.
        return function


@cache
def host() -> Machine:
    features = binding.get_host_cpu_features().flatten()
    return Machine(binding.get_process_triple(), binding.get_host_cpu_name(), features)


def thread_count() -> int:
    """The kernels use as many threads as torch does (`OMP_NUM_THREADS`, `set_num_threads`)."""
    return _reserved_threads or torch.get_num_threads()


def reserve_threads(threads: int | None) -> None:
    global _reserved_threads
    _reserved_threads = threads


@contextmanager
def all_threads_to_kernels() -> Iterator[None]:
    """Run torch on one thread meanwhile: its idle workers spin, which starves the kernels."""
    outer, threads = _reserved_threads, torch.get_num_threads()
    reserve_threads(thread_count())
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        reserve_threads(outer)


@cache
def _pool(threads: int, _process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix="torchrace-kernel")


def aligned_zeros(shape: tuple[int, ...], scalar: np.dtype[Any]) -> NDArray[Any]:
    size = math.prod(shape) * scalar.itemsize
    raw = np.zeros(size + ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % ALIGNMENT
    return raw[start : start + size].view(scalar).reshape(shape)


def in_tasks(run: Callable[[slice], None], members: int, lanes: int, most_blocks: int) -> None:
    """Share whole blocks of members out among the threads."""
    threads = thread_count()
    stride = lanes * max(1, min(most_blocks, members // (lanes * threads)))
    tasks = [slice(start, start + stride) for start in range(0, members, stride)]
    # Even one task goes to the pool, so that concurrent heats never oversubscribe the cores.
    list(_pool(threads, os.getpid()).map(run, tasks))
