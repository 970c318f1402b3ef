"""The default method: a local model (`methods.local`), a `step` on it, and a `controller`.

`secant`, `cloud` and `pooled` are three ways to learn the local model, and `phases` says when each
is used. `docs/auto.md` measures the whole.
"""

from torchrace.methods.auto.controller import Auto

__all__ = ["Auto"]
