"""Pulses and notes that outlast a compilation."""

from __future__ import annotations

import hashlib
import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qiskit_epoc.control.evaluate import Solution, assess
from qiskit_epoc.control.optimizers import FELL_BACK, warn_of_fallback
from qiskit_epoc.device.model import LocalModel
from qiskit_epoc.library.database import Database
from qiskit_epoc.library.keys import Key, unpack

SHORTEST = "shortest"
_DAY_S = 86_400.0
# How many of a family's newest pulses are searched for a warm start.
_NEIGHBOURS_SEARCHED = 4096
_CONFIRMED_KEPT = 20_000
_ADD_PULSE = f"INSERT OR IGNORE INTO pulses VALUES ({','.join('?' * 11)})"


class Entry(NamedTuple):
    key: Key
    purpose: str
    effort: int
    solution: Solution


def _amplitudes(data: Any, model: LocalModel) -> np.ndarray | None:
    """Stored samples, unless they are damaged."""
    if not isinstance(data, bytes) or len(data) % (8 * len(model.controls)):
        return None
    amplitudes = np.frombuffer(data, "<f8").reshape(-1, len(model.controls))
    return amplitudes if model.allows(amplitudes) else None


def _seal(name: str, value: bytes) -> bytes:
    return hashlib.sha256(name.encode() + value).digest()


def _fallback_note(purpose: str, amplitudes: bytes) -> str:
    return f"fallback {purpose} {hashlib.sha256(amplitudes).hexdigest()}"


class Notes:
    """Results other than pulses, as bytes by name. One that is damaged is absent."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def get(self, name: str) -> bytes | None:
        for sealed, used in self._database.query(
            "SELECT value, used FROM notes WHERE name = ?", name
        ):
            if isinstance(sealed, bytes) and sealed[:32] == _seal(name, sealed[32:]):
                if used < time.time() - _DAY_S:
                    self[name] = sealed[32:]
                return sealed[32:]
        return None

    def __setitem__(self, name: str, value: bytes) -> None:
        row = name, _seal(name, value) + value, time.time()
        self._database.write(("INSERT OR REPLACE INTO notes VALUES (?, ?, ?)", [row]))


class Store:
    """Every hit is confirmed by evolving its samples under the Hamiltonian that asks for it."""

    def __init__(self, path: Path | None = None, *, read_only: bool = False) -> None:
        self.database = Database(path, read_only=read_only)
        self.notes = Notes(self.database)
        self._confirmed: dict[tuple[Any, ...], Solution] = {}
        self._seen_lately: list[int] = []
        self.mined: dict[str, np.ndarray] = {}  # The pulses of a pattern library, by digest.

    def _remember(self, same: tuple[Any, ...], solution: Solution) -> None:
        if len(self._confirmed) >= _CONFIRMED_KEPT:
            self._confirmed = {}
        self._confirmed[same] = solution

    def find(self, key: Key, goal: float, effort: int, purpose: str = SHORTEST) -> Solution | None:
        """The shortest stored pulse that reaches ``goal`` and had at least ``effort``."""
        rows = self.database.query(
            "SELECT rowid, used, effort, samples, infidelity, amplitudes FROM pulses "
            "WHERE digest = ? AND purpose = ? AND effort >= ? AND infidelity <= ? "
            "ORDER BY samples, rowid",
            key.digest, purpose, effort, goal,
        )  # fmt: skip
        if purpose == SHORTEST and key.digest in self.mined:
            rows.insert(
                0, (0, time.time(), "mined", self.mined[key.digest].astype("<f8").tobytes())
            )
        for row, used, *identity, data in rows:
            same = key.digest, purpose, *identity
            solution = self._confirmed.get(same)
            if solution is None and (amplitudes := _amplitudes(data, key.model)) is not None:
                fallback = purpose != SHORTEST and self.notes.get(_fallback_note(purpose, data))
                reason = fallback.decode() if fallback else "found in the library"
                solution = assess(key.model, key.target, amplitudes, 0, reason, key.leeway)
            if solution is not None and solution.infidelity <= goal:
                self._remember(same, solution)
                if used < time.time() - _DAY_S:
                    self._seen_lately.append(row)
                warn_of_fallback(solution)
                return solution
        return None

    def add(self, entries: Iterable[Entry]) -> None:
        """Keep ``entries``, and the dates of recent hits, in one transaction."""
        rows, now = [], time.time()
        for key, purpose, effort, solution in entries:
            amplitudes, reached = solution.amplitudes, solution.infidelity
            self._remember((key.digest, purpose, effort, len(amplitudes), reached), solution)
            about = key.digest, key.model.fingerprint, key.model.family, key.rounded, purpose
            data = amplitudes.astype("<f8").tobytes()
            if solution.stop_reason.startswith(FELL_BACK):
                self.notes[_fallback_note(purpose, data)] = solution.stop_reason.encode()
                warn_of_fallback(solution)  # A warning on another machine's worker is lost.
            rows.append((*about, effort, reached, *amplitudes.shape, data, now))
        hits, self._seen_lately = self._seen_lately, []
        if rows or hits:
            self.database.write(
                (_ADD_PULSE, rows),
                ("UPDATE pulses SET used = ? WHERE rowid = ?", [(now, row) for row in hits]),
            )

    def neighbours(self, key: Key) -> tuple[list[int], np.ndarray]:
        """Row numbers and flat unitaries of pulses in the family of ``key``, newest first."""
        rows = self.database.query(
            "SELECT rowid, unitary FROM pulses WHERE family = ? AND purpose = ? AND "
            "typeof(unitary) = 'blob' AND length(unitary) = ? ORDER BY rowid DESC LIMIT ?",
            key.model.family, SHORTEST, len(key.rounded), _NEIGHBOURS_SEARCHED,
        )  # fmt: skip
        unitaries = np.array([unpack(unitary).ravel() for _, unitary in rows], complex)
        return [row for row, _ in rows], unitaries.reshape(len(rows), len(key.rounded) // 8)

    def amplitudes(self, row: int, model: LocalModel) -> np.ndarray | None:
        found = self.database.query("SELECT amplitudes FROM pulses WHERE rowid = ?", row)
        return _amplitudes(found[0][0], model) if found else None

    def newest(self, models: Mapping[str, LocalModel]) -> Iterator[tuple[str, np.ndarray]]:
        """The fingerprint and amplitudes of each pulse for one of ``models``, the newest first."""
        for row, name in self.database.query("SELECT rowid, model FROM pulses ORDER BY rowid DESC"):
            if name in models and (amplitudes := self.amplitudes(row, models[name])) is not None:
                yield name, amplitudes

    def contents(self) -> dict[str, Any]:
        query = self.database.query
        sizes = query("SELECT length(unitary), count(*) FROM pulses GROUP BY 1 ORDER BY 1")
        return {
            "pulses": sum(count for _, count in sizes),
            "pulses_by_qubits": {str((size.bit_length() - 4) // 2): count for size, count in sizes},
            "hamiltonians": query("SELECT count(DISTINCT model) FROM pulses")[0][0],
            "notes": query("SELECT count(*) FROM notes")[0][0],
        }

    def merge(self, other: Store) -> None:
        self.database.write(
            (_ADD_PULSE, other.database.query("SELECT * FROM pulses")),
            (
                "INSERT OR IGNORE INTO notes VALUES (?, ?, ?)",
                other.database.query("SELECT * FROM notes"),
            ),
        )

    def prune(self, unused_days: float | None) -> None:
        """Drop pulses that another beats in every way, and whatever has gone unused that long."""
        # Dates of use are refreshed once a day, so a day's grace keeps the promise.
        cutoffs = [] if unused_days is None else [(time.time() - (unused_days + 1) * _DAY_S,)]
        beaten = (
            "DELETE FROM pulses AS a WHERE EXISTS (SELECT 1 FROM pulses AS b WHERE "
            "b.digest = a.digest AND b.purpose = a.purpose AND b.rowid != a.rowid AND "
            "b.effort >= a.effort AND b.samples <= a.samples AND b.infidelity <= a.infidelity)"
        )
        self.database.write(
            ("DELETE FROM pulses WHERE used < ?", cutoffs),
            ("DELETE FROM notes WHERE used < ?", cutoffs),
            (beaten, [()]),
        )
        self.database.query("VACUUM")
