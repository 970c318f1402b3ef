"""Calibrate models that have no useful derivatives, and race ensemble Kalman methods on them.

`calibrate` fits a function, a module, dynamics or a program, and `Campaign` one that you run
yourself. `race` compares methods. `torchrace.tables` has their arguments as typed classes.
"""

import gc
import importlib
from typing import TYPE_CHECKING, Any

from torchrace.errors import InputError, RunError
from torchrace.version import __version__ as __version__

if TYPE_CHECKING:
    from torchrace import tables
    from torchrace.api import (
        Batch,
        Calibration,
        Campaign,
        Emulator,
        Posterior,
        Race,
        calibrate,
        emulate,
        race,
        resume,
    )
    from torchrace.recipe.opening import Problem, load_problem

__all__ = [
    "Batch", "Calibration", "Campaign", "Emulator", "InputError", "Posterior", "Problem", "Race",
    "RunError", "calibrate", "emulate", "load_problem", "race", "resume", "tables",
]  # fmt: skip


def _imported(module: str) -> Any:
    """Imports make no garbage, and looking for some among torch's objects takes half a second."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        return importlib.import_module(f"torchrace.{module}")
    finally:
        if collecting:
            gc.enable()


def __getattr__(name: str) -> Any:
    """Import torch only on first use, so that `torchrace --help` answers at once."""
    if name == "tables":
        return importlib.import_module("torchrace.tables")
    if name in __all__:
        module = "recipe.opening" if name in ("load_problem", "Problem") else "api"
        return getattr(_imported(module), name)
    raise AttributeError(f"module 'torchrace' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
