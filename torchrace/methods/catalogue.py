"""The built-in methods. The recipe schema, the colours and the common tests follow from here."""

from typing import Any

from torchrace.methods import aldi, auto, esmda, etki, iekf, lm, teki, uki
from torchrace.methods.base import Method

_ALL: list[type[Method[Any]]] = [
    teki.Teki,
    etki.Etki,
    uki.Uki,
    iekf.Iekf,
    teki.Eki,
    esmda.Esmda,
    aldi.Aldi,
    lm.Lm,
    auto.Auto,
]
METHODS = {method.__name__.lower(): method for method in _ALL}
