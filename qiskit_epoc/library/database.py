"""The SQLite file behind a pulse library: its format, and what can go wrong with it."""

from __future__ import annotations

import os
import sqlite3
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from qiskit_epoc.support.errors import EpocError

FORMAT_VERSION = 1
_APPLICATION_ID = 0x45504F43  # "EPOC"
_WAIT_S = 120.0
_SCHEMA = (
    """CREATE TABLE pulses (
        digest TEXT NOT NULL, model TEXT NOT NULL, family TEXT NOT NULL, unitary BLOB NOT NULL,
        purpose TEXT NOT NULL, effort INTEGER NOT NULL, infidelity REAL NOT NULL,
        samples INTEGER NOT NULL, controls INTEGER NOT NULL, amplitudes BLOB NOT NULL,
        used REAL NOT NULL,
        UNIQUE (digest, purpose, effort, samples, infidelity)
    )""",
    "CREATE INDEX pulses_by_family ON pulses (family, purpose)",
    "CREATE TABLE notes (name TEXT PRIMARY KEY, value BLOB NOT NULL, used REAL NOT NULL)",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)


def _is_writable(path: Path) -> bool:
    """The mode bits count even for root. SQLite also needs the folder, for its journal."""
    return all(os.access(p, os.W_OK) and p.stat().st_mode & 0o222 for p in (path, path.parent))


class Database:
    """A library file, or one in memory if ``path`` is ``None``.

    It uses SQLite's rollback journal, which unlike a write-ahead log also works between hosts.
    Threads take turns, and a copy in another process opens the file for itself.
    """

    def __init__(self, path: Path | None, *, read_only: bool = False) -> None:
        self.path, self.is_copy = path, False
        self._lock, self._process = threading.RLock(), os.getpid()
        if path is not None and not read_only and path.is_file() and not _is_writable(path):
            warnings.warn(
                f"The pulse library {path} is read-only. Its pulses are used, but new ones are not "
                "kept. To keep them, copy it to a writable place.",
                stacklevel=4,
            )
            read_only = True
        with self._explaining():
            self._connection = self._copy_in_memory() if read_only else self._connect()
            with self.transaction() as connection:
                self._check(connection)

    def _connect(self) -> sqlite3.Connection:
        place = ":memory:" if self.path is None or self.is_copy else self.path
        if isinstance(place, Path):
            place.parent.mkdir(parents=True, exist_ok=True)
        connection = sqlite3.connect(place, _WAIT_S, isolation_level=None, check_same_thread=False)
        connection.execute("PRAGMA trusted_schema = OFF")
        return connection

    def _copy_in_memory(self) -> sqlite3.Connection:
        assert self.path is not None
        if not self.path.is_file():
            raise EpocError(f"There is no pulse library at {self.path}. Check the path.")
        self.is_copy = True
        # Where it may, SQLite first rolls back what a killed writer left half done.
        mode = "rw" if _is_writable(self.path) else "ro"
        copy, address = self._connect(), f"{self.path.absolute().as_uri()}?mode={mode}"
        with closing(sqlite3.connect(address, _WAIT_S, uri=True)) as source:
            source.backup(copy)
        return copy

    def _check(self, connection: sqlite3.Connection) -> None:
        application, version, pages = (
            connection.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version", "schema_version")
        )
        if (application, version, pages) == (0, 0, 0):
            for statement in _SCHEMA:
                connection.execute(statement)
        elif application != _APPLICATION_ID:
            raise EpocError(f"{self.path} is another program's database. Choose another path.")
        elif version != FORMAT_VERSION:
            raise EpocError(
                f"The pulse library {self.path} has format {version}, and this release reads "
                f"format {FORMAT_VERSION}. Upgrade qiskit-epoc, or choose another path."
            )

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            code = getattr(error, "sqlite_errorname", "")
            if code.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")):
                raise EpocError(
                    f"{self.path} is damaged or not a pulse library ({error}). It is unchanged. "
                    "Move it away, or choose another path."
                ) from error
            raise EpocError(
                f"Cannot use the pulse library {self.path}: {error}. "
                "Check that its folder is writable and has space, or choose another path."
            ) from error

    @contextmanager
    def _connected(self) -> Iterator[sqlite3.Connection]:
        with self._lock, self._explaining():
            if self._process != os.getpid() and self.path is not None and not self.is_copy:
                self._process, self._connection = os.getpid(), self._connect()
            yield self._connection

    def query(self, statement: str, *values: Any) -> list[Any]:
        with self._connected() as connection:
            return connection.execute(statement, values).fetchall()

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self._connected() as connection:
            connection.execute("BEGIN IMMEDIATE")
            with connection:
                yield connection

    def __del__(self, getpid: Callable[[], int] = os.getpid) -> None:
        """``getpid`` is bound early, since the module may be gone when the interpreter exits."""
        if hasattr(self, "_connection") and self._process == getpid():
            self._connection.close()

    def __getstate__(self) -> tuple[Path | None, bool, bytes | None]:
        with self._connected() as connection:
            in_memory = self.path is None or self.is_copy
            return self.path, self.is_copy, connection.serialize() if in_memory else None

    def __setstate__(self, state: tuple[Path | None, bool, bytes | None]) -> None:
        self.path, self.is_copy, contents = state
        self._lock, self._process = threading.RLock(), os.getpid()
        self._connection = self._connect()
        if contents is not None:
            self._connection.deserialize(contents)
