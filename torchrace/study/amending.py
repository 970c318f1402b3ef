"""Change the settings of a run that has begun, where that leaves its work valid."""

from collections.abc import Iterator, Mapping
from typing import Any

from torchrace.errors import InputError
from torchrace.recipe.inputs import LIVE
from torchrace.recipe.saving import plain_tables
from torchrace.tables import Recipe

LIMITS = tuple(
    f"calibrate.{key}" for key in ("budget", "max_iterations", "patience", "target", "uncertainty")
)
HARMLESS = (
    "model.workers",
    "model.timeout",
    "model.retries",
    "report.figures",
    "report.tensorboard",
    "description",
)


def amendments(begun: Recipe, wanted: Recipe, calibrating: bool) -> dict[str, Any]:
    """By dotted key, what `wanted` changes. Objects from Python are only handed back."""
    old, new = (dict(_leaves(plain_tables(recipe, complete=True)[0])) for recipe in (begun, wanted))
    allowed = *(LIMITS if calibrating else ()), *HARMLESS
    # Without any, a search would have been made, and members are steered by the rounds left.
    if calibrating and begun.calibrate.rounds is not None and not begun.prior.fields:
        allowed = ("calibrate.rounds", *allowed)
    changes = {}
    for key in old | new:
        before: Any = old.get(key)
        after = new.get(key)
        if (
            key == "calibrate.uncertainty"
            and wanted.calibrate.given("uncertainty")
            and not begun.calibrate.given("uncertainty")
        ):
            # Asking for the default counts as a change, since the run may have no error bars yet.
            before = None
        if before == after or LIVE in (before, after) or _within_live(key, old):
            continue
        if key not in allowed:
            raise InputError(
                f"--set {key}: this cannot change once a run has begun; start a new run. "
                f"These can: {', '.join(allowed)}"
            )
        if key == "calibrate.rounds" and (after or 0) < before:
            raise InputError(f"--set {key}: it can only be raised, from {before}")
        changes[key] = after
    return changes


def _leaves(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        value = dict(enumerate(value))
    if isinstance(value, dict) and "file" not in value:
        for name, item in value.items():
            yield from _leaves(item, f"{key}.{name}".lstrip("."))
    else:
        yield key, value


def _within_live(key: str, old: Mapping[str, Any]) -> bool:
    return any(key.startswith(f"{name}.") for name, value in old.items() if value == LIVE)
