"""The saved form of a schedule. ``docs/export.md`` describes it."""

from __future__ import annotations

from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np

from qiskit_epoc.device import file
from qiskit_epoc.device.device import Device
from qiskit_epoc.pulse import conditions
from qiskit_epoc.pulse.events import Branch, Event, Marker, Play, Store
from qiskit_epoc.pulse.pulse import Pulse
from qiskit_epoc.pulse.report import Report, Stage
from qiskit_epoc.support import archive, checks
from qiskit_epoc.support.files import StrPath

if TYPE_CHECKING:
    from qiskit_epoc.pulse.schedule import Schedule

FORMAT_VERSION = 2  # Version 1 had no registers, stores, variables or division.
_KIND = "schedule"
_ABOUT_PULSE = ("infidelity", "leakage", "solver_steps", "stop_reason")
_FLAGS = ("noise", "may_be_retimed")
_MAX_SAMPLES = 2**60


def _written(event: Event, writer: archive.Writer) -> dict[str, Any]:
    if isinstance(event, Play):
        keys, samples = ("qubits", "channels", "virtual_z", *_ABOUT_PULSE), event.pulse.samples
        about = {key: getattr(event.pulse, key) for key in keys}
        return {"kind": "play", "label": event.label, "samples": writer.array(samples), **about}
    table = {key: value for key, value in event._asdict().items() if key != "start"}
    if isinstance(event, Branch):
        table["bodies"] = [_body(body, writer) for body in event.bodies]
    return {"kind": event.kind, **table}


def _body(schedule: Schedule, writer: archive.Writer) -> dict[str, Any]:
    return {
        "num_samples": schedule.num_samples,
        "templates": [_written(event, writer) for event in schedule.templates],
        "indices": writer.array(schedule.indices),
        "starts": writer.array(schedule.starts),
    }


def save(schedule: Schedule, path: StrPath) -> None:
    writer = archive.Writer()
    header = {
        "device": file.table_of(schedule.device),
        "registers": schedule.registers,
        "carriers_ghz": schedule.carriers_ghz,
        **{key: getattr(schedule, key) for key in _FLAGS},
    }
    header |= {"report": dict(schedule.report), **_body(schedule, writer)}
    writer.save(path, _KIND, FORMAT_VERSION, header)


def _pulse(table: dict[str, Any], reader: archive.Reader, device: Device) -> Pulse:
    qubits = device.hamiltonian.check_qubits(table["qubits"][:5])
    model, channels = device.hamiltonian.local(qubits)
    samples = reader.array(table["samples"], 2, "c" if model.pairs else "f")
    if tuple(table["channels"]) != channels or len(samples) != len(channels):
        raise ValueError(f"a pulse on {list(qubits)} has other channels than its device")
    if np.abs(samples).max(initial=0) > 1:
        raise ValueError("a sample's magnitude is above 1")
    return Pulse(
        qubits=qubits,
        channels=channels,
        model=model,
        samples=samples,
        dt_ns=device.dt_ns,
        virtual_z=tuple(checks.number("virtual_z", angle) for angle in table["virtual_z"]),
        infidelity=checks.number("infidelity", table["infidelity"], 0, 1),
        leakage=checks.number("leakage", table["leakage"], 0, 1),
        solver_steps=checks.integer("solver_steps", table["solver_steps"]),
        stop_reason=str(table["stop_reason"]),
    )


def _event(table: dict[str, Any], reader: archive.Reader, device: Device, cls: Any) -> Event:
    kind = table["kind"]
    if kind == "play":
        return Play(0, _pulse(table, reader, device), str(table["label"]))
    if kind == "store":
        target, value = (conditions.checked(table[key]) for key in ("target", "value"))
        if isinstance(target, int) or target[0] not in ("bits", "variable"):
            raise ValueError("a store's target is neither bits nor a variable")
        return Store(0, target, value)
    length = checks.integer("length", table["length"], 0, _MAX_SAMPLES)
    if kind in ("switch", "while", "for"):
        bodies = tuple(_schedule(body, reader, device, cls) for body in table["bodies"])
        cases = tuple(values and tuple(map(int, values)) for values in table["cases"])
        if not bodies:
            raise ValueError("a branch has no body")
        condition = None if kind == "for" else conditions.checked(table["condition"])
        return Branch(0, length, kind, bodies, condition, cases)
    checks.choice("An event's kind", kind, ("measure", "reset", "break", "continue"))
    qubits = (
        device.hamiltonian.check_qubits(table["qubits"]) if kind in ("measure", "reset") else ()
    )
    clbits = tuple(checks.integer("A bit", bit) for bit in table["clbits"])
    if len(clbits) != (kind == "measure"):
        raise ValueError(f"a {kind} has {len(clbits)} classical bits")
    return Marker(0, length, kind, qubits, clbits)


def _schedule(
    table: dict[str, Any], reader: archive.Reader, device: Device, cls: Any, **more: Any
) -> Schedule:
    templates = tuple(_event(entry, reader, device, cls) for entry in table["templates"])
    indices, starts = (reader.array(table[key], 1, "i") for key in ("indices", "starts"))
    end = checks.integer("num_samples", table["num_samples"], 0, _MAX_SAMPLES)
    lengths = np.array(
        [e.pulse.num_samples if isinstance(e, Play) else e.length for e in templates], int
    )
    ordered = len(indices) == len(starts) and (np.diff(starts, prepend=0) >= 0).all()
    if not ordered or (indices < 0).any() or (starts > end - lengths[indices]).any():
        raise ValueError("its events are out of order, or outside its length")
    return cls(
        device=device, num_samples=end, templates=templates, indices=indices, starts=starts, **more
    )


def _report(table: dict[str, Any]) -> Report:
    stages = tuple(Stage(str(n), int(d), float(ns), float(s)) for n, d, ns, s in table["stages"])
    table = {"joint_infidelity": 0.0} | table  # Version 1 lacks it.
    splits: dict[str, Any] = {
        name: {str(key): checks.number(name, v, 0, 1) for key, v in table.get(name, {}).items()}
        for name in ("errors", "sensitivity")
    }
    apart = "stages", "waveform_memory", *splits  # The schedule counts its memory again.
    kinds: dict[str, Any] = {f.name: type(f.default) for f in fields(Report) if f.name not in apart}
    return Report(
        stages=stages, **splits, **{name: kind(table[name]) for name, kind in kinds.items()}
    )


def load(path: StrPath, cls: type[Schedule]) -> Schedule:
    with archive.reading(path, _KIND, FORMAT_VERSION) as reader:
        header = reader.header
        device = Device(**file.arguments_of(header["device"]))
        report = _report(header["report"])
        flags: dict[str, Any] = {key: bool(header[key]) for key in _FLAGS}
        carriers = header.get("carriers_ghz", {}).items()
        flags["own_carriers"] = {str(n): checks.positive("A carrier", ghz) for n, ghz in carriers}
        listed = header["registers"] if header["version"] > 1 else ()
        registers = tuple((str(name), checks.integer("A register's size", n)) for name, n in listed)
        return _schedule(
            header, reader, device, cls, compilation=report, registers=registers, **flags
        )
