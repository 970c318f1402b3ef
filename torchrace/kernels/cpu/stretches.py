"""Neighbouring elements of one member that can share a vector."""

from typing import NamedTuple

import numpy as np

from torchrace.kernels.graph.nodes import Ids


class Stretches(NamedTuple):
    """Equally long ones, along which each column's address moves alike: by one, or not at all."""

    starts: Ids  # [stretch]
    length: int
    steps: Ids  # [column]

    @property
    def elements(self) -> Ids:
        """`[stretch, length]`."""
        return self.starts[:, None] + np.arange(self.length)


def stretches(addresses: Ids, longest: int, overlap: bool) -> list[Stretches]:
    """Cover the elements of `[element, column]` addresses.

    With `overlap`, a short stretch that goes on from a whole one begins earlier, to be whole too.
    """
    steps = np.diff(addresses, axis=0)
    # This says whether an element is joined to the next.
    joined = ((steps == 0) | (steps == 1)).all(1)
    # Where the steps change, the element between them stays with the longer series of like steps.
    series = np.append(0, np.cumsum((steps[1:] != steps[:-1]).any(1)))[: len(steps)]
    size = np.bincount(series)[series]
    changes = np.flatnonzero(joined[:-1] & joined[1:] & (series[:-1] != series[1:]))
    joined[changes + (size[changes] >= size[changes + 1])] = False
    begins, places = np.append(True, ~joined), np.arange(len(addresses))
    starts = np.flatnonzero((places - np.maximum.accumulate(places * begins)) % longest == 0)
    lengths = np.diff(starts, append=len(addresses))
    if overlap:
        rest = ~begins[starts]
        starts, lengths = starts - rest * (longest - lengths), np.where(rest, longest, lengths)
    moves = addresses[starts + (lengths > 1)] - addresses[starts]
    kinds, kind = np.unique(np.column_stack([lengths, moves]), axis=0, return_inverse=True)
    return [
        Stretches(starts[kind.ravel() == index], int(row[0]), row[1:])
        for index, row in enumerate(kinds)
    ]
