"""Sample the posteriors of many cases at once, by importance sampling that adapts (Cappé 2004).

Each case's proposal is a mixture of Gaussians about its latest draws, so it can follow a curve.
All cases use the same quasi-random numbers, which keeps each result free of the others.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrace.cases.block import Block, Runs
from torchrace.methods import algebra

ROUNDS = (256, 256, 256, 1024)
"""Each round has so many runs of a case. All but the last only improve the proposal."""
RUNS, KEPT = sum(ROUNDS), 400
CENTRES, NARROWER = 26, 0.5
"""So many Gaussians lie at draws, and have this share of the posterior's width."""
WIDER = [1.0, 1.5, 1.5, 2.5, 2.5, 4.0]
"""Others lie at its mean, and have these multiples, so that they reach its tails."""
COMPONENTS = CENTRES + len(WIDER)
MOST_UNKNOWNS = 8
"""With more unknowns than this, so few Gaussians cover too little of a posterior."""
FEWEST_EFFECTIVE = 80
"""Fewer effective draws than this leave the end of an interval off by a third of an sd."""
TEMPERED_SHARE, POWERS = 0.1, (1.0, 0.5, 0.25, 0.1, 0.03, 0.01, 0.001)
"""While it adapts, weights are flattened by the first power that leaves this share effective."""
SAMPLED_NUMBERS = 2**22
"""Cases are sampled in groups whose last round has at most so many numbers."""


class Sample(NamedTuple):
    draws: Tensor  # [row, KEPT, unknown], equally weighted
    effective: Tensor  # [row]


def sampled(block: Block, mean: Tensor, root: Tensor, levels: Tensor | None) -> Runs[Sample]:
    """From each row's linear posterior, with its `[row, axis, unknown]` root."""
    size = max(1, SAMPLED_NUMBERS // (ROUNDS[-1] * max(block.rules.width, COMPONENTS)))
    found = []
    for first in range(0, len(block), size):
        rows = slice(first, first + size)
        noise = None if levels is None else levels[rows]
        found.append((yield from _sampled(block.select(rows), mean[rows], root[rows], noise)))
    return Sample(*map(torch.cat, zip(*found, strict=True)))


def _sampled(block: Block, mean: Tensor, root: Tensor, levels: Tensor | None) -> Runs[Sample]:
    unknowns = mean.shape[1]
    engine = torch.quasirandom.SobolEngine(unknowns, scramble=True, seed=block.rules.plan.seed)
    widths = mean.new_tensor([NARROWER] * CENTRES + WIDER)
    centres = mean[:, None] + _normal(engine, CENTRES).to(mean) @ root
    for count in ROUNDS:
        offsets = torch.cat([centres - mean[:, None], 0 * centres[:, : len(WIDER)]], 1)
        offsets = torch.linalg.solve_ex(root, offsets, left=False).result
        normal = _normal(engine, count).to(mean).view(COMPONENTS, -1, unknowns)
        standard = (offsets[:, :, None] + widths[:, None, None] * normal).flatten(1, 2)
        squares = torch.cdist(standard, offsets).square_().div_(-2 * widths**2)
        proposal = squares.sub_(unknowns * widths.log()).logsumexp(-1)
        points = mean[:, None] + standard @ root
        loss = _loss(block, (yield from block.misfits(points)), levels)
        logs = (-(loss + points.square().sum(-1)) / 2 - proposal).nan_to_num(-1e300, -1e300, -1e300)
        shares = _tempered(logs)
        centres, mean = _resampled(points, shares, CENTRES), (shares[:, None] @ points)[:, 0]
        gaps = (points - mean[:, None]) * shares.sqrt()[..., None]
        root = algebra.cholesky(gaps.mT @ gaps + root.mT @ root / count).mT
    shares = logs.softmax(1)
    effective = (1 / shares.square().sum(1)).where(logs.amax(1) > -1e300, 0)
    return Sample(_resampled(points, shares, KEPT), effective)


def _normal(engine: torch.quasirandom.SobolEngine, count: int) -> Tensor:
    found: Tensor = torch.special.ndtri(
        engine.draw(count, dtype=torch.float64).clamp(1e-9, 1 - 1e-9)
    )
    return found


def _loss(block: Block, misfits: Tensor, levels: Tensor | None) -> Tensor:
    """An estimated noise is integrated out, which leaves n log(Σ r²) for each of its groups."""
    errors, groups = block.errors, block.errors.stated.groups
    if groups is None or groups.floors is not None or not errors.gaussian:
        return errors.loss(misfits, levels)
    squares, counts = misfits.square(), (errors.seen @ groups.members.T)[:, None]
    estimated = torch.xlogy(counts, squares @ groups.members.T).sum(-1)
    return estimated + squares @ (1 - groups.members.sum(0))


def _tempered(logs: Tensor) -> Tensor:
    shares = (POWERS[-1] * logs).softmax(1)
    for power in POWERS[-2::-1]:
        sharper = (power * logs).softmax(1)
        enough = sharper.square().sum(1, True) * TEMPERED_SHARE * logs.shape[1] < 1
        shares = sharper.where(enough, shares)
    return shares


def _resampled(points: Tensor, shares: Tensor, count: int) -> Tensor:
    levels = (torch.arange(count).to(shares) + 0.5) / count
    chosen = torch.searchsorted(shares.cumsum(1), levels.expand(len(shares), -1).contiguous())
    return points.take_along_dim(chosen.clamp(max=points.shape[1] - 1)[..., None], 1)
