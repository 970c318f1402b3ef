"""Whether a user's tendency is stiff, and so which time step RK4 can take on it."""

import math
import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]

LARGEST_STATE = 200
"""A larger Jacobian would take seconds by finite differences."""
MOST_CALLS = 3000
"""An implicit solver crosses a stiff path in fewer calls than this, which take about a second."""
PLACES = 6
"""The fastest rate is looked for at so many places along the path."""
STRIDE = 5.0
"""A system is stiff if the solver's longest step is so many times its fastest time of decay."""
STABLE = 2.0
"""RK4 is stable up to 2.79 times that time. The rest leaves room for other parameters."""


def fastest_decay(
    tendency: Callable[[float, Vector], Vector], state: Vector, start: float, end: float
) -> float:
    """The largest rate of decay along the path if the system is stiff, and otherwise zero."""
    from scipy.integrate import LSODA  # This import is slow, and few runs need it.

    if len(state) > LARGEST_STATE:
        return 0.0
    scale, visits = float(np.abs(state).max()) or 1.0, []
    solver = LSODA(tendency, start, state, end, rtol=1e-4, atol=1e-10 * scale)
    with warnings.catch_warnings(action="ignore"):
        while solver.status == "running" and solver.nfev < MOST_CALLS and solver.step() is None:
            visits.append((solver.t, solver.y, solver.step_size))
        places = visits[:: -max(1, len(visits) // PLACES)]
        rate = max((_decay(tendency, time, at, scale) for time, at, _ in places), default=0.0)
    return rate * any(rate * step > STRIDE for *_, step in visits)


def _decay(
    tendency: Callable[[float, Vector], Vector], time: float, state: Vector, scale: float
) -> float:
    steps = 1e-4 * np.abs(state) + 1e-9 * scale
    changes = np.array([tendency(time, state + row) for row in np.diag(steps)])
    jacobian = (changes - tendency(time, state)) / steps[:, None]
    return -float(np.linalg.eigvals(jacobian).real.min()) if np.isfinite(jacobian).all() else 0.0


def advice(rate: float, dt: float) -> str:
    """Nothing, unless the time step is too long for that rate."""
    if not rate * dt > STABLE:
        return ""
    return (
        f"The system is stiff: something in it decays at a rate of {rate:.2g}, which RK4 cannot "
        f"follow at this step. Set `model.dt` to {rounded_down(STABLE / rate):g}, or use an "
        'implicit solver, as under "Stiff systems" in docs/models.md.'
    )


def rounded_down(step: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10 ** math.floor(math.log10(step))
    return float(
        f"{power * max(digit for digit in (1, 2, 5) if digit * power <= 1.001 * step):.1g}"
    )
