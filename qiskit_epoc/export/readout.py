"""Schedules of pulses and final measurements, which is all that simulators take."""

from __future__ import annotations

from typing import TYPE_CHECKING

from qiskit_epoc.pulse.events import Branch, Marker, Play
from qiskit_epoc.support.errors import EpocError

if TYPE_CHECKING:
    from qiskit_epoc.pulse.schedule import Schedule


def _cannot_export(what: str) -> EpocError:
    return EpocError(
        f"This export takes pulses and final measurements, but the schedule has {what}. "
        "Use to_openpulse or save, which keep every event, or take the parts from schedule.events."
    )


def final_measurements(schedule: Schedule, *, skip_opening_resets: bool = False) -> list[Marker]:
    """The measurements, provided that no pulse follows one, and there is no other kind of event.

    An opening reset comes before every pulse on its qubit, and so leaves a ground state alone.
    """
    measurements = []
    measured: set[int] = set()
    driven: set[int] = set()
    for event in schedule.events:
        if isinstance(event, Play):
            qubits = event.pulse.qubits if event.pulse.num_samples else ()
            if again := measured.intersection(qubits):
                raise _cannot_export(f"a mid-circuit measurement of qubit {min(again)}")
            driven.update(qubits)
        elif isinstance(event, Branch):
            raise _cannot_export("a branch or a loop")
        elif not isinstance(event, Marker):
            raise _cannot_export(f"a {type(event).__name__.lower()}")
        elif event.kind == "measure":
            measurements.append(event)
            measured.update(event.qubits)
        elif not (
            skip_opening_resets and event.kind == "reset" and driven.isdisjoint(event.qubits)
        ):
            raise _cannot_export(f"a {event.kind}")
    return measurements
