"""Pulses that were made for one device, on another."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qiskit_epoc.circuit.gates import PulseGate, RelaxedGate, samples_in_name
from qiskit_epoc.circuit.tape import Tape
from qiskit_epoc.device.device import Device
from qiskit_epoc.library.supply import PulseSupply
from qiskit_epoc.pulse.events import Branch, Event, Play
from qiskit_epoc.pulse.schedule import Schedule
from qiskit_epoc.support.errors import EpocError
from qiskit_epoc.variational.gate import ParametricGate


def _unfit_places(tape: Tape, supply: PulseSupply) -> Iterator[tuple[int, ...]]:
    """The qubits of compiled gates whose pulses this device cannot use."""
    hamiltonian = supply.device.hamiltonian
    kinds, places, _ = tape.pairs(hamiltonian.classes_of(tape.places))
    for kind, place in zip(kinds, places, strict=True):
        op, qubits = tape.kinds[kind], tape.places[place]
        for body in op.bodies:
            yield from _unfit_places(Tape.of(body), supply)
        if isinstance(gate := op.operation, PulseGate):
            fits = supply.fits(gate.design, qubits)
        elif isinstance(gate, RelaxedGate):
            fits = supply.fits(gate.stand_in.design, qubits)
        elif isinstance(gate, ParametricGate):
            fits = gate.family.model.fingerprint == hamiltonian.local(qubits)[0].fingerprint
        else:  # QPY keeps the name and the unitary of a pulse gate, but not its pulse.
            fits = op.matrix is None or samples_in_name(op.name) is None
        if not fits:
            yield qubits


def warn_of_new_pulses(tape: Tape, supply: PulseSupply) -> None:
    """Say so if scheduling is about to replace pulses that ``transpile`` chose."""
    if (qubits := next(_unfit_places(tape, supply), None)) is not None:
        warnings.warn(
            "This circuit was compiled for another device, or lost its pulses in a file. Gates "
            f"such as that on qubits {list(qubits)} are solved again for this device. To play the "
            "original samples, pass run the Schedule from the backend that compiled them.",
            stacklevel=4,
        )


def check_lines(schedule: Schedule, device: Device) -> None:
    """Refuse a schedule whose channels or sample time ``device`` lacks."""

    def refuse(cause: str) -> EpocError:
        return EpocError(
            f"This schedule cannot play on the backend's device: {cause}. "
            "Run it on a device with the same lines, or compile its circuit for this one."
        )

    if not np.isclose(schedule.device.dt_ns, device.dt_ns, rtol=1e-9, atol=0):
        raise refuse(f"its samples last {schedule.device.dt_ns:g} ns, not {device.dt_ns:g} ns")
    if (last := max(schedule.qubits, default=0)) >= device.num_qubits:
        raise refuse(f"it uses qubit {last}, and the device has {device.num_qubits}")
    theirs, ours = (
        {c.name: (sorted(c.qubits), c.quadrature is None) for c in each.channels}
        for each in (schedule.device, device)
    )
    for name in schedule.channels:
        if ours.get(name) != theirs[name]:
            qubits, is_real = theirs[name]
            kind = "real" if is_real else "I/Q"
            raise refuse(f"it needs the {kind} channel {name!r} on qubits {qubits}")


def _with_frames_in_samples(schedule: Schedule) -> Schedule:
    """The same waveforms, with no virtual Z left for a device to interpret."""

    def turned(event: Event) -> Event:
        if isinstance(event, Branch):
            raise EpocError(
                "This schedule branches and uses virtual Z rotations, which the backend's device "
                "lacks or applies differently. Compile its circuit for this device."
            )
        if not isinstance(event, Play):
            return event
        rows = np.array(list(event.waveforms(schedule.device).values()))
        pulse = replace(event.pulse, samples=rows.reshape(event.pulse.samples.shape), virtual_z=())
        return Play(0, pulse, event.label)

    templates = tuple(map(turned, schedule.events))
    return replace(schedule, templates=templates, indices=np.arange(len(templates)))


def _moved(schedule: Schedule, device: Device, noise: bool) -> Schedule:
    templates = tuple(
        event._replace(bodies=tuple(_moved(body, device, noise) for body in event.bodies))
        if isinstance(event, Branch)
        else event
        for event in schedule.templates
    )
    carriers = schedule.carriers_ghz if device.figures is not None else {}
    return replace(schedule, device=device, noise=noise, templates=templates, own_carriers=carriers)


def on_device(schedule: Schedule, device: Device, *, noise: bool) -> Schedule:
    """The same samples at the same times, on the channels of the same names of ``device``.

    On a chip the lines keep the schedule's carriers, as a lab's oscillators would.
    """
    theirs, ours = schedule.device.hamiltonian.charges, device.hamiltonian.charges
    turns = any(any(e.pulse.virtual_z) for e in schedule.leaves() if isinstance(e, Play))
    if turns and any(ours.get(name) != theirs[name] for name in schedule.channels):
        schedule = _with_frames_in_samples(schedule)
    return _moved(schedule, device, noise)
