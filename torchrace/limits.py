"""Limits far above real use, checked before anything that large is allocated."""

from functools import cache

import psutil

from torchrace.errors import InputError

RECIPE_BYTES = 16 * 2**20
TEXT_FILE_BYTES = 512 * 2**20
ARRAY_BYTES = 4 * 2**30
WORKBOOK_BYTES, WORKBOOK_CELLS = 2**30, 20_000_000
"""A workbook may unpack to so many bytes, and have so many cells in one sheet."""
DECK_BYTES = 64 * 2**20
"""This applies to a template, and to the deck that it becomes."""
COPIED_FILES, COPIED_BYTES = 10_000, 2**30
"""So much may be copied into each member's folder."""
NESTING = 32
EXTENDS_DEPTH = 16
DIMENSION = 10_000_000
"""This applies to the unknowns, the observations and the state variables."""
DENSE_DIMENSION = 20_000
"""This is the longest side of a full matrix."""
MEMBERS = 100_000
TRIALS = 1_000_000
ITERATIONS = 1_000_000
STEPS = 1_000_000_000


@cache
def total_memory() -> int:
    return psutil.virtual_memory().total


def require_memory(needed_bytes: float, purpose: str, remedy: str = "") -> None:
    """Refuse work that cannot fit in this machine's memory."""
    total = total_memory()
    if needed_bytes > total:
        raise InputError(
            f"{purpose} needs about {needed_bytes / 2**30:,.0f} GB of memory, "
            f"and this machine has {total / 2**30:.0f} GB{remedy}"
        )


def require_dense(size: int, purpose: str) -> None:
    if size > DENSE_DIMENSION:
        raise InputError(
            f"{purpose} needs a full matrix of side {size:,}; the limit is {DENSE_DIMENSION:,}"
        )
