"""The correlation that a user's realisations have, as one of Matérn's."""

import math

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.methods.correlations import matern

ANCHORS, PARTNERS = 400, 40
"""So many cells are each paired with so many others, both near and far."""
SMOOTHNESSES = (0.5, 1.5, 2.5, math.inf)


def fitted_correlation(positions: Tensor, maps: Tensor) -> tuple[Tensor, float]:
    """The `[axis]` lengths and the smoothness, that best fit these `[count, cell]` maps."""
    from scipy.optimize import least_squares  # These imports are slow.
    from scipy.spatial import KDTree

    varying, generator = maps.std(0) > 0, seeds.generator("variogram")
    positions, maps = positions[varying], maps[:, varying]
    extent = (positions.amax(0) - positions.amin(0)).clamp_min(1e-300)
    first = torch.randint(len(positions), (ANCHORS,), generator=generator).repeat(PARTNERS)
    shares = len(positions) ** -torch.rand(len(first), 1, generator=generator, dtype=torch.float64)
    offsets = (
        seeds.normal((len(first), len(extent)), generator, maps.device)
        * shares ** (1 / len(extent))
        / 2
    )
    scaled = positions / extent
    second = torch.from_numpy(KDTree(scaled).query(scaled[first] + offsets)[1])
    anomalies = maps - maps.mean(0)
    seen = torch.cosine_similarity(anomalies[:, first], anomalies[:, second], 0)
    lags, fits = scaled[first] - scaled[second], []
    for smoothness in SMOOTHNESSES:

        def gaps(logs: Tensor, smoothness: float = smoothness) -> Tensor:
            return matern((lags / torch.as_tensor(logs).exp()).norm(dim=1), smoothness) - seen

        found = least_squares(
            lambda logs: gaps(logs).numpy(), [-2.0] * len(extent), bounds=(-15, 4)
        )
        fits.append((found.cost, smoothness, found.x.tolist()))
    _, smoothness, logs = min(fits)
    return extent.where(extent > 1e-300, 1) * extent.new_tensor(logs).exp(), smoothness
