"""Arrays from JSON: lists, lists under a name, records, or values by label."""

import json
from typing import Any

import numpy as np

from torchrace import limits
from torchrace.datafiles import bounds, numerals
from torchrace.datafiles.header import find_column
from torchrace.datafiles.labelled import Axis, Labelled, as_labels
from torchrace.errors import InputError, suggest


def read_json(text: str, name: str | None, missing: tuple[str, ...], side: str = "") -> Labelled:
    """`name` may be a path such as `results.flow`. For `side`, see `bounds.resolved`."""
    try:
        content = json.loads(text, object_pairs_hook=_distinct, parse_int=float)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: not valid JSON: {error.msg}") from None
    except RecursionError:
        raise _too_deep() from None
    content, labels = _picked(content, name) if name is not None else _only(content)
    if isinstance(content, dict):
        content, labels = list(content.values()), list(content)
    numbers = Labelled.of(_numbers(content, missing, side, 0)).values
    if labels is None or numbers.ndim != 1:
        return Labelled(numbers)
    return Labelled(numbers, (Axis("", as_labels(labels), firm=False),))


def _too_deep() -> InputError:
    return InputError(f"it is nested too deeply; the limit is {limits.NESTING} levels")


def _distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        keys, counts = np.unique([key for key, _ in pairs], return_counts=True)
        raise InputError(f"the key {str(keys[counts > 1][0])!r} comes twice; rename the duplicate")
    return found


def _only(content: Any) -> tuple[Any, None]:
    records = isinstance(content, list) and content and isinstance(content[0], dict)
    if records or isinstance(content, dict):
        nested = [
            k
            for k, v in (content[0] if records else content).items()
            if records or isinstance(v, list | dict)
        ]
        if len(nested) > 1:
            raise InputError(f'it holds {nested}; pick one with {{ file = "...", name = "..." }}')
        if nested:
            return _picked(content, nested[0])[0], None
    return content, None


def _picked(content: Any, name: str) -> tuple[Any, list[str] | None]:
    if isinstance(content, list) and content and all(isinstance(item, dict) for item in content):
        key = _key(list(dict.fromkeys(key for item in content for key in item)), name)
        texts = (
            k for k in content[0] if k != key and all(isinstance(i.get(k), str) for i in content)
        )
        label = next(texts, None)
        return [item.get(key) for item in content], [
            item[label] for item in content
        ] if label else None
    if not isinstance(content, dict):
        raise InputError(f"it has no names, so no {name!r}")
    first, dot, rest = name.partition(".")
    if dot and not find_column(list(content), name):
        return _picked(content[_key(list(content), first)], rest)
    return content[_key(list(content), name)], None


def _key(keys: list[str], name: str) -> str:
    if len(found := find_column(keys, name)) != 1:
        raise InputError(f"it has no {name!r}; {suggest(name, keys)}")
    return keys[found[0]]


def _numbers(content: Any, missing: tuple[str, ...], side: str, depth: int) -> Any:
    if depth > limits.NESTING:
        raise _too_deep()
    if isinstance(content, list):
        return [
            item if type(item) is float else _numbers(item, missing, side, depth + 1)
            for item in content
        ]
    if content is None or content in missing:
        return np.nan
    if side and isinstance(content, str) and (limit := bounds.resolved(content, side)) != content:
        return numerals.parse(limit, ".")
    if type(content) is not float:
        raise InputError(f"{json.dumps(content)[:40]} is not a number")
    return content
