"""Reads a user's text file, whichever editor wrote it."""

from __future__ import annotations

import codecs
from pathlib import Path

from .._errors import ModelError

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """Return a file's contents, reading no further than the limit."""
    try:
        if path.is_dir():
            raise ModelError(f"{path} is a folder, not a file")
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if len(data) > limit:
        raise ModelError(f"{path} is larger than the limit of {limit / 1e6:g} MB")
    return data


def decode(data: bytes, path: Path, fallback: str = "utf-8") -> str:
    """Return the text of UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or fallback).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ModelError(
            f"{path}: line {line} is not valid {error.encoding.upper()}; save the file as UTF-8"
        ) from None
