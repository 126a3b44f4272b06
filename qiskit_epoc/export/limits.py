"""Refusing what an instrument cannot play: the channel, its need, the limit and the remedy."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from qiskit_epoc.device.instruments import Instrument
from qiskit_epoc.export.score import Score
from qiskit_epoc.pulse.events import Branch, Play
from qiskit_epoc.pulse.memory import Memory
from qiskit_epoc.support import checks
from qiskit_epoc.support.errors import EpocError

if TYPE_CHECKING:
    from qiskit_epoc.pulse.schedule import Schedule

_LEAST_REST_NS = 100  # Time for a sequencer to jump back.
_ROUNDING = 1e-9


def fit_remedy(instrument: Instrument) -> str:
    return (
        f"Compile for device.for_instrument({instrument.name!r}), "
        f"or give the command --instrument {instrument.name}."
    )


def check_rate(dt_ns: float, channels: Iterable[str], instrument: Instrument) -> None:
    if not instrument.plays_at(dt_ns):
        who = next((f"Channel {name!r}" for name in channels), "The schedule")
        raise EpocError(
            f"{who} needs {1 / dt_ns:g} GS/s, and {instrument.title} plays "
            f"{1 / instrument.dt_ns:g} GS/s. {fit_remedy(instrument)}"
        )


def too_much(score: Score, channel: str, need: str, most: int, instrument: Instrument) -> EpocError:
    device = score.schedule.device
    if score.is_predistorted:
        remedy = (
            "Predistorted pulses seldom repeat: export the schedule itself and correct the wires "
            "with the instrument's filters, or shorten the circuit."
        )
    elif device.granularity % instrument.granularity or device.min_samples < instrument.min_samples:
        remedy = f"Pulses off its grid are stored together. {fit_remedy(instrument)}"
    else:
        remedy = (
            "Shorten the circuit, or make more of its pulses repeat: put a barrier after each "
            "repeated layer, or lower max_block_qubits."
        )
    return EpocError(
        f"Channel {channel!r} needs {need}, and {instrument.title} holds {most:,}. {remedy}"
    )


def check_memory(score: Score, channel: str, memory: Memory, instrument: Instrument) -> None:
    is_iq = any(map(np.iscomplexobj, memory.waveforms))
    most = instrument.iq_memory if is_iq else instrument.real_memory
    if memory.num_samples > most:
        need = f"{memory.num_samples:,} {'I/Q ' * is_iq}samples of waveform memory"
        raise too_much(score, channel, need, most, instrument)


def within_range(channel: str, samples: np.ndarray) -> np.ndarray:
    """``samples``, without the rounding that can take a turned one past full scale."""
    if (peak := float(np.abs(samples).max())) > 1 + _ROUNDING:
        raise EpocError(
            f"Channel {channel!r} needs an amplitude of {peak:.6g}, and full scale is 1. "
            "Lower the device's max_amplitude."
        )
    return samples / (1 + 2 * _ROUNDING) if peak > 1 - _ROUNDING else samples


def check_resets(schedule: Schedule, instrument: Instrument) -> None:
    """A reset passes as a wait only before its qubit's first pulse, when it is at rest anyway."""
    driven: set[int] = set()
    for event in schedule.events:
        if isinstance(event, Branch):
            inner = [leaf for body in event.bodies for leaf in body.leaves()]
            driven.update(qubit for body in event.bodies for qubit in body.qubits)
        else:
            inner = [event]
        for leaf in inner:
            if isinstance(leaf, Play):
                driven.update(leaf.pulse.qubits if leaf.pulse.num_samples else ())
            elif leaf.kind == "reset" and leaf.qubits[0] in driven:
                raise EpocError(
                    f"The schedule has a reset of qubit {leaf.qubits[0]} in mid-circuit, and "
                    f"{instrument.title} has no such instruction. Write it as a measurement and a "
                    "conditional X for to_laboneq, or use to_openpulse."
                )


def period_ns(duration_ns: float, rest_ns: float) -> int:
    """From shot to shot. In whole microseconds, oscillators at whole MHz return to their phase."""
    rest_ns = checks.number("rest_ns", rest_ns, _LEAST_REST_NS, 1e8)
    return 1000 * math.ceil((duration_ns + rest_ns) / 1000)
