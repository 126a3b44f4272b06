"""The container of saved schedules and patterns: a ZIP of ``header.json`` and ``data.bin``.

``data.bin`` holds little-endian float64 or int64 values. The header refers to an array as
``{"type", "shape", "offset"}``, with the offset in bytes. A complex value is two floats.
"""

from __future__ import annotations

import json
import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from qiskit_epoc.support import files
from qiskit_epoc.support.errors import EpocError

MAX_HEADER_BYTES = 2**28
MAX_DATA_BYTES = 2**31
_TYPES = {"float64": "<f8", "complex128": "<c16", "int64": "<i8"}


class Writer:
    def __init__(self) -> None:
        self._data = bytearray()
        self._offsets: dict[bytes, int] = {}

    def array(self, values: np.ndarray) -> dict[str, Any]:
        """A reference to ``values``. Equal arrays are stored once."""
        kind = {"f": "float64", "c": "complex128", "i": "int64"}[values.dtype.kind]
        data = values.astype(_TYPES[kind]).tobytes()
        if data not in self._offsets:
            self._offsets[data] = len(self._data)
            self._data += data
        return {"type": kind, "shape": list(values.shape), "offset": self._offsets[data]}

    def save(self, path: files.StrPath, kind: str, version: int, header: dict[str, Any]) -> None:
        text = json.dumps({"format": f"qiskit-epoc {kind}", "version": version, **header})
        with files.replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
            for name, data in (("header.json", text.encode()), ("data.bin", bytes(self._data))):
                archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED, 1)


class Reader:
    def __init__(self, header: dict[str, Any], data: bytes) -> None:
        self.header, self._data = header, data

    def array(self, reference: dict[str, Any], dimensions: int, kinds: str) -> np.ndarray:
        """A read-only array of finite values, whose NumPy kind is among ``kinds``."""
        shape, dtype = reference["shape"], np.dtype(_TYPES[reference["type"]])
        if len(shape) != dimensions or min(shape) < 0 or dtype.kind not in kinds:
            raise ValueError(f"an array has the shape {shape} and the type {reference['type']}")
        values = np.frombuffer(self._data, dtype, math.prod(shape), reference["offset"])
        if not np.isfinite(values).all():
            raise ValueError("an array holds NaN or infinity")
        return values.reshape(shape)


def _member(archive: zipfile.ZipFile, name: str, limit: int) -> bytes:
    size = archive.getinfo(name).file_size
    if size > limit:
        raise ValueError(f"{name} is over the limit of {limit:,} bytes")
    with archive.open(name) as member:
        return member.read(size + 1)


@contextmanager
def reading(path: files.StrPath, kind: str, version: int) -> Iterator[Reader]:
    """Open an archive. Whatever is wrong with its contents becomes one clear error."""
    files.read_bytes(path, None)
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(_member(archive, "header.json", MAX_HEADER_BYTES))
            if header["format"] != f"qiskit-epoc {kind}":
                raise ValueError(f"it is a {header['format']!r}")
            newer = header["version"] not in range(1, version + 1)
            if not newer:
                yield Reader(header, _member(archive, "data.bin", MAX_DATA_BYTES))
    except (
        ArithmeticError, AttributeError, EOFError, LookupError, OSError, RuntimeError, TypeError,
        ValueError, zipfile.BadZipFile, zlib.error,
    ) as error:  # fmt: skip
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise EpocError(
            f"{path} is damaged or not a saved {kind}: {cause}. Save it again."
        ) from error
    if newer:
        raise EpocError(
            f"{path} has {kind} format {header['version']!r}, and this release reads format "
            f"{version}. Upgrade qiskit-epoc."
        )
