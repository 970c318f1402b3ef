"""The yardstick: a plain float64 Numba RK4 that runs one member at a time.

It allocates its stage arrays and stores the whole trajectory, as the code behind the paper does.
"""

from collections.abc import Callable

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@numba.njit
def lorenz63(z: Array, parameters: Array) -> Array:
    sigma, rho, beta = parameters
    return np.array([sigma * (z[1] - z[0]), z[0] * (rho - z[2]) - z[1], z[0] * z[1] - beta * z[2]])


@numba.njit
def lorenz96(z: Array, forcing: Array) -> Array:
    n = len(z)
    slope = np.empty(n)
    for site in range(n):
        slope[site] = (z[(site + 1) % n] - z[site - 2]) * z[site - 1] - z[site] + forcing[site]
    return slope


@numba.njit
def trajectory(
    tendency: Callable[[Array, Array], Array], z: Array, parameters: Array, dt: float, steps: int
) -> Array:
    """All states, `[state, steps + 1]`."""
    states = np.empty((len(z), steps + 1))
    states[:, 0] = z
    for step in range(steps):
        k1 = tendency(z, parameters)
        k2 = tendency(z + 0.5 * dt * k1, parameters)
        k3 = tendency(z + 0.5 * dt * k2, parameters)
        k4 = tendency(z + dt * k3, parameters)
        z = z + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        states[:, step + 1] = z
    return states


def forward(
    z: Array, parameters: Array, dt: float, spinup_steps: int, window_steps: int, every: int
) -> Array:
    """The paper's statistics of one run. A state of three values is Lorenz '63."""
    tendency = lorenz63 if len(z) == 3 else lorenz96
    states = trajectory(tendency, z, parameters, dt, spinup_steps + window_steps)
    samples = states[:, spinup_steps::every]
    if len(z) > 3:
        return np.concatenate([samples.mean(1), samples.std(1, ddof=1)])
    covariance = np.cov(samples)
    return np.concatenate([samples.mean(1), np.diag(covariance), covariance[np.triu_indices(3, 1)]])
