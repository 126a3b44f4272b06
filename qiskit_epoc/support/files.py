"""Reading text as people save it, and writing files whole or not at all."""

from __future__ import annotations

import codecs
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import BinaryIO

from qiskit_epoc.support.errors import EpocError

StrPath = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: StrPath | BinaryIO, limit: int | None) -> bytes:
    """The whole file, or with no ``limit`` just a check that it can be read."""
    try:
        with open(path, "rb") if isinstance(path, str | os.PathLike) else nullcontext(path) as file:
            data = file.read(0 if limit is None else limit + 1)
    except OSError as error:
        raise EpocError(f"{path}: {error.strerror}. Check the path and its permissions.") from error
    if len(data) > (limit or 0):
        raise EpocError(f"{path} is over the limit of {limit:,} bytes for this kind of file.")
    return data


def decode(data: bytes) -> str:
    """Text with ``\\n`` line endings and plain spaces.

    Bytes of a legacy code page become U+FFFD. That is harmless in a comment, and callers refuse
    it anywhere else.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    text = data.decode(encoding, errors="replace").replace("\xa0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


@contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """A temporary path, which takes the place of ``path`` if the block succeeds."""
    final = Path(os.path.realpath(path))
    temporary = final.with_name(f".{uuid.uuid4().hex[:12]}{final.suffix}")
    try:
        if final.exists() and not final.is_file():
            raise EpocError(f"Cannot write {path}: it is not a regular file. Give a file's name.")
        yield temporary
        os.replace(temporary, final)
    except OSError as error:
        raise EpocError(f"Cannot write {path}: {error.strerror}. Check its folder.") from error
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()
