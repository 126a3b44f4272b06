"""The device file, and the same table inside saved schedules."""

from __future__ import annotations

from dataclasses import MISSING, fields
from typing import Any

import numpy as np

from qiskit_epoc.device.terms import Channel, Term
from qiskit_epoc.support import tables
from qiskit_epoc.support.errors import EpocError
from qiskit_epoc.support.files import StrPath
from qiskit_epoc.support.tables import reading

__all__ = ["arguments_of", "reading", "table_of", "write"]

FORMAT_VERSION = 1
_REQUIRED = ("levels", "dt_ns", "channel")
_OPTIONAL = (
    "version", "name", "drift", "bandwidth_ghz", "granularity", "min_samples", "virtual_z",
    "detuning_spread_ghz", "amplitude_spread", "measure_ns", "reset_ns", "t1_ns", "t2_ns",
    "readout_error", "max_amplitude",
)  # fmt: skip
_OPERATORS = ("operator", "quadrature")


def _operator(value: Any, place: str) -> Any:
    if not isinstance(value, dict):
        return value
    tables.check_keys(value, ("real",), ("imag",), place)
    try:
        return np.array(value["real"], float) + 1j * np.array(value.get("imag", 0), float)
    except (TypeError, ValueError, OverflowError) as error:
        raise EpocError(f"real and imag of {place} must be matrices of one size.") from error


def _terms(table: dict[str, Any], key: str, kind: Any) -> list[Any]:
    required = [f.name for f in fields(kind) if f.default is MISSING]
    optional = [f.name for f in fields(kind) if f.default is not MISSING]
    terms = []
    for place, entry in tables.entries(table, key):
        tables.check_keys(entry, required, optional, place)
        terms.append(
            kind(**{k: _operator(v, place) if k in _OPERATORS else v for k, v in entry.items()})
        )
    return terms


def arguments_of(table: dict[str, Any]) -> dict[str, Any]:
    """The arguments of ``Device``."""
    tables.check_version(table, FORMAT_VERSION)
    tables.check_keys(table, _REQUIRED, _OPTIONAL, "the device")
    plain = {key: value for key, value in table.items() if key not in ("version", "channel")}
    return plain | {
        "channels": _terms(table, "channel", Channel),
        "drift": _terms(table, "drift", Term),
    }


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"real": value.real.tolist()} | (
            {"imag": value.imag.tolist()} if value.imag.any() else {}
        )
    return list(value) if isinstance(value, tuple) else value


def _entry(item: Any, keys: list[str]) -> dict[str, Any]:
    return {key: _plain(getattr(item, key)) for key in keys if getattr(item, key) is not None}


def table_of(device: Any) -> dict[str, Any]:
    keys = [key for key in (*_REQUIRED, *_OPTIONAL) if key not in ("version", "channel", "drift")]
    table = {"version": FORMAT_VERSION, **_entry(device, keys)}
    for key, terms in (("channel", device.channels), ("drift", device.drift)):
        table[key] = [
            _entry(term, sorted((f.name for f in fields(term)), key="name".__ne__))
            for term in terms
        ]
    return table


def write(device: Any, path: StrPath) -> None:
    tables.write(table_of(device), path)
