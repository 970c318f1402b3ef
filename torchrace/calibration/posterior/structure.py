"""Estimated noise that persists from one observation to the next, or grows with the signal.

A group's errors are eᵢ = σ sᵢ zᵢ, where z is an AR(1) series and sᵢ = (c + signalᵢ)^γ. Both parts
are fitted to the residuals by restricted maximum likelihood (Patterson and Thompson 1971), and
each is kept only if the residuals ask for it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

FEWEST_SPARE = 20  # observations beyond the unknowns; fewer cannot show either part
FEWEST_TO_WIDEN = 40  # with fewer, a correlation is known to ±0.3, and the width to a factor of two
INTERLEAVED = 3  # series that may alternate in a flat list of observations
# Twice the log of the likelihood ratio. Independent errors pass each about once in twenty.
PERSISTS, PERSISTS_AT_A_LAG, GROWS = 2.7, 6.0, 4.0
HINT, RANK_HINT = 1.0, 2.0  # standard errors of a correlation, below which nothing is fitted
MOST_CORRELATION, MOST_POWER = 0.995, 1.5
FLOORS = (0.003, 0.03, 0.3)  # c, as shares of the signal's range
LARGEST_QR = 1e9  # operations; with so many observations the fit's own share no longer matters


@dataclass(frozen=True)
class Series:
    """One group's present observations."""

    residuals: Array  # [n]
    fitted: Array  # [n, q], orthonormal: the directions that the fit has taken out of them
    signal: Array  # [n], the size of the model's outputs
    places: NDArray[np.int64]  # [n], among all of the group's observations


@dataclass(frozen=True)
class Structure:
    series: Series
    correlation: float = 0.0
    lag: int = 1
    power: float = 0.0
    floor: float = 1.0

    @classmethod
    def found(cls, series: Series, strides: Sequence[int]) -> Self | None:
        """None for independent errors of one size. `strides` are those of the group's axes."""
        if (
            len(series.residuals) - series.fitted.shape[1] < FEWEST_SPARE
            or not series.residuals.any()
        ):
            return None
        # Persistence comes first and last: it mimics growth, and growth hides it.
        found = cls(series)._persisting(strides)
        if (growing := found._growing()).power:
            found = replace(growing, correlation=0.0)._persisting(strides)
        return found if found.correlation or found.power else None

    @cached_property
    def sizes(self) -> Array:
        """s, `[n]`, with a mean square of one."""
        signal = self.series.signal
        sizes = (self.floor + (signal - signal.min()) / (np.ptp(signal) or 1)) ** self.power
        return np.asarray(sizes / np.sqrt(np.mean(sizes**2)))

    @cached_property
    def _chain(self) -> tuple[NDArray[np.int64], Array]:
        """The order in which the series run, and each value's correlation φ with the one before."""
        steps, series = np.divmod(self.series.places, self.lag)
        order = np.argsort(series, kind="stable")
        linked = np.diff(series[order], prepend=-1) == 0
        return order, linked * self.correlation ** np.diff(steps[order], prepend=-1).clip(1)

    def _whitened(self, values: Array) -> Array:
        """W e, `[n, k]`: (zᵢ - φᵢ zᵢ₋₁) / √(1 - φᵢ²), for z = e / s."""
        order, phi = self._chain
        z = (values / self.sizes[:, None])[order]
        return np.asarray((z - phi[:, None] * np.roll(z, 1, 0)) / np.sqrt(1 - phi**2)[:, None])

    @cached_property
    def _regression(self) -> tuple[Array, float]:
        """The `[n]` innovations of the generalised least-squares fit, and log det(XᵀX) there."""
        X, e = self.series.fitted, self._whitened(self.series.residuals[:, None])[:, 0]
        if X.size * X.shape[1] > LARGEST_QR:
            return e, 0.0
        Q, R = np.linalg.qr(self._whitened(X))
        return e - Q @ (Q.T @ e), 2 * float(np.log(np.abs(R.diagonal())).sum())

    @property
    def innovations(self) -> Array:
        return self._regression[0]

    @property
    def spare(self) -> int:
        return int(len(self.series.fitted) - self.series.fitted.shape[1])

    @property
    def measured(self) -> bool:
        """Whether the series is long enough to say how much wider the error bars should be."""
        return self.spare >= FEWEST_TO_WIDEN or not self.correlation

    @property
    def variance(self) -> float:
        """σ²."""
        return float(self.innovations @ self.innovations) / self.spare

    @cached_property
    def deviance(self) -> float:
        """Minus twice the restricted log-likelihood, but for a constant."""
        volume = np.log1p(-(self._chain[1] ** 2)).sum() + 2 * np.log(self.sizes).sum()
        return float(self.spare * math.log(self.variance + 1e-300) + volume + self._regression[1])

    def _persisting(self, strides: Sequence[int]) -> Self:
        z = np.zeros(self.series.places[-1] + 1)
        z[self.series.places] = self.series.residuals / self.sizes
        lags = [lag for lag in {*range(1, INTERLEAVED + 1), *strides} if lag < len(z) / 2]
        # The fit itself makes neighbouring residuals less alike.
        hint = (HINT * math.sqrt(len(z)) - self.series.fitted.shape[1]) * (z @ z) / len(z)
        best, lead = self, 0.0
        for lag in (lag for lag in lags if z[lag:] @ z[:-lag] > hint):
            found = replace(self, lag=lag)._best("correlation", MOST_CORRELATION)
            gain = self.deviance - found.deviance - (PERSISTS if lag == 1 else PERSISTS_AT_A_LAG)
            best, lead = (found, gain) if gain > lead else (best, lead)
        return best

    def _growing(self) -> Self:
        """Ranks decide whether to look, so that one stray value cannot pass for growth."""
        signal = self.series.signal
        if not np.ptp(signal):
            return self
        ranks = [v.argsort().argsort() for v in (np.abs(self.innovations), signal[self._chain[0]])]
        if not np.asarray(np.corrcoef(ranks))[0, 1] * math.sqrt(len(signal)) > RANK_HINT:
            return self
        floors = [*FLOORS, max(FLOORS[0], float(signal.min() / np.ptp(signal)))]
        each = (replace(self, floor=floor)._best("power", MOST_POWER) for floor in floors)
        best = min(each, key=lambda found: found.deviance)
        return best if self.deviance - best.deviance > GROWS else self

    def _best(self, field: str, most: float) -> Self:
        from scipy.optimize import minimize_scalar

        def at(value: Any) -> Any:
            return replace(self, **{field: value})

        options = {"xatol": 2e-3}
        least = minimize_scalar(lambda x: at(x).deviance, bounds=(0, most), options=options)
        return cast(Self, at(float(least.x)))

    def coloured(self, responses: Array) -> Array:
        """F = σ W⁻ᵀ R, `[n, k]`, so that Fᵀ F = Rᵀ Σ R for the errors' covariance Σ."""
        from scipy.linalg import solve_banded

        order, phi = self._chain
        bands = np.stack([-phi, np.ones_like(phi)]) / np.sqrt(1 - phi**2)
        given = (responses * self.sizes[:, None])[order]
        return np.asarray(math.sqrt(self.variance) * solve_banded((0, 1), bands, given))

    @property
    def freedom(self) -> float:
        """Of the χ² that scatters as a parameter's estimated variance does (Satterthwaite 1946)."""
        by_correlation = (
            2 * (1 + self.correlation) / (1 - self.correlation) * bool(self.correlation)
        )
        by_power = 0.0
        if self.power:  # the variance at the observations that matter most is an extrapolation
            logs, influence = np.log(self.sizes), (self.series.fitted**2).sum(1) * self.sizes**2
            by_power = (
                float((logs - logs.mean()) @ influence / (influence.sum() or 1)) ** 2 / logs.var()
            )
        return self.spare / (1 + by_correlation + by_power)

    def __str__(self) -> str:
        apart = "from one observation to the next" if self.lag == 1 else f"over {self.lag} places"
        persists = f"persist {apart} (correlation {self.correlation:.2f})"
        grows = f"grow with the signal ({self.sizes.max() / self.sizes.min():.3g} times)"
        return " and ".join([persists] * bool(self.correlation) + [grows] * bool(self.power))
