"""The SQLite file behind a pulse library: its format, and what can go wrong with it."""

from __future__ import annotations

import os
import sqlite3
import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, TypeVar

from qiskit_epoc.support.errors import EpocError

FORMAT_VERSION = 1
_APPLICATION_ID = 0x45504F43  # "EPOC"
_WAIT_S = 10.0  # For another program's lock. A compile's own writes take milliseconds.
_DAMAGE = ("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")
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
_Result = TypeVar("_Result")


class LibraryLostWarning(UserWarning):
    """The file has failed, and pulses stay in memory. ``problem`` has the cause and the remedy."""

    def __init__(self, problem: str) -> None:
        super().__init__(problem)
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.problem} This backend carries on, and keeps new pulses only in memory."


def _is_writable(path: Path) -> bool:
    """The mode bits count even for root. SQLite also needs the folder, for its journal."""
    return all(os.access(p, os.W_OK) and p.stat().st_mode & 0o222 for p in (path, path.parent))


def _code(error: Exception) -> str:
    return getattr(error, "sqlite_errorname", "")


def _connect(place: Path | str, **options: Any) -> sqlite3.Connection:
    connection = sqlite3.connect(
        place, _WAIT_S, isolation_level=None, check_same_thread=False, **options
    )
    connection.execute("PRAGMA trusted_schema = OFF")
    return connection


def _in_memory(source: sqlite3.Connection) -> sqlite3.Connection:
    with source:
        # Reading gives up on a lock, where the backup would wait for ever.
        source.execute("BEGIN")
        copy = _connect(":memory:")
        if source.execute("SELECT name FROM sqlite_master").fetchall():
            source.backup(copy)
    return copy


class Database:
    """A library file, or one in memory if ``path`` is ``None``.

    It uses SQLite's rollback journal, which unlike a write-ahead log also works between hosts.
    Threads take turns, and a copy in another process opens the file for itself. A path that holds
    something else is an error. A file that fails gives a warning, and a copy takes its place.
    """

    def __init__(self, path: Path | None, *, read_only: bool = False) -> None:
        self.path, self.is_copy = path, False
        self._lock = threading.RLock()
        if path is not None and os.path.isdir(path):
            raise EpocError(f"The pulse library {path} is a folder. Give a file's name.")
        if path is not None and not read_only and os.path.isfile(path) and not _is_writable(path):
            warnings.warn(
                f"The pulse library {path} is read-only. Its pulses are used, but new ones are not "
                "kept. To keep them, copy it to a writable place.",
                stacklevel=4,
            )
            read_only = True
        self._open(read_only=read_only)

    def _open(self, *, read_only: bool = False) -> None:
        self._process, self._connection = os.getpid(), _connect(":memory:")
        try:
            if self.path is not None and read_only:
                self._connection, self.is_copy = self._read_whole(self.path), True
            elif self.path is not None:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                self._connection = _connect(self.path)
            self._check()
        except (sqlite3.Error, OSError) as error:
            if _code(error).startswith(_DAMAGE):
                raise EpocError(
                    f"{self.path} is damaged or not a pulse library ({error}). It is unchanged. "
                    "Move it away, or choose another path."
                ) from error
            self._leave_file(error, opening=True)

    @staticmethod
    def _read_whole(path: Path) -> sqlite3.Connection:
        if not path.is_file():
            raise EpocError(f"There is no pulse library at {path}. Check the path.")
        # Where it may, SQLite first rolls back what a killed writer left half done.
        address = f"{path.absolute().as_uri()}?mode={'rw' if _is_writable(path) else 'ro'}"
        with closing(_connect(address, uri=True)) as source:
            return _in_memory(source)

    def _check(self) -> None:
        with self._connection as connection:
            connection.execute("BEGIN IMMEDIATE")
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

    def _problem(self, error: Exception, *, opening: bool) -> str:
        assert self.path is not None
        code = _code(error)
        if code.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
            return f"has been locked by another program for {_WAIT_S:g} s. Close that program."
        if code == "SQLITE_READONLY_DBMOVED" or not (opening or os.path.exists(self.path)):
            return "was deleted or moved while in use. A new backend will open its path afresh."
        if code == "SQLITE_FULL":
            return "cannot grow, since its disk is full. Free some space."
        if code.startswith(_DAMAGE):
            return f"is damaged ({error}). Move it away, or choose another path."
        return f"cannot be used ({error}). Check that its folder is writable and has space."

    def _leave_file(self, error: Exception, *, opening: bool = False) -> None:
        """Go on in memory, with the file's pulses if they can still be read."""
        problem = f"The pulse library {self.path} {self._problem(error, opening=opening)}"
        with closing(self._connection) as file:
            self._connection, self.is_copy = _connect(":memory:"), True
            if not _code(error).startswith(_DAMAGE):
                with suppress(sqlite3.Error):
                    file.execute("PRAGMA busy_timeout = 0")
                    self._connection = _in_memory(file)
        self._check()
        warnings.warn(LibraryLostWarning(problem), stacklevel=2)

    def _use(self, work: Callable[[sqlite3.Connection], _Result]) -> _Result:
        with self._lock:
            if self._process != os.getpid() and self.path is not None and not self.is_copy:
                self._open()
            # A copy can hold damage that its file had, and is then left for an empty one.
            while True:
                try:
                    return work(self._connection)
                except sqlite3.Error as error:
                    if self.path is None or (self.is_copy and _code(error) != "SQLITE_CORRUPT"):
                        raise EpocError(f"Cannot use the pulse library: {error}.") from error
                    self._leave_file(error)

    def query(self, statement: str, *values: Any) -> list[Any]:
        return self._use(lambda connection: connection.execute(statement, values).fetchall())

    def write(self, *changes: tuple[str, Sequence[Any]]) -> None:
        """Run each statement on each of its rows of values, all in one transaction."""

        def work(connection: sqlite3.Connection) -> None:
            with connection:
                connection.execute("BEGIN IMMEDIATE")
                for statement, rows in changes:
                    connection.executemany(statement, rows)

        self._use(work)

    def __del__(self, getpid: Callable[[], int] = os.getpid) -> None:
        """``getpid`` is bound early, since the module may be gone when the interpreter exits."""
        if hasattr(self, "_connection") and self._process == getpid():
            self._connection.close()

    def __getstate__(self) -> tuple[Path | None, bool, bytes | None]:
        with self._lock:
            in_memory = self.path is None or self.is_copy
            return self.path, self.is_copy, self._connection.serialize() if in_memory else None

    def __setstate__(self, state: tuple[Path | None, bool, bytes | None]) -> None:
        self.path, self.is_copy, contents = state
        self._lock = threading.RLock()
        if contents is None:
            self._open()
        else:
            self._process, self._connection = os.getpid(), _connect(":memory:")
            self._connection.deserialize(contents)
