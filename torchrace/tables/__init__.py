"""A recipe's tables as typed classes. Wherever one is taken, a dict of the same keys will do.

A vector or a matrix is a number, a list, an array, a tensor, a file's path, or
`{"file": ..., "name": ...}`. Code is the object itself, `"file.py:Name"` or `"package:Name"`.
"""

from torchrace.tables.cases import Cases
from torchrace.tables.data import Data, Group, InitialState, Positions, Sine
from torchrace.tables.method import Method
from torchrace.tables.model import (
    Command,
    Dynamics,
    External,
    Function,
    Lorenz63,
    Lorenz96,
    OutputFile,
    Parameterization,
    Torch,
)
from torchrace.tables.prior import Network, Parameter, Prior
from torchrace.tables.recipe import Calibrate, Race, Recipe, Report, Runs

__all__ = [
    "Calibrate", "Cases", "Command", "Data", "Dynamics", "External", "Function", "Group",
    "InitialState", "Lorenz63", "Lorenz96", "Method", "Network", "OutputFile", "Parameter",
    "Parameterization", "Positions", "Prior", "Race", "Recipe", "Report", "Runs", "Sine", "Torch",
]  # fmt: skip
