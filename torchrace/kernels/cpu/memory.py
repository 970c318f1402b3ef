"""Where each scalar of a block lies: in a row of `%memory`, or among the `%constants`."""

import numpy as np

from torchrace.kernels.cpu.assembly import Function
from torchrace.kernels.graph.nodes import Graph, Ids, Level


class Memory:
    def __init__(self, graph: Graph) -> None:
        self.graph, self.size = graph, 0
        self.rows = np.full(graph.size, -1)  # This has each scalar's row.
        tables, first = [np.zeros(1)], 1
        for node in graph.nodes:
            if node is graph.table:
                self.rows[node.ids] = 0
            elif node.values is not None:
                self.rows[node.ids] = first + np.arange(node.size)
                tables.append(node.values)
                first += node.size
        self.constants = np.concatenate(tables)
        # Each entry has the scalars, and the first row of their copy.
        self._copies: dict[bytes, tuple[Ids, int]] = {}

    def reserve(self, count: int) -> int:
        self.size += count
        return self.size - count

    def place(self, ids: Ids) -> int:
        first = self.reserve(len(ids))
        self.rows[ids] = first + np.arange(len(ids))
        return first

    def is_shared(self, ids: Ids) -> bool:
        """Whether these scalars of one node are among the constants."""
        return self.graph.owner(ids.flat[0]).op == "constant"

    def is_fixed(self, ids: Ids) -> bool:
        """Whether they stay the same through a run, so that a copy in another order will do."""
        return self.graph.owner(ids.flat[0]).level < Level.CLOCK

    def copy(self, ids: Ids) -> Ids:
        """The rows, of the same shape, at which these fixed scalars lie one after the other."""
        if (key := ids.tobytes()) not in self._copies:
            self._copies[key] = ids.ravel(), self.reserve(ids.size)
        return self._copies[key][1] + np.arange(ids.size).reshape(ids.shape)

    def make_copies(self, code: Function) -> None:
        for ids, first in self._copies.values():
            shared = self.is_shared(ids)
            with code.loop(len(ids)) as i:
                value = code.read(code.address(shared, (i, self.rows[ids])), True, shared)
                code.store(value, code.row("%memory", first, (i, 1)))
