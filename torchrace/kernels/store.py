"""Generated code on disk, under a digest of all that made it, so that none is ever stale."""

import hashlib
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

from torchrace import storage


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
    return storage.cached(f"kernels/{kind}-{key}.npz", build)
