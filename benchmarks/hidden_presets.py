"""The gmon and transmon presets as labs that share no code with qiskit_epoc."""

from functools import reduce

import numba
import numpy as np

TAU = 2 * np.pi
MISREAD = 0.01, 0.03  # From 0, and from 1. A leaked qubit reads as 1.
_TAYLOR_TERMS = 12


@numba.njit(fastmath=True)
def _evolved(drift, terms, rows, dt_ns, state):
    ends, starts = np.nonzero(np.abs(drift) + np.abs(terms).sum(axis=0))
    entries, part, following = np.empty(len(ends), np.complex128), state.copy(), state.copy()
    for sample in range(rows.shape[1]):
        for n in range(len(ends)):
            entries[n] = drift[ends[n], starts[n]]
            for k in range(len(terms)):
                entries[n] += rows[k, sample] * terms[k, ends[n], starts[n]]
        part[:] = state
        for order in range(1, _TAYLOR_TERMS + 1):
            following[:] = 0
            for n in range(len(ends)):
                following[ends[n]] += entries[n] * part[starts[n]]
            for n in range(len(state)):
                part[n] = following[n] * (-1j * (dt_ns / order))
                state[n] += part[n]
    return state


class HiddenPreset:
    """One or two qubits of a preset, with each channel's strength times its entry in ``gains``."""

    def __init__(self, preset, qubits, gains, seed):
        levels, self._dt_ns = {"gmon": (2, 0.05), "transmon": (3, 0.5)}[preset]
        one = np.diag(np.sqrt(np.arange(1, levels)), 1)
        a = [
            reduce(np.kron, [one if k == q else np.eye(levels) for k in reversed(range(qubits))])
            for q in range(qubits)
        ]
        if preset == "gmon":
            terms = {f"x{q}": [0.1 * (low + low.T)] for q, low in enumerate(a)}
            terms |= {f"z{q}": [1.5 * low.T @ low] for q, low in enumerate(a)}
            terms["g0_1"] = [0.05 * (a[0] + a[0].T) @ (a[-1] + a[-1].T)]
        else:
            raising = {f"d{q}": 0.025 * low.T for q, low in enumerate(a)}
            raising["g0_1"] = 0.02 * a[0].T @ a[-1]
            terms = {name: [up + up.T, 1j * (up - up.T)] for name, up in raising.items()}
        self._terms = {n: TAU * gain * np.array(terms[n], complex) for n, gain in gains.items()}
        self._drift = sum(-0.1 * TAU * x.T @ x.T @ x @ x for x in a) + 0j
        self._levels = np.arange(levels**qubits)[:, None] // levels ** np.arange(qubits) % levels
        ones = np.where(self._levels > 0, 1 - MISREAD[1], MISREAD[0])[:, None]
        self._bits = np.arange(2**qubits)[:, None] >> np.arange(qubits) & 1
        self._reading = np.where(self._bits, ones, 1 - ones).prod(axis=2)
        self._rng, self.schedules, self.shots = np.random.default_rng(seed), 0, 0

    def _evolve(self, waveforms, state):
        if not waveforms:  # The ground state does not drift.
            return state
        terms, rows = [], []
        for name, samples in waveforms.items():
            assert np.abs(samples).max() <= 1 + 1e-9
            terms += list(self._terms[name])
            rows += [samples.real, samples.imag][: len(self._terms[name])]
        return _evolved(self._drift, np.array(terms), np.array(rows), self._dt_ns, state + 0j)

    def error(self, pulse, unitary):
        """1 − |Tr(V†U)|²/d², at the pulse's own virtual Z angles."""
        inside = np.flatnonzero(self._levels.max(axis=1) < 2)
        starts = np.eye(len(self._drift))[inside]
        actual = np.transpose([self._evolve(pulse.waveforms(), s)[inside] for s in starts])
        turns = np.exp(1j * self._bits @ (pulse.virtual_z or np.zeros(self._bits.shape[1])))
        return 1 - abs(np.vdot(unitary, turns[:, None] * actual) / len(inside)) ** 2

    def _counts(self, schedule, shots):
        state = self._evolve(schedule.waveforms(), np.eye(len(self._drift))[0])
        chances = np.abs(state) ** 2 @ self._reading
        drawn = self._rng.multinomial(shots, chances / chances.sum())
        reads = [e for e in schedule.events if getattr(e, "kind", "") == "measure"]
        counts = {}
        for bits, count in zip(self._bits, drawn, strict=True):
            key = format(sum(bits[e.qubits[0]] << e.clbits[0] for e in reads), f"0{len(reads)}b")
            counts[key] = counts.get(key, 0) + int(count)
        return counts

    def __call__(self, schedules, shots):
        self.schedules += len(schedules)
        self.shots += shots * len(schedules)
        return [self._counts(schedule, shots) for schedule in schedules]
