"""All that a kernel computes, traced once: the slope, and the terms of the running moments."""

from collections.abc import Callable
from dataclasses import dataclass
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
    slope: Ids  # [part, n]
    observed: Ids  # [k]
    origin: Ids  # [k], the first sample: sums about it keep a variance that is tiny beside the mean
    terms: Ids  # [part, k + second moments], to be summed over the samples

    @classmethod
    def traced(
        cls,
        tendency: Callable[[Tensor, Tensor], Tensor],
        observables: Callable[[Tensor], Tensor] | None,
        covariances: bool,
        parameters: Tensor,
        state: Tensor,
    ) -> Self:
        """`parameters` and `state` are examples of one member's."""
        graph = Graph()
        p, z = graph.input(len(parameters), Level.PARAMETERS), graph.input(len(state), Level.STATE)
        slope = trace(graph, tendency, (parameters, p), (state, z))
        observed = z if observables is None else trace(graph, observables, (state, z)).ravel()
        origin = graph.input(len(observed), Level.STATE)
        gaps = Wires(graph, observed) - Wires(graph, origin)
        first, second = np.triu_indices(len(observed) * covariances, 1)
        terms = np.concatenate([gaps.ids, (gaps * gaps).ids, (gaps[first] * gaps[second]).ids])
        return cls(graph, p[None], z[None], slope[None], observed, origin, terms[None])

    def with_tangents(self) -> Self:
        graph = self.graph.copy()
        dp = graph.input(self.parameters.size, Level.PARAMETERS)
        dz = graph.input(self.state.size, Level.STATE)
        found = tangents(graph, np.hstack([self.parameters[0], self.state[0]]), np.hstack([dp, dz]))
        return type(self)(
            graph,
            np.vstack([self.parameters, dp]),
            np.vstack([self.state, dz]),
            np.vstack([self.slope, found[self.slope]]),
            self.observed,
            self.origin,
            np.vstack([self.terms, found[self.terms]]),
        )

    @cached_property
    def digest(self) -> str:
        return self.graph.digest(self.parameters, self.state, self.slope, self.observed, self.terms)
