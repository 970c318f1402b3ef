"""What several benchmarks share. Peak memory is read as Linux reports it."""

import re
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

QUIET = {"figures": False, "tensorboard": False, "landscapes": False}


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    """The seconds and the result of `race` or `calibrate`, whose folder is thrown away."""
    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        result = function(*arguments, out=out, **options)
        return time.perf_counter() - began, result


def _with_memory(function: Callable[..., float], *arguments: Any) -> tuple[float, float]:
    result = function(*arguments)
    # `getrusage` would start from the parent's peak.
    (peak,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return result, int(peak) / 2**20


def in_new_process(function: Callable[..., float], *arguments: Any) -> tuple[float, float]:
    """The function's result, and its process's peak memory in GB."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_memory, function, *arguments).result()
