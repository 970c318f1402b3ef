"""The default method. `docs/auto.md` explains its parts, and measures the whole."""

from torchrace.methods.auto.controller import Auto

__all__ = ["Auto"]
