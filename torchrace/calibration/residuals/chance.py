"""How often chance alone gives a statistic. torch lacks these distributions, so SciPy has them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

FALSE_ALARM = 1e-4
"""A sound fit is called grossly wrong in each way with this probability."""
TEST_LEVEL = 0.008
"""A sound fit fails each kind of test of its residuals so often. Four kinds stay under 5 %."""
ALL_BUT_INFINITE = 1e9
"""This stands in for infinitely many degrees of freedom, which SciPy does not take."""


def by_scipy(function: Callable[..., Any], *arguments: Tensor | float) -> Tensor:
    """One call for all trials. At least one argument is a tensor, and the result has its device."""
    device = next(value.device for value in arguments if isinstance(value, Tensor))
    arrays = [
        value.numpy(force=True) if isinstance(value, Tensor) else value for value in arguments
    ]
    return torch.as_tensor(np.asarray(function(*arrays), np.float64), device=device)
