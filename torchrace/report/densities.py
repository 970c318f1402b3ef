"""Smooth curves of one parameter's prior and posterior. Each has a peak of about one."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]

SCORES = np.linspace(-4.5, 4.5, 451)
"""The prior's curve passes through its values at these standard scores."""
BULK, FAINT = 2.5, 0.02
"""Its peak is sought within the first score. Its tails end below the second share of the peak."""
POINTS = 300
SMOOTHING = 1.5
"""With the 1.06 of Silverman's rule, a flat density would still look wavy."""
GAUSSIAN_QUARTER = 0.637
"""The shortest interval that holds a quarter of a Gaussian is so many standard deviations long."""


class Curve(NamedTuple):
    places: Values
    heights: Values


def of_prior(values: Values, beside: Curve) -> Curve:
    """The exact density, from the values at the `SCORES`. It reaches as far as the other curve."""
    from scipy.special import ndtr

    places = (values[1:] + values[:-1]) / 2
    heights = np.diff(ndtr(SCORES)) / np.abs(np.diff(values)).clip(1e-300)
    heights = heights / heights[np.abs(SCORES[1:]) < BULK].max()
    shown = (heights > FAINT) | ((beside.places[0] < places) & (places < beside.places[-1]))
    span = slice(shown.argmax(), len(shown) - shown[::-1].argmax())
    return Curve(places[span], heights[span].clip(max=1))


def of_draws(draws: Values) -> Curve:
    """A kernel estimate, reflected at the ends so that a bound stays sharp.

    Its width follows Silverman's rule, for the narrowest peak if there are several. Draws that
    repeat count once.
    """
    from scipy.ndimage import gaussian_filter1d

    ordered, bins, quarter = np.sort(draws), edges(draws, POINTS), max(1, len(draws) // 4)
    scale = min(draws.std(), (ordered[quarter:] - ordered[:-quarter]).min() / GAUSSIAN_QUARTER)
    width = SMOOTHING * scale * len(np.unique(draws)) ** -0.2 / (bins[1] - bins[0])
    heights = gaussian_filter1d(np.histogram(draws, bins)[0].astype(float), max(1, width))
    return Curve((bins[1:] + bins[:-1]) / 2, heights / heights.max())


def edges(draws: Values, bins: int) -> Values:
    low, high = np.quantile(draws, (0.001, 0.999))
    return np.linspace(low, max(high, low + 1e-12 * (abs(low) or 1)), bins + 1)
