"""A schedule as a QuTiP Hamiltonian."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from qiskit_epoc.device.terms import Channel
from qiskit_epoc.simulation.generator import spread
from qiskit_epoc.support.errors import EpocError, require

if TYPE_CHECKING:
    from qiskit_epoc.pulse.schedule import Schedule


def hamiltonian(schedule: Schedule) -> Any:
    qutip = require("qutip", extra="qutip")
    terms, qubits, waveforms = schedule.device.hamiltonian, schedule.qubits, schedule.waveforms()
    levels = terms.levels_of(qubits)
    if not qubits or np.prod(levels, dtype=float) > 2**20:
        raise EpocError(f"A QuTiP Hamiltonian needs 1 to about 20 qubits; this has {len(qubits)}.")
    dims = [list(levels[::-1])] * 2
    parts: list[Any] = [qutip.qzero(dims[0])]
    for term in terms.terms_within(qubits):
        for matrix, part in zip(terms.matrices[term], (np.real, np.imag), strict=False):
            operator = qutip.Qobj(
                spread((matrix, list(map(qubits.index, term.qubits))), levels).tocsr(), dims=dims
            )
            if not isinstance(term, Channel):
                parts.append(operator)
            elif term.name in waveforms:
                parts.append([operator, np.append(part(waveforms[term.name]), 0.0)])
    times_ns = schedule.device.dt_ns * np.arange(schedule.num_samples + 1)
    return qutip.QobjEvo(parts, tlist=times_ns, order=0)
