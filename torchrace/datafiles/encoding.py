"""Text from bytes, however it was saved."""

import codecs
from pathlib import Path

from torchrace.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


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


def decode(content: bytes, *, legacy: bool) -> str:
    """With `legacy`, accept any code page: they all agree on digits and punctuation."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content[:200].count(0) > len(content[:200]) / 8:
        encoding = (
            "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        )
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if not legacy or not encoding.startswith("utf-8"):
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(f"line {line} is not {encoding.upper()}; save it as UTF-8") from None
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError("expected text, got binary data")
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
