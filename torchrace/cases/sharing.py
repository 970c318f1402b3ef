"""Which of the prior's whitened coordinates the cases share, pool, or each have to themselves."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchrace.calibration.steps.tails import tail_draws
from torchrace.cases.data import Sharing
from torchrace.errors import InputError
from torchrace.problem.prior import PriorMap

TAIL_DRAWS = 48
"""So many draws stand for the directions of networks that are not searched. Each costs a run."""


def with_tails(prior: PriorMap) -> PriorMap:
    """Many cases determine more of a network than one does, so its tail is always fitted too."""
    if not len(draws := tail_draws(prior)[:TAIL_DRAWS]):
        return prior
    extended = prior.extended(draws / math.sqrt(len(draws)))
    start = None if prior.start is None else torch.cat([prior.start, 0 * draws[:, 0]])
    return replace(extended, start=start)


def loadings(prior: PriorMap, coordinates: Tensor) -> Tensor:
    """`[coordinate, n_u]`: how these whitened coordinates move the Gaussian ones."""
    return prior.colour(torch.eye(prior.rank).to(prior.mean)[coordinates.to(prior.mean.device)])


def sharing(prior: PriorMap, shared: Tensor, pooled: Tensor, noise: bool) -> Sharing:
    """From `[n_u]` masks of the unknowns. Those of a network are always shared."""
    listed = torch.zeros_like(shared).index_fill(0, torch.tensor(prior.listed).long(), True)
    moves = loadings(prior, torch.arange(prior.rank)) != 0
    common, drawn = ((moves & chosen).any(1) for chosen in (shared | ~listed, pooled))
    if (common & (moves & ~shared & listed).any(1)).any() or (moves[drawn].sum(1) > 1).any():
        raise InputError(
            "the prior correlates a shared or pooled parameter with one that is fitted otherwise; "
            "give it a prior of its own"
        )
    places = [chosen.nonzero()[:, 0] for chosen in (common, ~common, drawn[~common])]
    return Sharing(places[0], places[1], places[2], noise)
