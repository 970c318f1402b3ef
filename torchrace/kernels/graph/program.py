"""All that a kernel computes, traced once: the slope, and the terms of the running moments."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from torch import Tensor

from torchrace.kernels.graph.nodes import Graph, Ids, Level, Wires
from torchrace.kernels.graph.tangents import tangents
from torchrace.kernels.graph.tracing import trace


@dataclass(frozen=True, eq=False)
class Program:
    """Its arrays have a row of values and, with tangents, a second row of those."""

    graph: Graph
    parameters: Ids  # [part, p]
    state: Ids  # [part, n]
    clock: Ids  # [3]
    slope: Ids  # [part, n]
    observed: Ids  # [k]
    origin: Ids  # [k], the first sample: sums about it keep a variance that is tiny beside the mean
    terms: Ids  # [part, k + second moments], to be summed over the samples
    discrete: bool  # The slope is the next state.
    path: bool  # Each sample's terms are returned, and there is no origin.
    tabled: tuple[slice, ...] = ()

    @classmethod
    def traced(
        cls,
        tendency: Callable[..., Tensor],
        observables: Callable[..., Tensor] | None,
        examples: tuple[Tensor, ...],
        covariances: bool,
        discrete: bool,
        path: bool,
        tabled: tuple[slice, ...] = (),
    ) -> Self:
        """`examples` are one member's parameters, state and clock.

        The `tabled` parameters give way to one more at the end, which is their place in a table.
        """
        graph, levels = Graph(), (Level.PARAMETERS, Level.STATE, Level.CLOCK)
        sizes, spans = list(map(len, examples)), [span.stop - span.start for span in tabled]
        p, z, clock = map(graph.input, [sizes[0] - sum(spans) + bool(spans), *sizes[1:]], levels)
        every = p[: len(p) - bool(spans)]
        for index, span in enumerate(tabled):
            offset = (Wires(graph, p[-1:]) + float(sum(spans[:index]))).ids
            every = np.insert(every, span.start, graph.tabled_input(offset, spans[index]))
        inputs = list(zip(examples, (every, z, clock), strict=True))
        slope = trace(graph, tendency, *inputs)
        observed = z if observables is None else trace(graph, observables, *inputs).ravel()
        origin, terms = graph.input(0 if path else len(observed), Level.STATE), observed
        if not path:
            gaps = Wires(graph, observed) - Wires(graph, origin)
            first, second = np.triu_indices(len(observed) * covariances, 1)
            terms = np.concatenate([gaps.ids, (gaps * gaps).ids, (gaps[first] * gaps[second]).ids])
        parts = p[None], z[None], clock, slope[None], observed, origin, terms[None]
        return cls(graph, *parts, discrete, path, tabled)

    def with_tangents(self) -> Self:
        graph = self.graph.copy()
        dp = graph.input(self.parameters.size, Level.PARAMETERS)
        dz = graph.input(self.state.size, Level.STATE)
        found = tangents(graph, np.hstack([self.parameters[0], self.state[0]]), np.hstack([dp, dz]))
        return replace(
            self,
            graph=graph,
            parameters=np.vstack([self.parameters, dp]),
            state=np.vstack([self.state, dz]),
            slope=np.vstack([self.slope, found[self.slope]]),
            terms=np.vstack([self.terms, found[self.terms]]),
        )

    def totals(self, samples: int) -> int:
        """How many sums a run of so many samples returns."""
        return self.terms.size * (samples if self.path else 1)

    @cached_property
    def reads_clock(self) -> bool:
        read = (self.slope, self.terms, *(ids for n in self.graph.nodes for ids in n.operands))
        return any(((ids >= self.clock[0]) & (ids <= self.clock[-1])).any() for ids in read)

    @cached_property
    def digest(self) -> str:
        modes = np.array([self.discrete, self.path], np.int64)
        outputs = self.parameters, self.state, self.slope, self.observed, self.terms
        return self.graph.digest(*outputs, modes)
