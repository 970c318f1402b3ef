"""What the data determine: the strongest correlations, and parameters that only act together."""

from typing import TYPE_CHECKING

import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

if TYPE_CHECKING:
    from torchrace.calibration.posterior.distribution import Posterior

MOST_COMPARED = 300  # unknowns; beyond it, those that the data narrow most
STRONG = 0.5


def _candidates(posterior: "Posterior") -> Tensor:
    narrowing = posterior.narrowings
    return narrowing.argsort(descending=True)[:MOST_COMPARED].sort().values


def strongest_correlations(posterior: "Posterior", count: int) -> list[tuple[int, int, float]]:
    """Pairs of unknowns with their correlation, the strongest first."""
    chosen = _candidates(posterior)
    first, second = torch.triu_indices(len(chosen), len(chosen), 1)
    values = posterior.correlations(chosen)[first, second]
    order = values.abs().argsort(descending=True)[:count]
    pairs = chosen[first[order]].tolist(), chosen[second[order]].tolist(), values[order].tolist()
    return [pair for pair in zip(*pairs, strict=True) if abs(pair[2]) >= STRONG]


def acting_together(posterior: "Posterior") -> list[list[int]]:
    """Groups of unknowns that each stay about as wide as the prior, though a blend is sharp."""
    chosen, linear, prior = _candidates(posterior), posterior.linear, posterior.prior.covariance
    if prior.root is not None:  # the prior ties its unknowns together by design
        return []
    narrowing = posterior.narrowings[chosen]
    weighted = (prior.colour(linear.axes) / prior.sd).nan_to_num(0.0)[
        :, chosen
    ] * linear.sharpness.sqrt()[:, None]
    alone = (1 + weighted.square().sum(0)).sqrt()  # the narrowing if all the others were known
    tied = (narrowing < 3) & (alone > 5 * narrowing)
    linked = (posterior.correlations(chosen).abs() > 0.05) & tied & tied[:, None]
    count, labels = connected_components(linked.numpy())
    groups = [chosen[torch.from_numpy(labels == label)].tolist() for label in range(count)]
    return [group for group in groups if len(group) > 1]
