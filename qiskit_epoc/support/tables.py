"""TOML files that people write, with errors that name the file, the key and the remedy."""

from __future__ import annotations

import difflib
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import tomli_w

from qiskit_epoc.support import checks, files
from qiskit_epoc.support.errors import EpocError

MAX_BYTES = 64 * 2**20
_UNITS = ("ns", "ghz")


@contextmanager
def reading(path: files.StrPath) -> Iterator[dict[str, Any]]:
    """The file's table. Errors within the block are reported as the file's."""
    text = files.decode(files.read_bytes(path, MAX_BYTES))
    try:
        table = tomllib.loads(text)
        if "\ufffd" in repr(table):
            raise EpocError(
                "A name or value holds a character that is not UTF-8. Save it as UTF-8."
            )
        if not table:
            raise EpocError("It is empty. Save it again.")
        yield table
    except EpocError as error:
        raise EpocError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        hint = " It is not UTF-8, which may be the cause." if "\ufffd" in text else ""
        raise EpocError(f"{path}: not valid TOML: {error}.{hint}") from None


def write(table: dict[str, Any], path: files.StrPath) -> None:
    with files.replacing(path) as temporary:
        temporary.write_bytes(tomli_w.dumps(table).encode())


def check_version(table: dict[str, Any], current: int) -> None:
    if (version := checks.integer("version", table.get("version", 1), 1)) != current:
        raise EpocError(
            f"version is {version!r}, and this release reads {current}. Upgrade qiskit-epoc."
        )


def _remedy(key: str, known: Sequence[str]) -> str:
    for other in known:
        stem, _, unit = other.rpartition("_")
        if unit in _UNITS and key == stem:
            return f"It lacks its unit: write {other}."
        if unit in _UNITS and key.rpartition("_")[0] == stem:
            return f"Convert it, and write {other}."
    close = difflib.get_close_matches(key, known, 1)
    return f"Did you mean {close[0]}?" if close else f"The keys are {', '.join(known)}."


def check_keys(
    table: dict[str, Any], required: Sequence[str], optional: Sequence[str], place: str
) -> None:
    known = [*required, *optional]
    for key in table:
        if key not in known:
            raise EpocError(f"Unknown key {key[:60]!r} in {place}. {_remedy(key[:60], known)}")
    for key in required:
        if key not in table:
            raise EpocError(f"The key {key!r} is missing from {place}. Add it.")


def entries(table: dict[str, Any], key: str) -> list[tuple[str, dict[str, Any]]]:
    """Each table of the array ``key``, with words that locate it."""
    found = table.get(key, [])
    if not isinstance(found, list) or not all(isinstance(entry, dict) for entry in found):
        raise EpocError(f"{key} must be a list of tables. Start each with [[{key}]].")
    return [(f"[[{key}]] number {number}", entry) for number, entry in enumerate(found, 1)]
