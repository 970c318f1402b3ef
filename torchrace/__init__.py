"""Race ensemble Kalman methods, and calibrate models with them. `docs/python.md` is the manual."""

import importlib
from typing import TYPE_CHECKING, Any

from torchrace.errors import InputError, RunError

if TYPE_CHECKING:
    from torchrace.api import Campaign, calibrate, load_problem, race, resume

__version__ = "0.1.0"
__all__ = ["Campaign", "InputError", "RunError", "calibrate", "load_problem", "race", "resume"]


def __getattr__(name: str) -> Any:
    """Import torch only on first use, so that `torchrace --help` answers at once."""
    if name in __all__:
        module = "recipe.opening" if name == "load_problem" else "api"
        return getattr(importlib.import_module(f"torchrace.{module}"), name)
    raise AttributeError(f"module 'torchrace' has no attribute {name!r}")
