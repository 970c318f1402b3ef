"""Fill in input decks, with Jinja in its sandbox. Every byte outside a tag stays as it was."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jinja2
from jinja2 import meta
from jinja2.sandbox import ImmutableSandboxedEnvironment

from torchrace import limits
from torchrace.errors import InputError, suggest

_WIDE = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# Jinja would make all line ends alike. It takes these for spaces, so one can stand in for CR.
_SPACES = "\u2000\u2001\u2004\u2005\u2006\u2008\u205f"


class _Sandbox(ImmutableSandboxedEnvironment):
    intercepted_binops = frozenset(("*", "**"))

    def call_binop(self, context: Any, operator: str, left: Any, right: Any) -> Any:
        """Neither a huge integer nor a huge repetition may take all memory."""
        if (
            operator == "**"
            and isinstance(left, int)
            and abs(left) > 1
            and right * left.bit_length() > 4096
        ):
            left = float(left)
        for repeated, count in ((left, right), (right, left)):
            if (
                operator == "*"
                and hasattr(repeated, "__len__")
                and len(repeated) * count > limits.DECK_BYTES
            ):
                raise OverflowError("a repetition is too long")
        return super().call_binop(context, operator, left, right)


_JINJA = _Sandbox(undefined=jinja2.StrictUndefined, keep_trailing_newline=True, optimized=False)


@lru_cache(64)
def _compiled(text: str) -> jinja2.Template:
    return _JINJA.from_string(text)


@dataclass(frozen=True)
class Template:
    text: str
    encoding: str
    carriage: str  # This character stands for a carriage return.
    mode: int  # These are the file's permissions.

    @classmethod
    def of(cls, content: bytes, mode: int) -> "Template":
        if len(content) > limits.DECK_BYTES:
            raise InputError(f"the limit for a template is {limits.DECK_BYTES >> 20} MB")
        encoding = next((name for mark, name in _WIDE if content.startswith(mark)), "utf-8")
        try:
            # This keeps the bytes of any code page.
            text = content.decode(encoding, "surrogateescape")
        except UnicodeDecodeError as error:
            raise InputError(f"it is not {encoding.upper()}: {error.reason}") from None
        carriage = next((space for space in _SPACES if space not in text), "\r")
        template = cls(text.replace("\r", carriage), encoding, carriage, mode)
        template.variables()
        return template

    def variables(self) -> set[str]:
        try:
            return meta.find_undeclared_variables(_JINJA.parse(self.text)) - set(_JINJA.globals)
        except jinja2.TemplateSyntaxError as error:
            raise InputError(f"line {error.lineno}: {error.message}") from None
        except RecursionError:
            raise InputError("it is nested too deeply") from None

    def filled(self, values: Mapping[str, Any]) -> bytes:
        parts, size = [], 0
        try:
            for part in _compiled(self.text).generate(values):
                parts.append(part)
                if (size := size + len(part)) > limits.DECK_BYTES:
                    raise OverflowError(f"it grows beyond {limits.DECK_BYTES >> 20} MB")
        except Exception as error:  # An expression can fail in any way that Python can.
            raise InputError(f"{type(error).__name__}: {error}") from None
        return "".join(parts).replace(self.carriage, "\r").encode(self.encoding, "surrogateescape")

    def require_known(self, values: Mapping[str, Any]) -> None:
        """Also of names in branches that these values do not take."""
        for name in sorted(self.variables() - values.keys()):
            if not _needs_no_value(name, self.text):
                raise InputError(f"there is no parameter {name!r}; {suggest(name, values)}")
        self.filled(values)


def _needs_no_value(name: str, text: str) -> bool:
    """Jinja counts a name as undeclared that only some branches set, or that has a `default`."""
    tree, nodes = _JINJA.parse(text), jinja2.nodes
    optional = (node.node for node in tree.find_all(nodes.Filter) if node.name == "default")
    stored = (node for node in tree.find_all(nodes.Name) if node.ctx == "store")
    return any(getattr(node, "name", None) == name for node in (*optional, *stored))
