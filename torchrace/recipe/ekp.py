"""The prior files of EnsembleKalmanProcesses.jl. Their Julia is parsed, and never evaluated."""

import ast
import math
import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchrace import limits
from torchrace.errors import InputError, about

LONGEST_TEXT = 100_000
_SUPPORTED = "Normal, MvNormal and constrained_gaussian"


class Call(NamedTuple):
    name: str
    arguments: list[Any]
    keywords: dict[str, Any]


class Entry(NamedTuple):
    """A Gaussian in unconstrained coordinates, or with `physical` the moments of the values."""

    mean: NDArray[np.float64]  # [k]
    covariance: NDArray[np.float64]  # [k] variances, or [k, k]
    bounds: NDArray[np.float64]  # [2, k]
    physical: bool = False


def entries(content: dict[str, Any]) -> dict[str, Entry]:
    """Of the parameters that are calibrated. All that cannot be represented are named at once."""
    found, refused = {}, []
    for name, table in content.items():
        if isinstance(table, dict) and table.get("prior", "fixed") != "fixed":
            try:
                with about(name):
                    found[name] = _entry(table)
            except InputError as error:
                refused.append(str(error))
    if refused or not found:
        raise InputError("\n".join(refused) or "no entry has a prior")
    return found


def _entry(table: dict[str, Any]) -> Entry:
    prior = _parsed(table["prior"])
    try:
        if isinstance(prior, Call) and prior.name == "constrained_gaussian":
            return _constrained(prior)
        mean, covariance = _gaussian(prior)
        if "constraint" not in table:
            raise InputError("it has no constraint")
        constraints = _parsed(table["constraint"])
        bounds = np.array(
            [_bounds(c) for c in (constraints if isinstance(constraints, list) else [constraints])]
        ).T
    except InputError:
        raise
    except (TypeError, ValueError, IndexError, AttributeError):
        raise InputError(
            f"the arguments in {str(table['prior'])[:80]!r} or its constraint are not understood"
        ) from None
    if bounds.shape != (2, len(mean)):
        raise InputError(f"expected {len(mean)} constraints, got {bounds.size // 2}")
    if not (
        np.isfinite(mean).all() and np.isfinite(covariance).all() and (bounds[0] < bounds[1]).all()
    ):
        raise InputError("expected finite moments, and each lower bound below its upper one")
    return Entry(mean, covariance, bounds)


def _constrained(call: Call) -> Entry:
    _, mean, sd, lower, upper = call.arguments
    if other := call.keywords.keys() - {"repeats"}:
        raise InputError(f"the option {min(other)!r} of constrained_gaussian is not supported")
    ones = np.ones(_count(call.keywords.get("repeats", 1)))
    return Entry(
        float(mean) * ones, _variance(sd) * ones, np.outer([float(lower), float(upper)], ones), True
    )


def _variance(sd: Any) -> NDArray[np.float64]:
    if not (np.asarray(sd, float) > 0).all():
        raise InputError("expected a positive standard deviation")
    return np.asarray(sd, float) ** 2


def _gaussian(prior: Call) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    if prior.name == "Parameterized":
        (inner,) = prior.arguments
        return _distribution(inner)
    if prior.name == "VectorOfParameterized":
        means, covariances = zip(*map(_distribution, prior.arguments[0]), strict=True)
        if all(part.ndim == 1 for part in covariances):
            return np.concatenate(means), np.concatenate(covariances)
        from scipy.linalg import block_diag

        return np.concatenate(means), block_diag(
            *(c if c.ndim == 2 else np.diag(c) for c in covariances)
        )
    raise InputError(f"a {prior.name} prior cannot be represented; these can: {_SUPPORTED}")


def _distribution(call: Call) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    if call.name == "Normal":
        mean, sd = list(call.arguments) + [0, 1][len(call.arguments) :]
        return np.array([float(mean)]), _variance([sd])
    if call.name != "MvNormal":
        raise InputError(
            f"a {call.name} distribution cannot be represented; these can: {_SUPPORTED}"
        )
    first, second = call.arguments
    mean = np.array(first, float) if isinstance(first, list) else np.zeros(_count(first))
    if np.ndim(second) == 2 and np.shape(second) == (len(mean),) * 2:
        return mean, np.array(second, float)
    return mean, np.broadcast_to(_variance(second), mean.shape).copy()


def _bounds(call: Call) -> tuple[float, float]:
    forms = {
        "no_constraint": (-math.inf, math.inf),
        "bounded_below": (*call.arguments, math.inf),
        "bounded_above": (-math.inf, *call.arguments),
        "bounded": tuple(call.arguments),
    }
    if call.name not in forms:
        raise InputError(f"the constraint {call.name} cannot be represented")
    lower, upper = forms[call.name]
    return float(lower), float(upper)


def _count(value: float) -> int:
    if not 1 <= value <= limits.MEMBERS or value != int(value):
        raise InputError(f"expected a count from 1 to {limits.MEMBERS:,}, got {value:g}")
    return int(value)


def _parsed(text: Any) -> Any:
    if not isinstance(text, str) or len(text) > LONGEST_TEXT:
        raise InputError(f"expected a text of at most {LONGEST_TEXT:,} characters")

    def matrix(found: re.Match[str]) -> str:
        rows = [f"[{','.join(row.split())}]" for row in found[1].split(";")]
        return f"[{','.join(rows)}]"

    # With Julia's matrices and its semicolon before keywords changed, this much of it is Python.
    python = re.sub(r"\[([^][,()]*;[^][,()]*)\]", matrix, text).replace(";", ",")
    try:
        return _value(ast.parse(" ".join(python.split()), mode="eval").body, 0)
    except (SyntaxError, RecursionError, MemoryError, TypeError, OverflowError):
        raise InputError(f"{text[:80]!r} is not understood") from None


def _value(node: ast.expr, depth: int) -> Any:
    if depth > limits.NESTING:
        raise RecursionError
    match node:
        case ast.Constant(value=int() | float() | str() as value):
            return value if isinstance(value, str) else float(value)
        case ast.Name(id=name):
            return {"Inf": math.inf, "pi": math.pi}.get(name, name)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
            return _value(node.operand, depth + 1) * (-1.0 if isinstance(sign, ast.USub) else 1.0)
        case ast.List(elts=items):
            return [_value(item, depth + 1) for item in items]
        case ast.Call(func=ast.Name(id="repeat"), args=[ast.List() as items, count]):
            repeated = _value(items, depth + 1)
            if any(isinstance(item, list) for item in repeated):
                raise TypeError
            return repeated * (_count(_value(count, depth + 1) * len(repeated)) // len(repeated))
        case ast.Call(func=ast.Name(id=name)):
            keywords = {str(k.arg): _value(k.value, depth + 1) for k in node.keywords}
            return Call(name, [_value(argument, depth + 1) for argument in node.args], keywords)
    raise SyntaxError
