"""Text from bytes, however it was saved."""

from pathlib import Path

import chardet

from torchrace.errors import InputError

_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
"""One code page stands for all, since they agree on digits and punctuation."""
_TELLING = 8
"""So few bytes do not show UTF-16 without its mark, unless they are repeated."""


def require_file(path: Path, limit: int) -> None:
    try:
        if not path.is_file():
            raise InputError("expected a file" if path.exists() else "no such file")
        size = path.stat().st_size
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {error}") from None
    if size > limit:
        raise InputError(f"the file has {size / 2**20:,.0f} MB; the limit is {limit >> 20:,} MB")


def read_bytes(path: Path, limit: int) -> bytes:
    require_file(path, limit)
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def decode(content: bytes) -> str:
    sample = content if len(content) > _TELLING else _TELLING * content
    found = chardet.detect(sample, include_encodings=_ENCODINGS, max_bytes=len(sample) + 1)
    text = content.decode(found["encoding"] or "utf-8", errors="replace")
    if "\0" in text:
        raise InputError("expected text, got binary data")
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
