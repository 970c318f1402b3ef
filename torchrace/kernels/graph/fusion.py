"""Which values are kept in memory, and which loops compute them.

A node is computed where it is used, unless that would compute many of its scalars twice.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torchrace.kernels.graph.nodes import Graph, Ids, Level, Node

MOST_USES = 16
"""A node that one loop's body uses in more places than this is stored, to keep the code short."""
DEEPEST = 200
"""A longer chain of operations is cut by a store, since the code is written recursively."""
LONGEST_PERIOD = 64
REPEATED = 1.1
"""Computing this many times a node's scalars, as for a halo, costs less than storing them."""
MOST_SPELLED = 96
"""Once one pass would spell out more elements than this, its addresses come from tables."""
_STORED = ("input", "constant", "product", "gather")


@dataclass(eq=False)
class Pass:
    """Scalars that are computed together, and where each goes: into a node, or an output."""

    node: Node | None
    stored: set[Node]  # This evaluation keeps these nodes in memory.
    # The columns are equally long, and each is of one node.
    columns: list[tuple[Ids, Ids]] = field(default_factory=list)


def passes(graph: Graph, outputs: Ids) -> list[Pass]:
    """In order, for one evaluation of `outputs`."""
    found: list[Pass] = []
    stored: set[Node] = set()
    uses: dict[Node, dict[tuple[Pass | None, bytes], tuple[Ids, int]]] = {}

    def use(ids: Ids, place: Pass | None, depth: int) -> None:
        uses.setdefault(graph.owner(ids.flat[0]), {})[place, ids.tobytes()] = ids, depth

    def begin(node: Node | None, ids: Ids, places: Ids) -> None:
        by_size: dict[int, Pass] = {}
        for piece in graph.pieces(ids):
            alike = by_size.setdefault(len(piece), Pass(node, stored))
            alike.columns.append((ids[piece], places[piece]))
            use(ids[piece], alike, 0)
        found.extend(by_size.values())

    begin(None, outputs, np.arange(len(outputs)))
    for node in reversed(graph.nodes):
        if node not in uses or node.op in ("input", "constant"):
            continue
        if node.op in _STORED or _is_shared(node, uses[node]):
            stored.add(node)
            if node.op == "product":
                found.append(Pass(node, stored))
                for ids in node.operands:
                    use(ids, None, 0)
                continue
            if node.op == "gather":
                begin(node, node.operands[0], node.ids)
                continue
            found.append(Pass(node, stored, [(node.ids, node.ids)]))
            uses[node] = {(found[-1], b""): (node.ids, 0)}
        for (place, _), (ids, depth) in uses[node].items():
            for index, operand in enumerate(node.operands):
                table = node.op == "lookup" and not index
                use(operand[ids - node.first], None if table else place, depth + 1)
    return found[::-1]


def _is_shared(node: Node, uses: dict[tuple[Pass | None, bytes], tuple[Ids, int]]) -> bool:
    places = {place for place, _ in uses}
    if (
        None in places
        or len(uses) > MOST_USES
        or max(depth for _, depth in uses.values()) > DEEPEST
    ):
        return True
    if node.level < Level.CLOCK and not all(is_preparation(place) for place in places):
        return True
    counts = np.bincount(np.concatenate([ids for ids, _ in uses.values()]) - node.first)
    return bool(counts.sum() > REPEATED * np.count_nonzero(counts))


def is_preparation(place: Pass | None) -> bool:
    """Whether a pass depends on the parameters alone, and so runs before the time loop."""
    return place is not None and place.node is not None and place.node.level < Level.CLOCK


class Run(NamedTuple):
    """`repeats` times `period` elements from `start` on."""

    start: int
    period: int
    repeats: int


def runs(addresses: Ids, shortest: int) -> list[Run]:
    """Cover `[element, address]` with loops whose bodies have at least `shortest` elements.

    Where that keeps the code short, all addresses move evenly within each loop.
    """
    found, spelled = [], 0
    for run in _even_runs(addresses, shortest):
        if (spelled := spelled + run.period) > MOST_SPELLED:
            repeats, rest = divmod(len(addresses), shortest)
            return [Run(0, shortest, repeats)] + (
                [Run(repeats * shortest, rest, 1)] if rest else []
            )
        found.append(run)
    return found


def _even_runs(addresses: Ids, shortest: int) -> Iterator[Run]:
    addresses = _distinct(addresses)
    count, start, pending = len(addresses), 0, 0
    reach = {
        period: _reach(addresses, period)
        for period in range(1, min(LONGEST_PERIOD, count // 3) + 1)
    }
    while start < count and start - pending <= MOST_SPELLED:
        # A longer period has to cover clearly more, since its code is longer.
        period = max(
            reach,
            key=lambda p: reach[p][start] - 3 * p if start < len(reach[p]) else -count,
            default=0,
        )
        covered = int(reach[period][start]) if period and start < len(reach[period]) else 0
        body = period * -(-shortest // period) if period else 1
        if covered < 3 * body:
            start += 1
            continue
        if pending < start:
            yield Run(pending, start - pending, 1)
        yield Run(start, body, covered // body)
        start = pending = start + covered // body * body
    if pending < count:
        yield Run(pending, count - pending, 1)


def _distinct(addresses: Ids) -> Ids:
    """One of each kind of column, where those of a kind move alike."""
    columns = {(column - column[0]).tobytes(): column for column in addresses.T}
    return np.stack(list(columns.values()), 1)


def _reach(addresses: Ids, period: int) -> Ids:
    """For each start, how many elements follow in which addresses move alike every `period`."""
    steps = addresses[period:] - addresses[:-period]
    breaks = np.append(np.flatnonzero((steps[1:] != steps[:-1]).any(1)) + 1, len(steps))
    starts = np.arange(len(steps))
    reach: Ids = breaks[np.searchsorted(breaks, starts, "right")] - starts + period
    return reach
