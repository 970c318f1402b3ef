"""A Gaussian prior, and the map from its coordinates to physical values."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Self

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.models.layout import Layout
from torchrace.problem.blocks import Block
from torchrace.problem.bounds import Bounds
from torchrace.problem.fields.field import Field
from torchrace.problem.networks.prior import NetworkPrior

TAIL = 3.0
"""A run beyond a bound is as improbable as one that lies so many sds out."""
ON_BOUND = 1e-4
"""A run on a bound is taken to lie this share of the range within it."""
OFF_SPAN = 1e-5
"""The directions give a run's weights if they miss none by this share, as float32 might."""


@dataclass(frozen=True)
class PriorMap:
    mean: Tensor  # [n_u], in Gaussian coordinates
    blocks: list[Block]  # Their whitened coordinates follow each other.
    layout: Layout
    bounds: Bounds | None = None
    start: Tensor | None = None  # [rank], whitened: where a search begins, unless at the mean
    # [direction, n_u]; these last whitened coordinates stand in for the blocks' tails.
    joined: Tensor | None = None

    @cached_property
    def coordinates(self) -> list[slice]:
        """Each block's places among the whitened coordinates."""
        ends = accumulate((block.rank for block in self.blocks), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    @property
    def parts(self) -> list[tuple[Block, slice]]:
        return list(zip(self.blocks, self.coordinates, strict=True))

    @property
    def rank(self) -> int:
        """The number of whitened coordinates."""
        return self.coordinates[-1].stop + (0 if self.joined is None else len(self.joined))

    @cached_property
    def sd(self) -> Tensor:
        """`[n_u]` in Gaussian coordinates, without the tails; zero for a fixed parameter."""
        sd = torch.zeros_like(self.mean)
        for block in self.blocks:
            sd[block.entries] = block.covariance.sd
        return sd if self.joined is None else sd.hypot(self.joined.norm(dim=0))

    @property
    def independent(self) -> bool:
        """Whether each whitened coordinate moves one unknown alone."""
        return all(block.independent for block in self.blocks)

    @property
    def has_functions(self) -> bool:
        """Whether a block is a network. Data leave most directions of one wide open."""
        return bool(self.networks)

    @property
    def fields(self) -> dict[str, Field]:
        """Its maps, for the code that fits them and shows them."""
        return {block.name: block for block in self.blocks if isinstance(block, Field)}

    @cached_property
    def by_entry(self) -> Self:
        """With each map's standardised cells as its coordinates, which are not independent."""
        blocks = [block.by_entry() for block in self.blocks]
        return replace(self, blocks=blocks, start=None) if self.fields else self

    def correlated(self, values: Tensor) -> Tensor:
        """`[row, coordinate]` values of `by_entry` times their covariance, in place."""
        for block, span in zip(self.blocks, self.by_entry.coordinates, strict=True):
            values[:, span] = block.correlated(values[:, span])
        return values

    @property
    def realisations(self) -> list[Tensor]:
        return [each.realisations for each in self.fields.values() if each.realisations is not None]

    def standardised_realisations(self) -> Iterator[tuple[slice, Tensor]]:
        """Each map's places among the coordinates of `by_entry`, and its `[count, cell]` values."""
        for block, span in zip(self.blocks, self.by_entry.coordinates, strict=True):
            if isinstance(block, Field) and block.realisations is not None:
                yield span, (block.realisations - self.mean[block.entries]) / block.scales

    @property
    def networks(self) -> dict[str, NetworkPrior]:
        """For the code that hands modules to and from the user."""
        return {block.name: block for block in self.blocks if isinstance(block, NetworkPrior)}

    @cached_property
    def listed(self) -> list[int]:
        """The unknowns that are worth showing singly: all but those of blocks with a name."""
        shown = torch.ones_like(self.mean, dtype=torch.bool)
        for block in self.blocks:
            shown[block.entries] = not block.name
        return shown.nonzero()[:, 0].tolist()

    @property
    def origin(self) -> Tensor:
        """`[n_u]` in Gaussian coordinates: where a search begins."""
        return self.mean if self.start is None else self.from_white(self.start)

    def labels(self) -> list[str]:
        """One for each unknown; that of a block with a name goes by that name."""
        labels = self.layout.labels()
        for block in self.blocks:
            for index in block.entries.tolist() if block.name else ():
                labels[index] = block.name
        return labels

    @property
    def tail_size(self) -> int:
        """So many whitened coordinates are not searched."""
        return sum(block.tail_size for block in self.blocks) if self.joined is None else 0

    def with_tails(self, u: Tensor, white: Tensor) -> Tensor:
        """To each of the `[count, n_u]` values, the change for `[count, tail_size]` coordinates."""
        if not self.tail_size:
            return u
        sizes = [block.tail_size for block in self.blocks]
        for block, part in zip(self.blocks, white.split(sizes, 1), strict=True):
            u = block.with_tail(u, part)
        return u

    def extended(self, rows: Tensor | None) -> Self:
        """With these rows `joined`, if there are any."""
        return self if rows is None or not len(rows) else replace(self, joined=rows, start=None)

    def colour(self, white: Tensor) -> Tensor:
        """`[..., rank]` whitened coordinates -> `[..., n_u]` departures from the mean."""
        if self.joined is None:
            return self._colour_blocks(white)
        searched, joined = white.tensor_split([self.coordinates[-1].stop], -1)
        return self._colour_blocks(searched) + joined @ self.joined

    def whiten(self, departures: Tensor) -> Tensor:
        """The inverse of `colour`."""
        if self.joined is None:
            return self._whiten_blocks(departures)
        along = self._unsearched(departures) @ torch.linalg.pinv(self._unsearched(self.joined))
        return torch.cat([self._whiten_blocks(departures - along @ self.joined), along], -1)

    def _colour_blocks(self, white: Tensor) -> Tensor:
        if self._is_plain:
            return self.blocks[0].colour(white)
        departures = white.new_zeros(*white.shape[:-1], len(self.mean))
        for block, span in self.parts:
            departures = departures.index_add(-1, block.entries, block.colour(white[..., span]))
        return departures

    def _whiten_blocks(self, departures: Tensor) -> Tensor:
        if self._is_plain:
            return self.blocks[0].whiten(departures)
        return torch.cat([b.whiten(departures[..., b.entries]) for b in self.blocks], -1)

    @property
    def _is_plain(self) -> bool:
        """Whether one block has all the unknowns, in their order."""
        return len(self.blocks) == 1 and not self.blocks[0].name

    def _unsearched(self, departures: Tensor) -> Tensor:
        return departures - self._colour_blocks(self._whiten_blocks(departures))

    def from_white(self, white: Tensor) -> Tensor:
        """`[..., rank]` whitened coordinates -> `[..., n_u]` Gaussian coordinates."""
        return self.mean + self.colour(white)

    def to_white(self, u: Tensor) -> Tensor:
        return self.whiten(u - self.mean)

    def to_physical(self, u: Tensor) -> Tensor:
        """`[..., n_u]` Gaussian coordinates -> the values that the model sees."""
        for block in self.blocks:
            u = block.completed(u)
        return self.bounds.to_physical(u) if self.bounds else u

    def to_gaussian(self, values: Tensor) -> Tensor:
        return self.bounds.to_gaussian(values) if self.bounds else values

    def whitened(self, values: Tensor) -> Tensor:
        """`[run, n_u]` physical values -> `[run, rank]`; NaN for a run that the prior cannot give.

        A value that rounding or a design has put on a bound counts as just within it.
        """
        inside, within = values, torch.ones_like(values, dtype=torch.bool)
        if bounds := self.bounds:
            lower, upper = bounds.lower, bounds.upper
            within = (values >= lower) & (values <= upper)
            margin = (ON_BOUND * (upper - lower)).nan_to_num(0.0, 0.0)
            low, high = (lower + margin).nextafter(upper), (upper - margin).nextafter(lower)
            inside = values.where((values > lower) & (values < upper), values.clamp(low, high))
        fixed = torch.isclose(values, self.to_physical(self.mean)) | (self.sd > 0)
        white = self.to_white(self.to_gaussian(inside))
        if (
            self.has_functions
        ):  # Their weights may have moved along directions that this prior lacks.
            gaps = (self.to_physical(self.from_white(white)) - inside).abs()
            fixed = gaps <= OFF_SPAN * (self.sd + inside.abs())
        return white.where((within & fixed).all(1, keepdim=True), torch.nan)

    def nearest(self, values: Tensor) -> Tensor:
        """As `whitened`, of the closest values that the prior can give."""
        values = values.clamp(self.bounds.lower, self.bounds.upper) if self.bounds else values
        if self.bounds:  # Beside a single bound, the very next number would lie far in the tail.
            ends = [self.to_physical(self.mean + side * TAIL * self.sd) for side in (-1, 1)]
            on_bound = (values == self.bounds.lower) | (values == self.bounds.upper)
            values = values.clamp(*ends).where(on_bound, values)
        return self.whitened(values.where(self.sd > 0, self.to_physical(self.mean)))

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """`[count, n_u]` draws in Gaussian coordinates."""
        return self.from_white(seeds.normal((count, self.rank), generator, self.mean.device))
