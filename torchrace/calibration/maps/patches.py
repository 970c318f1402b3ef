"""Means of the maps over patches of doubling size, of which each observation sees those near it.

So its sensitivity may have fine detail close by, and is smooth far away. A few hundred runs can
determine that, where they could not determine a value for every cell.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchrace.methods import algebra
from torchrace.problem.fields.field import Field
from torchrace.problem.prior import PriorMap

NEAREST = {1: 7, 2: 25, 3: 48}
"""By the number of dimensions, an observation sees so many patches of each size."""
MOST_DISTANT = 4096
"""All observations also see the whole of the finest level that has at most so many patches."""
MOST_SINGLE = 40
"""So many plain parameters are each weighed by themselves. More are seen as distant patches are."""
NUMBERS_AT_ONCE = 2**23


@dataclass(frozen=True)
class Level:
    owners: Tensor  # [cell]; each lies in this patch.
    counts: Tensor  # [patch]
    centres: Tensor  # [patch, axis], in lengths

    def rows(self, patches: Tensor, first: int, unknowns: int) -> Any:
        """The sparse `[patch, unknown]` matrix of these means, for cells from the `first` on."""
        from scipy import sparse

        cells = first + torch.arange(len(self.owners))
        entries = 1 / self.counts[self.owners].numpy(), (self.owners.numpy(), cells.numpy())
        return sparse.csr_array(entries, (len(self.counts), unknowns))[patches.numpy()]


def _levels(field: Field) -> list[Level]:
    """From single cells up to patches so large that an observation sees them all."""
    from scipy.spatial import KDTree  # This import is slow.

    points, count = field.positions / field.lengths, len(field.positions)
    found = [Level(torch.arange(count), torch.ones(count).double(), points)]
    gaps = KDTree(points).query(points[:: 1 + count // 1000], 2)[0][:, 1]
    side = float(torch.from_numpy(gaps[gaps > 0]).median().nan_to_num(1.0)) if count > 1 else 1.0
    corner = points.amin(0) - side / 2
    while len(found[-1].counts) > NEAREST[points.shape[1]]:
        side *= 2
        boxes = ((points - corner) / side).long()
        numbers = boxes @ (boxes.amax(0) + 1).cumprod(0).roll(1).index_fill(0, torch.tensor(0), 1)
        _, owners, counts = numbers.unique(return_inverse=True, return_counts=True)
        sums = points.new_zeros(len(counts), points.shape[1]).index_add_(0, owners, points)
        if len(counts) < len(found[-1].counts) / 1.5:
            found.append(Level(owners, counts.double(), sums / counts[:, None]))
    return found


@dataclass(frozen=True)
class Patches:
    """A feature is the mean over a patch that some observation sees, or a plain parameter."""

    matrix: Any  # The sparse `[feature, unknown]` weights
    seen: Tensor  # [data, near]: the features that each observation has a weight of its own for
    shares: Tensor  # [data, near]; the prior variance of a weight is so much of its kind's.
    kinds: Tensor  # [near, kind]: one for its level, or for its plain parameter
    distant: Tensor  # All observations see these features alike.

    @classmethod
    def of(cls, prior: PriorMap, places: Tensor) -> Self:
        """For a prior `by_entry`. The observations lie at these `[field, data, 3]` places."""
        from scipy import sparse
        from scipy.spatial import KDTree

        data, spans = places.shape[1], {block.name: span for block, span in prior.parts}
        none, plain = torch.zeros(data, 0), torch.ones(prior.rank, dtype=torch.bool)
        rows, seen, shares, distant, first = [], [none.long()], [none.double()], [none[0].long()], 0
        for field, within in zip(prior.fields.values(), places, strict=True):
            span, within = spans[field.name], within[:, : len(field.lengths)] / field.lengths
            plain[span], levels = False, _levels(field)
            whole = next(level for level in levels if len(level.counts) <= MOST_DISTANT)
            for level in levels:
                count = min(len(level.counts), NEAREST[level.centres.shape[1]])
                query = KDTree(level.centres).query(within, [*range(1, count + 1)])
                distances, near = map(torch.from_numpy, query)
                everything = torch.arange(len(level.counts) * (level is whole))
                patches, numbers = torch.cat([near.flatten(), everything]).unique(
                    return_inverse=True
                )
                # The weights fade toward the rim, where the next level takes over.
                rim = distances[:, -1:] if count < len(level.counts) else math.inf
                shares.append((-2 * (distances / rim).nan_to_num(0.0).square()).exp())
                seen.append(first + numbers[: near.numel()].view(near.shape))
                distant.append(first + numbers[near.numel() :])
                rows.append(level.rows(patches, span.start, prior.rank))
                first += len(patches)
        rows.append(sparse.eye_array(prior.rank, format="csr")[plain.numpy()])
        if len(others := first + torch.arange(int(plain.sum()))) > MOST_SINGLE:
            distant.append(others)
        else:
            seen += [each.expand(data, 1) for each in others]
            shares += [torch.ones(data, 1).double() for _ in others]
        kinds = torch.block_diag(*(each.new_ones(each.shape[1], 1) for each in shares))[:, 1:]
        joined = torch.cat(seen, 1), torch.cat(shares, 1), kinds, torch.cat(distant)
        return cls(sparse.vstack(rows, "csr"), *joined)

    @property
    def rows_at_once(self) -> int:
        """So many points are worked on together, to bound the memory."""
        return int(1 + NUMBERS_AT_ONCE // self.matrix.shape[1])

    def features(self, points: Tensor) -> Tensor:
        """`[run, unknown]` -> `[run, feature]`."""
        parts = (self.matrix @ part.T.double().numpy() for part in points.split(self.rows_at_once))
        return torch.cat([torch.from_numpy(part).T for part in parts])

    def spread(self, weights: Tensor) -> Tensor:
        """The transpose of that: `[row, feature]` -> `[row, unknown]`."""
        return torch.from_numpy(self.matrix.T @ weights.T.numpy()).T


def places_of(prior: PriorMap, positions: Tensor, points: Tensor, misfits: Tensor) -> Tensor:
    """`[field, data, 3]`: the `[data, 3]` positions, where they have as many axes as the map.

    Any other observation is placed at the cell that its `[run, data]` misfit follows most closely.
    """
    found, ran = [], algebra.finite_rows(misfits)
    for field, span in prior.parts:
        if not isinstance(field, Field):
            continue
        places, axes = positions.clone(), len(field.lengths)
        if len(unplaced := (positions.isfinite().sum(1) != axes).nonzero()[:, 0]):
            cells, changes = (each - each.mean(0) for each in (points[ran, span], misfits[ran]))
            cells /= cells.norm(dim=0).clamp_min(1e-300)
            for some in unplaced.split(1 + NUMBERS_AT_ONCE // cells.shape[1]):
                places[some, :axes] = field.positions[(changes[:, some].T @ cells).abs_().argmax(1)]
        found.append(places)
    return torch.stack(found) if found else positions[None][:0]
