"""The device file, and the same table inside saved schedules."""

from __future__ import annotations

import re
from dataclasses import MISSING, fields
from typing import Any

import numpy as np

from qiskit_epoc.device.figures import CHIP_LEVELS, Figures
from qiskit_epoc.device.terms import Channel, Term
from qiskit_epoc.support import tables
from qiskit_epoc.support.errors import EpocError
from qiskit_epoc.support.files import StrPath
from qiskit_epoc.support.tables import reading

__all__ = ["arguments_of", "reading", "table_of", "write"]

FORMAT_VERSION = 2  # It adds [chip] and readout_error_from_1. A device without those is version 1.
_REQUIRED = ("levels", "dt_ns", "channel")
_OPTIONAL = (
    "version", "name", "drift", "bandwidth_ghz", "granularity", "min_samples", "virtual_z",
    "detuning_spread_ghz", "amplitude_spread", "measure_ns", "reset_ns", "t1_ns", "t2_ns",
    "readout_error", "readout_error_from_1", "max_amplitude",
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


def _check_fields(entry: dict[str, Any], kind: Any, place: str) -> None:
    required = [f.name for f in fields(kind) if f.default is f.default_factory is MISSING]
    tables.check_keys(
        entry, required, [f.name for f in fields(kind) if f.name not in required], place
    )


def _terms(table: dict[str, Any], key: str, kind: Any) -> list[Any]:
    terms = []
    for place, entry in tables.entries(table, key):
        _check_fields(entry, kind, place)
        terms.append(
            kind(**{k: _operator(v, place) if k in _OPERATORS else v for k, v in entry.items()})
        )
    return terms


def _modes(key: str, name: str) -> Any:
    """A mode written as 3, or a pair as 0-1."""
    if not re.fullmatch(r"\s*\d{1,6}(\s*[-_,]\s*\d{1,6})?\s*", key):
        raise EpocError(f"{name} has the key {key[:60]!r}. Write a mode as 3, and a pair as 0-1.")
    modes = tuple(map(int, re.findall(r"\d+", key)))
    return modes if len(modes) == 2 else modes[0]


def _chip_arguments(table: dict[str, Any]) -> dict[str, Any]:
    optional = ["levels", *(key for key in _OPTIONAL if key != "drift")]
    tables.check_keys(table, ("chip", "dt_ns"), optional, "the device")
    if not isinstance(chip := table["chip"], dict):
        raise EpocError("chip must be one table. Start it with [chip].")
    for key in sorted(chip.keys() & {"dt_ns", *optional}):
        raise EpocError(f"{key} is not a figure of [chip]. Move it above that line.")
    _check_fields(chip, Figures, "[chip]")
    maps = {name: value for name, value in chip.items() if isinstance(value, dict)}
    keyed = {name: {_modes(k, name): v for k, v in value.items()} for name, value in maps.items()}
    for name in (name for name in maps if len(keyed[name]) < len(maps[name])):
        raise EpocError(f"{name} names the same modes twice. Keep one of the entries.")
    given: dict[str, Any] = chip | keyed
    figures = Figures(**given)
    levels = table.get("levels", CHIP_LEVELS)
    plain = {key: value for key, value in table.items() if key not in ("version", "chip")}
    return {"name": "chip", "virtual_z": True, **plain} | {
        "levels": levels if isinstance(levels, list) else [levels] * figures.num_qubits,
        "channels": (),
        "figures": figures,
    }


def arguments_of(table: dict[str, Any]) -> dict[str, Any]:
    """The arguments of ``Device``."""
    if table.get("version", 1) != 1:
        tables.check_version(table, FORMAT_VERSION)
    if "chip" in table:
        return _chip_arguments(table)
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
    if isinstance(value, dict):
        return {"-".join(map(str, np.atleast_1d(key))): each for key, each in value.items()}
    return list(value) if isinstance(value, tuple) else value


def _entry(item: Any, keys: list[str]) -> dict[str, Any]:
    return {key: _plain(getattr(item, key)) for key in keys if getattr(item, key) is not None}


def table_of(device: Any) -> dict[str, Any]:
    keys = [key for key in (*_REQUIRED, *_OPTIONAL) if key not in ("version", "channel", "drift")]
    table = {
        "version": FORMAT_VERSION if device.readout_error_from_1 else 1,
        **_entry(device, keys),
    }
    if device.figures is not None:
        chip = _entry(device.figures, [f.name for f in fields(Figures)])
        return table | {"version": FORMAT_VERSION, "chip": chip}
    for key, terms in (("channel", device.channels), ("drift", device.drift)):
        table[key] = [
            _entry(term, sorted((f.name for f in fields(term)), key="name".__ne__))
            for term in terms
        ]
    return table


def write(device: Any, path: StrPath) -> None:
    tables.write(table_of(device), path)
