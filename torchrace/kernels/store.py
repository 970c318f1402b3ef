"""Generated code on disk, under a digest of all that made it, so that none is ever stale."""

import hashlib
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

from torchrace import storage
from torchrace.errors import RunError, log


@cache
def generator_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def built(
    kind: str, identity: Sequence[object], build: Callable[[], storage.Arrays]
) -> storage.Arrays:
    """`build()`, or its earlier result. A damaged entry is built again."""
    key = hashlib.sha256(repr([generator_digest(), *identity]).encode()).hexdigest()[:32]
    path = storage.cache_folder() / "kernels" / f"{kind}-{key}.npz"
    if arrays := storage.read_arrays(path):
        return arrays
    arrays = build()
    try:
        storage.write_arrays(path, arrays)
    except RunError as error:
        log.warning("the kernel is not cached: %s", error)
    return arrays
