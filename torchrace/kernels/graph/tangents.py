"""Forward-mode derivatives, as further scalars of the same graph."""

import math
from collections.abc import Callable

import numpy as np

from torchrace.kernels.graph.nodes import Graph, Ids, Node, Wires

# For each operand in turn: the result's tangent from the result, the operands, and its tangent.
_Partial = Callable[..., Wires]


def _unless_still(partial: _Partial) -> _Partial:
    """An infinite slope, as a root has at zero, moves nothing if its argument is at rest."""
    return lambda *values: values[-1].equals(0).pick(0, partial(*values))


_PARTIALS: dict[str, tuple[_Partial, ...]] = {
    "add": (lambda y, a, b, t: t, lambda y, a, b, t: t),
    "sub": (lambda y, a, b, t: t, lambda y, a, b, t: -t),
    "mul": (lambda y, a, b, t: t * b, lambda y, a, b, t: a * t),
    "div": (lambda y, a, b, t: t / b, lambda y, a, b, t: -y * t / b),
    "fma": (lambda y, a, b, c, t: t * b, lambda y, a, b, c, t: a * t, lambda y, a, b, c, t: t),
    "neg": (lambda y, x, t: -t,),
    "abs": (lambda y, x, t: ((x > 0) - (x < 0)) * t,),
    "sqrt": (_unless_still(lambda y, x, t: t / (2 * y)),),
    "exp": (lambda y, x, t: y * t,),
    "expm1": (lambda y, x, t: (y + 1) * t,),
    "log": (_unless_still(lambda y, x, t: t / x),),
    "log1p": (lambda y, x, t: t / (1 + x),),
    "sin": (lambda y, x, t: x.apply("cos") * t,),
    "cos": (lambda y, x, t: -x.apply("sin") * t,),
    "tanh": (lambda y, x, t: (1 - y * y) * t,),
    "sigmoid": (lambda y, x, t: y * (1 - y) * t,),
    "silu": (lambda y, x, t: (y + x.apply("sigmoid") * (1 - y)) * t,),
    "atan": (lambda y, x, t: t / (1 + x * x),),
    "erf": (lambda y, x, t: 2 / math.sqrt(math.pi) * (-x * x).apply("exp") * t,),
    "pow": (
        _unless_still(lambda y, x, p, t: p * x.apply("pow", p - 1) * t),
        _unless_still(lambda y, x, p, t: x.equals(0).pick(0, y * x.apply("log")) * t),
    ),
}


def tangents(graph: Graph, inputs: Ids, seeds: Ids) -> Ids:
    """For every scalar so far, the one that is its tangent, given the `seeds` of the `inputs`."""
    zero = int(graph.constant(0.0))
    nodes, found = list(graph.nodes), np.full(graph.size, zero)
    found[inputs] = seeds
    for node in nodes:
        if node.op == "lookup":
            found[node.ids] = _looked_up(graph, node, found, zero)
            continue
        moving = [None if (found[ids] == zero).all() else found[ids] for ids in node.operands]
        if any(ids is not None for ids in moving):
            found[node.ids] = _tangent(graph, node, moving).ravel()
    return found


def _looked_up(graph: Graph, node: Node, found: Ids, zero: int) -> Ids | int:
    table = graph.owner(node.operands[0][0])
    if (found[table.ids] == zero).all():
        return zero
    firsts = graph.contiguous(found[table.ids])[node.operands[0] - table.first]
    return graph.apply("lookup", firsts, node.operands[1])


def _tangent(graph: Graph, node: Node, moving: list[Ids | None]) -> Ids:
    result, total = Wires(graph, node.ids), Wires(graph, graph.constant(0.0))
    operands = [Wires(graph, ids) for ids in node.operands]
    if node.op == "where":
        sides = (total if ids is None else Wires(graph, ids) for ids in moving[1:])
        return (
            operands[0].pick(*sides).ids
            if any(ids is not None for ids in moving[1:])
            else total.ids
        )
    for place, ids in enumerate(moving):
        if ids is None:
            continue
        if node.op == "gather":
            return ids
        if node.op == "product":
            left, right = (ids if side == place else node.operands[side] for side in (0, 1))
            total = total + Wires(graph, graph.product(left, right))
        elif node.op in _PARTIALS:  # The other operations are steps, whose derivative is zero.
            total = total + _PARTIALS[node.op][place](result, *operands, Wires(graph, ids))
    return total.ids
