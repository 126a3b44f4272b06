"""Patterns mined from small circuits, with their pulses."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit, transpile

from qiskit_epoc.circuit.ops import Op, fuse
from qiskit_epoc.circuit.tape import Tape
from qiskit_epoc.control.rotations import CLOSED_FORM
from qiskit_epoc.device.device import Device
from qiskit_epoc.library.inventory import Inventory
from qiskit_epoc.library.keys import digest_of
from qiskit_epoc.library.store import Store
from qiskit_epoc.library.supply import TIGHTEST, PulseSupply, Request
from qiskit_epoc.patterns import mining
from qiskit_epoc.patterns.convolution import SHAPES, anchor_table
from qiskit_epoc.patterns.matching import (
    Sieve,
    cover,
    is_plain_gate,
    layers_of,
    strips_of,
)
from qiskit_epoc.patterns.matrix import gate_name, gate_value, split_cell
from qiskit_epoc.pickling import stable
from qiskit_epoc.pulse.report import Ledger
from qiskit_epoc.scheduling.context import Settings
from qiskit_epoc.support import archive, checks
from qiskit_epoc.support.errors import EpocError
from qiskit_epoc.support.files import StrPath
from qiskit_epoc.transpiler.convert import read_tape
from qiskit_epoc.transpiler.target import EpocTarget

FORMAT_VERSION = 1
_KIND = "pattern library"


@stable
class PatternLibrary:
    """Windows of gates that recur, after QPulseLib. Make one with ``mine`` or ``load``.

    A closed pattern plays as one pulse. An open one, which a gate reaches out of or whose rows no
    gate links, plays its gates' own pulses.
    """

    def __init__(
        self,
        gates: list[np.ndarray],
        kernels: list[tuple[np.ndarray, np.ndarray]],
        pulses: list[tuple[str, np.ndarray, np.ndarray]],
    ) -> None:
        self.gates, self.kernels, self.pulses = gates, kernels, pulses
        self.gate_ids = {gate_name(gate): index for index, gate in enumerate(gates)}
        self.values = np.array(list(map(gate_value, gates)), np.int64).reshape(-1, 2)

    def __len__(self) -> int:
        return sum(len(windows) for _, windows in self.kernels)

    def __repr__(self) -> str:
        return f"<PatternLibrary: {len(self)} patterns, {len(self.pulses)} pulses>"

    @classmethod
    def mine(
        cls,
        circuits: Iterable[QuantumCircuit],
        device: Device,
        *,
        threshold: float = 0.03,
        executor: Executor | None = None,
        seed: int = 0,
    ) -> PatternLibrary:
        """Transpile ``circuits`` for ``device``, and keep the windows that recur in them.

        A window is kept if it occurs at least ``threshold`` times per circuit on average. Closed
        patterns get pulses of infidelity 1e-8, so that they can be repeated many times.
        """
        checks.instance("device", device, Device)
        circuits = [circuits] if isinstance(circuits, QuantumCircuit) else list(circuits)
        if not circuits:
            raise EpocError("There are no circuits to mine. Give at least one.")
        least = 2 * len(circuits) * checks.positive("threshold", threshold)
        rng = np.random.default_rng(checks.integer("seed", seed))
        supply = PulseSupply(device, TIGHTEST, executor)
        target = EpocTarget.of(supply, Settings())
        tapes = [read_tape(transpile(c, target=target, seed_transpiler=seed)) for c in circuits]
        examples = [op for tape in tapes for op in tape.kinds if is_plain_gate(op)]
        gates = {gate_name(op.matrix): op.matrix for op in examples if op.matrix is not None}
        bare = cls(list(gates.values()), [], [])
        matrices, orders = [np.zeros((4, 4), np.int64)], []
        for strip in (s for tape in tapes for s in strips_of(tape, layers_of(tape), bare.gate_ids)):
            orders.append(strip.best_order())
            # A chain of qubits can be laid out in either direction.
            for order, _, codes in map(strip.laid_out, (orders[-1], orders[-1][::-1])):
                matrices.append(codes[strip.matrix[:, order]])
        kernels = []
        for shape in SHAPES:
            windows, counts = mining.count_windows(matrices, shape)
            weights = mining.choose_weights(windows, bare.values, rng)
            kernels.append((weights, windows[counts >= least]))
        return cls(bare.gates, kernels, []).with_pulses(supply, orders, examples)

    def with_pulses(
        self, supply: PulseSupply, orders: Sequence[list[int]], examples: Sequence[Op]
    ) -> PatternLibrary:
        """With pulses for the closed patterns, on coupled qubits, and for fixed single gates."""
        places = [op.qubits for op in examples]
        for order in orders:
            places += [tuple(order[k : k + n]) for n in (3, 4) for k in range(len(order) - n + 1)]
        fixed = {op.name: op for op in examples if not op.operation.params}
        requests = [Request(op.matrix, op.qubits) for op in fixed.values() if op.matrix is not None]
        couples = supply.device.hamiltonian.couples
        for sieve in self.sieves:
            wide_enough = (place for place in places if len(place) == len(sieve.weights))
            shapes = {supply.device.hamiltonian.local(place)[0]: place for place in wide_enough}
            for window, block in zip(sieve.windows, sieve.blocks or (), strict=False):
                links = [rows for _, rows in mining.gates_in(window) if len(rows) == 2]
                fitting = (p for p in shapes.values() if all(couples(p[a], p[b]) for a, b in links))
                assert block.matrix is not None
                requests += [Request(block.matrix, place) for place in fitting]
        pulses = {}
        for request, design in zip(requests, supply.obtain(requests).designs, strict=True):
            if design.solution.stop_reason != CLOSED_FORM:
                key, _ = supply.key_of(request.unitary, request.qubits)
                rounded = np.frombuffer(key.rounded, "<i4").astype(np.int64)
                pulses[key.digest] = key.model.fingerprint, rounded, design.solution.amplitudes
        return type(self)(self.gates, self.kernels, list(pulses.values()))

    @cached_property
    def sieves(self) -> list[Sieve]:
        """Closed patterns come first, since only they shorten the schedule."""
        sieves = []
        for closed in (True, False):
            for weights, every in self.kernels:
                windows = every[np.array([mining.is_closed(w) == closed for w in every], bool)]
                sums = mining.convolve(windows, self.values, weights)
                windows, sums = windows[np.argsort(sums)], np.sort(sums)
                blocks = list(map(self._block, windows)) if closed else None
                sieves.append(Sieve(anchor_table(windows), weights.copy(), sums, windows, blocks))
        return [sieve for sieve in sieves if len(sieve.sums)]

    def _block(self, window: np.ndarray) -> Op:
        gates = [Op(rows, self.gates[gate]) for gate, rows in mining.gates_in(window)]
        return fuse(gates, range(len(window)))

    def join(self, tape: Tape, ledger: Ledger) -> Tape:
        """``tape`` with its closed patterns joined, from the largest kernel down."""
        gates = int(tape.uses()[np.array(list(map(is_plain_gate, tape.kinds)), bool)].sum())
        if not gates:
            return tape
        tape, covered = cover(tape, self.gate_ids, self.values, self.sieves)
        ledger.gates += gates
        ledger.gates_in_patterns += covered
        return tape

    def stored_pulses(self) -> dict[str, np.ndarray]:
        """The amplitudes of each mined pulse, by the digest of its key."""
        return {
            digest_of(model, rounded.astype("<i4").tobytes()): amplitudes
            for model, rounded, amplitudes in self.pulses
        }

    def inventory(self, device: Device, store: Store) -> Inventory:
        in_use = {
            gate for _, windows in self.kernels for w in windows for gate, _ in mining.gates_in(w)
        }
        pulses = [(model, amplitudes) for model, _, amplitudes in self.pulses]
        return Inventory(device, store, pulses, [self.gates[gate] for gate in sorted(in_use)])

    def save(self, path: StrPath) -> None:
        writer = archive.Writer()
        header = {
            "gates": [writer.array(gate) for gate in self.gates],
            "kernels": [
                {"weights": writer.array(weights), "windows": writer.array(windows)}
                for weights, windows in self.kernels
            ],
            "pulses": [
                {"model": model, "unitary": writer.array(rounded), "amplitudes": writer.array(rows)}
                for model, rounded, rows in self.pulses
            ],
        }
        writer.save(path, _KIND, FORMAT_VERSION, header)

    @classmethod
    def load(cls, path: StrPath) -> PatternLibrary:
        with archive.reading(path, _KIND, FORMAT_VERSION) as reader:
            header, array = reader.header, reader.array
            gates = [array(gate, 2, "c") for gate in header["gates"]]
            gates = [checks.unitary("A gate", gate, 1 + (len(gate) > 2)) for gate in gates]
            kernels = [
                (array(k["weights"], 2, "i"), array(k["windows"], 3, "i"))
                for k in header["kernels"]
            ]
            for weights, windows in kernels:
                _check_windows(weights, windows, gates)
            pulses = [
                (str(p["model"]), array(p["unitary"], 1, "i"), array(p["amplitudes"], 2, "f"))
                for p in header["pulses"]
            ]
            library = cls(gates, kernels, pulses)
            library.sieves  # noqa: B018 - A fault should surface here, with the file's name.
            return library


def _check_windows(weights: np.ndarray, windows: np.ndarray, gates: Sequence[np.ndarray]) -> None:
    if weights.shape not in SHAPES or windows.shape[1:] != weights.shape:
        raise ValueError(f"a kernel has the shape {weights.shape}")
    if ((windows != 0).sum(axis=(1, 2)) < 2).any():
        raise ValueError("a pattern has fewer than two cells")
    for gate, offset, _ in map(split_cell, np.unique(windows[windows != 0]).tolist()):
        if not 0 <= gate < len(gates) or len(gates[gate]) != (4 if offset else 2):
            raise ValueError("a pattern names a gate that the file lacks")
